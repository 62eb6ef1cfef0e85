"""OpenFOAM cases, on a row of unit cubes."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pytest

CELLS = 4
TIMES = ("0.5", "2", "1e+01")
ARCHS = [None, "LSB;label=32;scalar=64", "MSB;label=64;scalar=32"]


def put(path, kind, body, arch=None, zipped=False):
    form = f'binary; arch "{arch}"' if arch else "ascii"
    data = f"/* a banner */\nFoamFile\n{{ format {form}; class {kind}; }}\n// * //\n".encode() + body
    path = Path(f"{path}.gz" if zipped else path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(data, mtime=0) if zipped else data)


def listed(values, arch=None):
    values = np.asarray(values)
    if arch:
        types = {"i": ">i8", "f": ">f4"} if "MSB" in arch else {"i": "<i4", "f": "<f8"}
        return b"%d\n(%b)" % (len(values), values.astype(types[values.dtype.kind]).tobytes())
    items = [f"({' '.join(map(str, row))})" if values.ndim > 1 else str(row) for row in values.tolist()]
    return b"%d\n(\n%b\n)" % (len(values), "\n".join(items).encode())


def field(path, values, kind="volScalarField", arch=None, zipped=False):
    body = b"dimensions [0 1 0 0 0 0 0];\ninternalField nonuniform List<x> %b;\nboundaryField {}" % listed(values, arch)
    put(path, kind, body, arch, zipped)


def mesh(case, arch=None, zipped=False, start=0.0):
    points = np.array([(start + x, y, z) for x in range(CELLS + 1) for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))])
    faces = [list(range(4 * x, 4 * x + 4)) for x in (*range(1, CELLS), 0, CELLS)]
    owner = [*range(CELLS - 1), 0, CELLS - 1]
    for cell, side in np.ndindex(CELLS, 4):  # as triangles, so that some vertices lie on more faces than others
        a, b = 4 * cell + side, 4 * cell + (side + 1) % 4
        faces += [[a, b, b + 4], [a, b + 4, a + 4]] if side == 0 else [[a, b, b + 4, a + 4]]
        owner += [cell] * (len(faces) - len(owner))
    folder = f"{case}/constant/polyMesh"
    for name, values in (("points", points), ("owner", owner), ("neighbour", range(1, CELLS))):
        put(f"{folder}/{name}", "list", listed(values, arch), arch, zipped)
    if arch:
        body = listed(np.cumsum([0, *map(len, faces)]), arch) + b"\n" + listed(np.concatenate(faces), arch)
    else:
        body = b"%d(%b)" % (len(faces), b"\n".join(map(listed, faces)))
    put(f"{folder}/faces", "faceCompactList" if arch else "faceList", body, arch, zipped)
    return points


def case(rng, folder="case", shape=(CELLS,), kind="volScalarField", **how):
    steps = rng.integers(-99, 99, (len(TIMES), *shape)) / 4
    for time, values in zip(TIMES, steps, strict=True):
        field(f"{folder}/{time}/f", values, kind, **how)
    return steps.reshape(len(TIMES), -1).T


def check(qdeim, expected, *arguments):
    rank = np.linalg.matrix_rank(expected)
    qdeim("pod", *arguments, "-r", rank, "-o", "U.npy", "--coefficients", "C.npy")
    np.testing.assert_allclose(np.load("U.npy") @ np.load("C.npy"), expected, atol=1e-4)


def check_positions(qdeim, address, expected):
    qdeim("pod", address, "-r", 3, "-o", "model.nc")
    rows = qdeim.json("select", "model.nc", "--table", "points.csv")["indices"]
    table = np.genfromtxt("points.csv", delimiter=",", names=True)
    np.testing.assert_allclose(np.column_stack([table[axis] for axis in "xyz"]), np.array(expected)[rows])


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("arch", ARCHS)
@pytest.mark.parametrize("where", ["vol", "surface", "point"])
def test_values_and_positions(qdeim, rng, arch, zipped, where):
    points = mesh("case", arch, zipped)
    centres = [(x + 0.5, 0.5, 0.5) for x in range(CELLS)]
    sites = {"vol": centres, "surface": [(x, 0.5, 0.5) for x in range(1, CELLS)], "point": points}[where]
    expected = case(rng, shape=(len(sites), 3), kind=f"{where}VectorField", arch=arch, zipped=zipped)
    Path("case/case.foam").touch()
    check(qdeim, expected, "case/case.foam", "--variable", "f")
    check_positions(qdeim, "case:f", np.repeat(sites, 3, axis=0))


@pytest.mark.parametrize(("rank", "width"), [("SphericalTensor", 1), ("SymmTensor", 6), ("Tensor", 9)])
def test_tensors_without_a_mesh(qdeim, rng, rank, width):
    check(qdeim, case(rng, shape=(CELLS, width), kind=f"vol{rank}Field"), "case")


@pytest.mark.parametrize(
    "text",
    [
        "internalField uniform 7;",
        "internalField nonuniform List<scalar> 4{7};",
        "internalField nonuniform List<scalar> (7 7 /* c */ 7 7);",
        "a 7; b $a; a 8; internalField uniform ${b};",
        '#include "include/start"\ninternalField $start;',
        'a #calc "1;"; b #eval{ 2 }; c #codeStream { code #{ }; #}; }; internalField uniform 7; d #calc "3";',
    ],
)
def test_initial_values(qdeim, rng, text):
    later = case(rng)
    put("case/0/include/start", "dictionary", b"start uniform 7;")
    put("case/0/f", "volScalarField", text.encode())
    check(qdeim, np.column_stack([[7] * CELLS, later]), "case")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("internalField #codeStream { code #{ x #}; };", "'#codeStream', which is never run"),
        ('a #calc "1"; internalField uniform $a;', "'#calc', which is never run"),
        ("#if 1\na 1;\n#else\na 2;\n#endif\ninternalField uniform $a;", "'#if'"),
        ("internalField uniform $absent;", "'$absent'"),
        ('#include "f"\ninternalField uniform 1;', "cycle"),
        ("a 1;" + "a $a $a $a;" * 99 + "internalField uniform $a;", "0/f"),
        ("internalField nonuniform List<scalar> 99999999999(1 2);", "cannot hold"),
        (None, "lacks the field 'f'"),
    ],
)
def test_a_bad_first_step_can_be_left_out(qdeim, rng, text, message):
    later = case(rng)
    put("case/0/f" if text else "case/0/g", "volScalarField", (text or "internalField uniform 0;").encode())
    assert message in qdeim.refuses("pod", "case:f", "-r", 1, "-o", "U.npy")
    check(qdeim, later, "case:f", "--slice", "1:")


def test_processors_are_stacked_unless_joined(qdeim, rng):
    parts = [case(rng, f"case/processor{rank}") for rank in range(11)]
    for rank in range(11):
        mesh(f"case/processor{rank}", start=float(CELLS * rank))
    put("case/0/f", "volScalarField", b"internalField uniform 0;")
    check(qdeim, np.vstack(parts), "case")
    check_positions(qdeim, "case", [(x + 0.5, 0.5, 0.5) for x in range(11 * CELLS)])
    Path("case/processor3/2/f").unlink()
    assert "processor3/2/f: is missing" in qdeim.refuses("pod", "case", "-r", 1, "-o", "U.npy")
    shutil.rmtree("case/processor3")
    assert "processor3: is missing" in qdeim.refuses("pod", "case", "-r", 1, "-o", "U.npy")
    check(qdeim, case(rng), "case", "--slice", "1:")


def test_regions_and_uniform_fields_are_listed(qdeim):
    mesh("case")
    put("case/0/nu", "volScalarField", b"internalField uniform 2;")
    field("case/0/solid/T", [1.0, 2.0])
    assert "solid/T" in qdeim("info", "case").out
    check(qdeim, [[2]] * CELLS, "case:nu")
    check(qdeim, [[1], [2]], "case:solid/T")


@pytest.mark.parametrize("numbers", [b"1 2 3 4x5", b"1 2 3 4,5", b"1 2 x 4"])
def test_a_bad_number_is_refused_even_at_the_end(qdeim, rng, numbers):
    case(rng)
    put("case/2/f", "volScalarField", b"internalField nonuniform List<scalar> 4(%b);" % numbers)
    assert "case/2/f: cannot be read" in qdeim.refuses("pod", "case", "-r", 1, "-o", "U.npy")


def test_a_later_step_in_double_precision_is_rounded_with_a_warning(qdeim, rng):
    expected = case(rng, arch=ARCHS[2])
    field("case/2/f", expected[:, 1], arch=ARCHS[1])
    assert "case/2: is rounded to single precision" in qdeim("pod", "case", "-r", 1, "-o", "U.npy").err
    check(qdeim, expected, "case")


def test_errors(qdeim, rng):
    case(rng, zipped=True)
    assert "case --variable f" in qdeim.refuses("pod", "case/2/f.gz", "-r", 1, "-o", "U.npy")
    packed = Path("case/2/f.gz")
    packed.write_bytes(packed.read_bytes() + gzip.compress(b" "))
    assert "longer than it claims" in qdeim.refuses("pod", "case", "-r", 1, "-o", "U.npy")
    field("case/2/f", np.ones(CELLS + 1))
    assert "the mesh changes" in qdeim.refuses("pod", "case", "-r", 1, "-o", "U.npy")


@pytest.mark.parametrize(("arch", "zipped"), [(None, False), (ARCHS[1], False), (None, True)])
def test_damage_gives_an_error_or_a_matrix(qdeim, rng, arch, zipped):
    mesh("case", arch, zipped)
    case(rng, arch=arch, zipped=zipped)
    for path in sorted(filter(Path.is_file, Path("case").rglob("*"))):
        whole = path.read_bytes()
        for trial in range(6):
            at = rng.integers(len(whole) // 3, len(whole))
            wrong_byte = bytes([rng.choice(list(b"9(-{\xff"))])
            if trial < 2:
                path.write_bytes(whole[:at])
            else:
                path.write_bytes(whole[:at] + wrong_byte + whole[at + 1 :])
            finished = qdeim.run("pod", "case:f", "-r", 1, "-o", "model.nc")
            assert finished.code in (0, 1)
            assert "internal error" not in finished.err
        path.write_bytes(whole)
