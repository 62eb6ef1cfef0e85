from pathlib import Path

import numpy as np
import pytest

from .test_vtk import POINTS, check
from .test_vtkhdf import check_matrix_with_gaps

GRID = np.array([(x, y, 5.0) for y in (0, 1) for x in (1, 3, 5)])
GRID_CENTRES = np.array([(2, 0.5, 5), (4, 0.5, 5)])
METADATA = "METADATA\nCOMPONENT_NAMES\na\n\n\nINFORMATION 1\nNAME L2_NORM_RANGE LOCATION vtkDataArray\nDATA 2 0 1\n"
GRIDS = {
    "STRUCTURED_POINTS": ["SPACING 2 1 1", "ORIGIN 1 0 5"],
    "STRUCTURED_GRID": ["POINTS 6 double", GRID, METADATA],
    "RECTILINEAR_GRID": [
        *("X_COORDINATES 3 float", np.float32([1, 3, 5])),
        *("Y_COORDINATES 2 int", np.int32([0, 1])),
        *("Z_COORDINATES 1 double", np.array([5.0])),
    ],
}


def write(path, encoding, *items):
    """Write lines of text, and arrays."""
    lines = [b"# vtk DataFile Version 5.1", b"", encoding.encode()]
    for item in items:
        if isinstance(item, str):
            lines.append(item.encode())
        elif encoding == "BINARY":
            lines.append(item.astype(item.dtype.newbyteorder(">")).tobytes())
        else:
            lines.append(" ".join(map(str, item.flat)).encode())
    Path(path).write_bytes(b"\n".join(lines) + b"\n")


def list_cells(keyword, cells, has_offsets):
    if not has_offsets:
        numbers = np.int32([number for cell in cells for number in (len(cell), *cell)])
        return [f"{keyword} {len(cells)} {len(numbers)}", numbers]
    offsets = np.cumsum([0, *map(len, cells)])
    heading = f"{keyword} {len(offsets)} {offsets[-1]}"
    return [heading, "OFFSETS vtktypeint64", offsets, "CONNECTIVITY vtktypeint64", np.concatenate(cells)]


@pytest.mark.parametrize("encoding", ["ASCII", "BINARY"])
@pytest.mark.parametrize("kind", GRIDS)
def test_grids(qdeim, rng, kind, encoding):
    u = rng.random((6, 3))
    p = np.array([3, -4])
    text = "\xc1" if encoding == "BINARY" else "a"
    cell_data = ["CELL_DATA 2", "FIELD FieldData 2", "name 1 2 string", f"{text}\n", "p 1 2 vtktypeint64", p]
    point_data = ["POINT_DATA 6", "NORMALS n double", -u, METADATA, "SCALARS u double 3", "LOOKUP_TABLE default", u]
    write("s.vtk", encoding, f"DATASET {kind}", "DIMENSIONS 3 2 1", *GRIDS[kind], *cell_data, *point_data)
    path = Path("s.vtk")
    path.write_bytes(path.read_bytes().replace("string\n\xc1\n".encode(), b"string\n\xc1a\xc0"))
    check(qdeim, "s.vtk:u", [u], GRID)
    check(qdeim, "s.vtk:p", [p], GRID_CENTRES)


@pytest.mark.parametrize("encoding", ["ASCII", "BINARY"])
@pytest.mark.parametrize("has_offsets", [False, True])
def test_poly_data_and_polyhedra(qdeim, rng, encoding, has_offsets):
    p = rng.random(3)
    data = ["CELL_DATA 3", "SCALARS p double", "LOOKUP_TABLE default", p]
    points = ["POINTS 8 double", POINTS]
    cells = [[6, 7], [0, 1, 2], [2, 3, 4, 5]]
    centres = np.array([POINTS[cell].mean(axis=0) for cell in cells])
    groups = list_cells("POLYGONS", cells[1:], has_offsets) + list_cells("LINES", cells[:1], has_offsets)
    write("s.vtk", encoding, "DATASET POLYDATA", *points, *groups, *data)
    check(qdeim, "s.vtk", [p], centres)
    faces = [4, 3, 2, 3, 4, 3, 2, 3, 5, 3, 2, 4, 5, 3, 3, 4, 5]
    groups = [*list_cells("CELLS", [*cells[:2], faces], has_offsets), "CELL_TYPES 3", np.int32([3, 5, 42])]
    write("s.vtk", encoding, "DATASET UNSTRUCTURED_GRID", *points, *groups, *data)
    check(qdeim, "s.vtk", [p], centres)


def test_hidden_points(qdeim):
    flags = np.array([0, 2, 0, 1, 0, 0])
    arrays = ["FIELD FieldData 2", "u 1 6 int", np.arange(6), "vtkGhostType 1 6 unsigned_char", flags]
    write("s.vtk", "ASCII", "DATASET STRUCTURED_POINTS", "DIMENSIONS 3 2 1", "POINT_DATA 6", *arrays)
    check_matrix_with_gaps(qdeim, np.array([[0, np.nan, 2, 3, 4, 5]]).T, "s.vtk")


@pytest.mark.parametrize(
    ("dimensions", "rest", "message"),
    [
        ("900 900 900", "", "729,000,000 points"),
        ("2 1 1", "SCALARS u int\n3 4", "several steps"),
        ("2 1 1", "VECTORS v int\n3 4", "ends too soon"),
    ],
)
def test_refusals(qdeim, dimensions, rest, message):
    grid = ["DATASET STRUCTURED_POINTS", f"DIMENSIONS {dimensions}"]
    write("s.vtk", "ASCII", *grid, "POINT_DATA 2", "SCALARS u int\n1 2", rest)
    assert message in qdeim.refuses("pod", "s.vtk:u", "-r", 1)
