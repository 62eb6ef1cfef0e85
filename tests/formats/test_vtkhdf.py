from collections import defaultdict

import h5py
import meshio
import numpy as np
import pytest

from .test_openfoam import check as check_matrix
from .test_vtk import POINTS, check

LINES = np.array([[0, 1], [2, 3]])
TRIANGLES = np.array([[0, 1, 2], [1, 2, 3], [0, 2, 3]])
POLY_GROUPS = {"Vertices/": "vertex", "Lines/": "line", "Polygons/": "triangle", "Strips/": "strip"}


def save(path, arrays, steps=0, **attributes):
    with h5py.File(path, "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs.update(Version=[2, 0], **attributes)
        root.update(arrays)
        if steps:
            root.require_group("Steps").attrs["NSteps"] = steps
            root["Steps/Values"] = np.arange(steps) / 2


def write_parts(path, steps, kind="UnstructuredGrid"):
    """Write steps that are lists of meshio's meshes. Each step has a mesh of its own."""
    groups = POLY_GROUPS if kind == "PolyData" else {"": "triangle"}
    arrays = defaultdict(list)
    for parts in steps:
        arrays["Steps/PartOffsets"].append(len(arrays["NumberOfPoints"]))
        arrays["Steps/NumberOfParts"].append(len(parts))
        arrays["Steps/PointOffsets"].append(len(arrays["Points"]))
        arrays["Steps/CellOffsets"].append([sum(arrays[f"{group}NumberOfCells"]) for group in groups])
        arrays["Steps/ConnectivityIdOffsets"].append([len(arrays[f"{group}Connectivity"]) for group in groups])
        for part in parts:
            append_part(arrays, part, groups)
    save(path, arrays, len(steps), Type=np.bytes_(kind))


def append_part(arrays, part, groups):
    arrays["NumberOfPoints"].append(len(part.points))
    arrays["Points"].extend(part.points)
    for group, cell_type in groups.items():
        cells = part.cells_dict.get(cell_type, np.empty((0, 1), int))
        arrays[f"{group}NumberOfCells"].append(len(cells))
        arrays[f"{group}NumberOfConnectivityIds"].append(cells.size)
        arrays[f"{group}Connectivity"].extend(cells.ravel())
        arrays[f"{group}Offsets"].extend(cells.shape[1] * np.arange(len(cells) + 1))
    for name, values in part.point_data.items():
        arrays[f"PointData/{name}"].extend(values)
    for name, blocks in part.cell_data.items():
        arrays[f"CellData/{name}"].extend(np.concatenate(blocks))


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("kind", ["UnstructuredGrid", "PolyData"])
def test_parts_are_stacked(qdeim, rng, kind, count):
    blocks = [("line", LINES), ("triangle", TRIANGLES)] if kind == "PolyData" else [("triangle", TRIANGLES)]
    halves = np.split(POINTS, 2)
    centres = np.vstack([points[cells].mean(axis=1) for points in halves for _, cells in blocks])
    u = rng.random((count, 2, 4, 3))
    p = rng.random((count, 2, len(centres) // 2))
    steps = [[] for _ in range(count)]
    for step, part in np.ndindex(count, 2):
        values = np.split(p[step, part], [2] if kind == "PolyData" else [])
        steps[step].append(meshio.Mesh(halves[part], blocks, {"u": u[step, part]}, {"u": values}))
    write_parts("run.vtkhdf", steps, kind)
    check(qdeim, "run.vtkhdf:u", u, POINTS)
    check(qdeim, "run.vtkhdf:u@cell", p, centres)


def test_steps_that_share_a_mesh(qdeim, rng):
    u = rng.random((3, 8))
    arrays = {"NumberOfPoints": [8], "Points": POINTS, "PointData/u": u.ravel(), "Steps/PointOffsets": [0, 0, 0]}
    save("run.h5", arrays, 3, Type="UnstructuredGrid")
    assert "Steps/PointDataOffsets/u" in qdeim.refuses("pod", "run.h5", "-r", 1)
    save("run.h5", arrays | {"Steps/PointDataOffsets/u": [16, 0, 8]}, 3, Type="UnstructuredGrid")
    check(qdeim, "run.h5", u[[2, 0, 1]], POINTS)
    check_matrix(qdeim, POINTS, "run.h5:VTKHDF/Points")


@pytest.mark.parametrize("count", [1, 3])
def test_an_image(qdeim, rng, count):
    u = rng.random((count, 1, 2, 3, 2))
    p = rng.random((count, 1, 2))  # without the flat axis
    arrays = {"PointData/u": u, "CellData/p": p} if count > 1 else {"PointData/u": u[0], "CellData/p": p[0]}
    grid = {"WholeExtent": [1, 3, 0, 1, 0, 0], "Origin": [0, 0, 5], "Spacing": [2, 1, 1]}
    save("run.vtkhdf", arrays, count if count > 1 else 0, Type="ImageData", **grid)
    check(qdeim, "run.vtkhdf:u", u, np.array([(x, y, 5) for y in (0, 1) for x in (2, 4, 6)]))
    check(qdeim, "run.vtkhdf:p", p, np.array([(3, 0.5, 5), (5, 0.5, 5)]))


def test_ghosts_and_hidden_points(qdeim, rng):
    u = rng.random((3, 5))
    steps = []
    for values in u:
        left = {"u": [*values[:3], 99], "vtkGhostType": [2, 0, 0, 1]}
        right = {"u": values[3:], "vtkGhostType": [0, 0]}
        steps.append([meshio.Mesh(POINTS[:4], [], left), meshio.Mesh(POINTS[3:5], [], right)])
    write_parts("run.vtkhdf", steps)
    u[:, 0] = np.nan
    check_matrix_with_gaps(qdeim, u[:, [0, 1, 2, 3, 3, 4]].T, "run.vtkhdf")


def check_matrix_with_gaps(qdeim, expected, *arguments):
    report = qdeim.json("pod", *arguments, "-r", expected.shape[1], "-o", "U.npy", "--coefficients", "C.npy")
    assert report["masked_rows"] == np.isnan(expected[:, 0]).sum()
    np.testing.assert_allclose(np.load("U.npy") @ np.load("C.npy"), np.nan_to_num(expected), atol=1e-9)


def test_blocks_are_refused(qdeim):
    save("run.vtkhdf", {"a/PointData/u": np.eye(3)}, Type="MultiBlockDataSet")
    assert "Merge Blocks" in qdeim.refuses("pod", "run.vtkhdf", "-r", 1)
