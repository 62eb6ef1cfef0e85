"""Runs whose steps list their sites in another order, or whose mesh moves."""

import json
from pathlib import Path

import meshio
import numpy as np
import pytest

from qdeim_cli.formats.solvers.vtk.pieces import VtkPiece
from qdeim_cli.formats.solvers.xdmf.mesh import XdmfMesh

from . import test_openfoam as foam
from . import test_xdmf as xdmf
from .test_vtk import check, collect
from .test_vtkhdf import write_parts

POINTS = np.random.default_rng(2).random((7, 3))
TRIANGLES = np.array([[0, 1, 2], [1, 2, 3], [2, 3, 4], [4, 5, 6]])
CENTRES = POINTS[TRIANGLES].mean(axis=1)
POINT_ORDER = np.array([3, 0, 6, 1, 2, 5, 4])
CELL_ORDER = np.array([2, 0, 3, 1])
RUNS = ["run.pvd", "vtu.series", "vtk.series", "run.xmf", "run.vtkhdf"]


def make_step(u, p, points=POINTS, cells=TRIANGLES):
    return meshio.Mesh(points, [("triangle", cells)], {"u": u}, {"p": [p]})


def renumber(step, point_order=POINT_ORDER, cell_order=CELL_ORDER):
    cells = np.argsort(point_order)[step.cells[0].data][cell_order]
    u = step.point_data["u"][point_order]
    return make_step(u, step.cell_data["p"][0][cell_order], step.points[point_order], cells)


def write_run(path, steps):
    if path == "run.vtkhdf":
        write_parts(path, [[step] for step in steps])
    elif path == "run.xmf":
        xdmf.write(xdmf.collection([make_grid(step, time) for time, step in enumerate(steps)]))
    else:
        names = [f"s{time}.{'vtk' if path == 'vtk.series' else 'vtu'}" for time in range(len(steps))]
        for name, step in zip(names, steps, strict=True):
            meshio.write(name, step)
        collect(*((time, 0, name) for time, name in enumerate(names)))
        if path.endswith(".series"):
            files = [{"name": name, "time": time} for time, name in enumerate(names)]
            Path(path).write_text(json.dumps({"file-series-version": "1.0", "files": files}))


def make_grid(step, time):
    cell_field = f'<Attribute Name="p" Center="Cell">{xdmf.inline(step.cell_data["p"][0])}</Attribute>'
    shape = xdmf.mesh(step.points, step.cells[0].data) + cell_field
    return xdmf.grid(xdmf.inline(step.point_data["u"]), shape, time)


@pytest.fixture
def u(rng):
    return rng.random((4, 7, 3))


@pytest.fixture
def p(rng):
    return rng.random((4, 4))


@pytest.fixture
def steps(qdeim, u, p):
    return list(map(make_step, u, p))


@pytest.mark.parametrize("path", RUNS)
def test_renumbered_sites_are_matched(qdeim, path, steps, u, p):
    steps[1] = renumber(steps[1], point_order=np.arange(7))
    steps[2] = renumber(steps[2])
    steps[3] = renumber(steps[3], POINT_ORDER[::-1])
    steps[3].points = steps[3].points.round(6)
    write_run(path, steps)
    check(qdeim, f"{path}:u", u, POINTS)
    check(qdeim, f"{path}:p", p, CENTRES)


@pytest.mark.parametrize("path", RUNS)
@pytest.mark.parametrize("speed", [1e-9, 0.3])
def test_a_moving_mesh_keeps_its_numbers(qdeim, path, speed, steps, u, p):
    for time, step in enumerate(steps):
        step.points = POINTS + speed * time
    steps[2].points = POINTS[POINT_ORDER]  # it has turned onto its old positions
    write_run(path, steps)
    check(qdeim, f"{path}:u", u, POINTS)
    check(qdeim, f"{path}:p", p, CENTRES)


@pytest.mark.parametrize("path", RUNS)
def test_another_mesh_of_the_same_size_is_refused(qdeim, path, steps, u):
    steps[3] = renumber(steps[3])
    steps[3].points[0] += 0.01
    write_run(path, steps)
    for field in "up":
        assert "cannot be matched" in qdeim.refuses("pod", f"{path}:{field}", "-r", 1)
    check(qdeim, f"{path}:u", u[:3], POINTS, "--slice", ":3")


def test_sites_at_one_position_must_agree(qdeim, steps, u):
    points = POINTS[[0, 1, 2, 3, 4, 5, 0]]
    for step in steps:
        step.points = points
    write_run("run.pvd", [*steps[:3], renumber(steps[3])])
    assert "share a position" in qdeim.refuses("pod", "run.pvd:u", "-r", 1)
    assert "share a position" in qdeim("pod", "s*.vtu:u", "-r", 1).err
    assert "share a position" not in qdeim("pod", "s*.vtu:p", "-r", 1).err
    u[3, 6] = u[3, 0]
    write_run("run.pvd", [*steps[:3], renumber(make_step(u[3], np.ones(4), points))])
    check(qdeim, "run.pvd:u", u, points)


def test_a_mesh_that_stays_is_not_decoded(qdeim, steps, monkeypatch):
    monkeypatch.delattr(VtkPiece, "read_positions")
    write_run("run.pvd", steps)
    assert qdeim.json("pod", "run.pvd:p", "-r", 1)["rows"] == 4
    monkeypatch.delattr(XdmfMesh, "identify_points")
    write_run("run.xmf", steps)
    assert qdeim.json("pod", "run.xmf:p", "-r", 1)["rows"] == 4


def test_a_checkpoint_that_is_renumbered_far_from_its_start(qdeim, rng):
    extra = 'ItemType="FiniteElementFunction" ElementFamily="RT"'
    numberings = [np.arange(5000), np.r_[:4998, 4999, 4998]]
    grids = [xdmf.grid(xdmf.inline(order) + xdmf.inline(rng.random(5000)), extra=extra) for order in numberings]
    xdmf.write(xdmf.collection(grids))
    assert "anew" in qdeim.refuses("pod", "run.xmf", "-r", 1)


@pytest.mark.parametrize("change", ["renumbered", "moved"])
def test_a_later_mesh_of_openfoam(qdeim, rng, change):
    expected = foam.case(rng)
    points = foam.mesh("case")
    folder = f"case/{foam.TIMES[1]}/polyMesh"
    if change == "moved":
        foam.put(f"{folder}/points", "list", foam.listed(points + 0.5))
    else:
        order = np.roll(np.arange(foam.CELLS), 1)
        for name in ("owner", "neighbour"):
            text = Path(f"case/constant/polyMesh/{name}").read_text()
            cells = np.array(text[text.index("(") + 1 : text.index(")")].split(), int)
            foam.put(f"{folder}/{name}", "list", foam.listed(np.argsort(order)[cells]))
        for step, time in enumerate(foam.TIMES[1:], 1):
            foam.field(f"case/{time}/f", expected[order, step])
    foam.check(qdeim, expected, "case:f")


def test_a_series_follows_its_times_and_names_a_bad_step(qdeim, steps, u):
    write_run("vtu.series", steps)
    listed = [("s2.vtu", 0.5), ("s0.vtu", 2), ("s1.vtu", 1), ("vtu.series", 3), ("absent.vtu", 4)]
    Path("vtu.series").write_text(json.dumps({"files": [{"name": name, "time": time} for name, time in listed]}))
    assert "of one step" in qdeim.refuses("pod", "vtu.series:u", "-r", 1, "--slice", ":4")
    assert "absent.vtu: no such file" in qdeim.refuses("pod", "vtu.series:u", "-r", 1, "--slice", "4:")
    check(qdeim, "vtu.series:u", u[[2, 1]], POINTS, "--slice", ":2")
