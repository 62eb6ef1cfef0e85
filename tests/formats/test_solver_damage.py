"""Any cut or changed byte of a solver's file gives a result or a clear error."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from . import test_exodus as exodus
from . import test_openfoam as foam
from . import test_vtk_legacy as legacy
from .test_node_numbers import write_gmsh
from .test_renumbering import make_step, renumber, write_run
from .test_vtk import Writer, cloud_run
from .test_vtk_ghosts import make_row

EXAMPLES = 25
# An empty replacement cuts the file. Digits and signs keep the syntax, and so reach further than other bytes.
REPLACEMENTS = st.sampled_from([b"", b"0", b"9", b"-", b" ", b"\xff"]) | st.binary(min_size=1, max_size=1)


def write_renumbered(rng, path):
    steps = [make_step(rng.random(7), rng.random(4)) for _ in range(2)]
    write_run(path, [steps[0], renumber(steps[1])])
    return f"{path}:p"


def write_encoded(rng, *variant):
    cloud_run(rng.random((2, 8)), *variant)
    return "run.pvd"


def write_ghosts(rng):
    writer = Writer()
    pieces = make_row(writer, 0, rng.random(3), [32, 0, 1]) + make_row(writer, 1, rng.random(3), [1, 0, 1])
    writer.save("s.vti", pieces, "ImageData")
    return "s.vti"


def write_legacy_grid(rng):
    grid = ["DATASET RECTILINEAR_GRID", "DIMENSIONS 3 2 1", *legacy.GRIDS["RECTILINEAR_GRID"]]
    legacy.write("s.vtk", "ASCII", *grid, "CELL_DATA 2", "VECTORS u int", np.arange(6), legacy.METADATA)
    return "s.vtk"


def write_legacy_cells(rng):
    meshio.write("s.vtk", make_step(rng.random(7), rng.random(4)), "vtk42")
    return "s.vtk:p"


def write_tags(rng):
    write_gmsh("4.1", [7, 2, 5], [2, 5, 7])
    return "s.msh:u"


def write_case(rng, arch):
    foam.case(rng, arch=arch)
    foam.mesh("case", arch)
    return "case:f"


def write_exodus(rng):
    exodus.write(rng, "NETCDF3_CLASSIC")
    return "run.e:damage"


# The file to damage, the function that writes its run and returns the address, and that function's options.
CASES = [
    ("run.pvd", write_renumbered, ["run.pvd"]),
    ("s1.vtu", write_renumbered, ["run.pvd"]),
    ("vtk.series", write_renumbered, ["vtk.series"]),
    ("s1.vtk", write_renumbered, ["vtk.series"]),
    ("run.xmf", write_renumbered, ["run.xmf"]),
    ("run.vtkhdf", write_renumbered, ["run.vtkhdf"]),
    ("s1.vtu", write_encoded, ["raw", "LZ4"]),
    ("s0.vtu", write_encoded, ["base64", "LZMA"]),
    ("s.vti", write_ghosts, []),
    ("s.vtk", write_legacy_grid, []),
    ("s.vtk", write_legacy_cells, []),
    ("s.msh", write_tags, []),
    (f"case/{foam.TIMES[0]}/f", write_case, [None]),
    ("case/constant/polyMesh/faces", write_case, [None]),
    ("case/constant/polyMesh/owner", write_case, [foam.ARCHS[1]]),
    ("run.e", write_exodus, []),
]


@pytest.mark.parametrize(("name", "write", "options"), CASES)
def test_damage_gives_a_result_or_an_error(qdeim, rng, name, write, options):
    command = ["pod", write(rng, *options), "-r", 1, "-o", "model.nc", "--memory", "200M"]
    qdeim(*command)
    original = Path(name).read_bytes()
    places = rng.permutation(len(original))  # Hypothesis favours small numbers

    @settings(max_examples=EXAMPLES)
    @given(st.sampled_from(places), REPLACEMENTS)
    def run_damaged(place, replacement):
        rest = original[place + 1 :] if replacement else b""
        Path(name).write_bytes(original[:place] + replacement + rest)
        finished = qdeim.run(*command)
        assert finished.code in (0, 1), finished.err
        assert "internal error" not in finished.err
        assert finished.code == 0 or "qdeim: error" in finished.err

    run_damaged()
