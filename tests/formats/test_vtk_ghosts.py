import numpy as np
import pytest

from .test_vtk import POINTS, Writer, check, collect
from .test_vtkhdf import check_matrix_with_gaps


def make_row(writer, first, values, flags):
    """Make a piece of an image with one row of cells."""
    arrays = writer.group("CellData", u=values, vtkGhostType=np.uint8(flags))
    return f'<Piece Extent="{first} {first + len(values)} 0 1 0 1">{arrays}</Piece>'


@pytest.mark.parametrize("dtype", [int, float])
def test_hidden_cells_are_missing(qdeim, rng, dtype):
    u = rng.integers(99, size=(2, 6)).astype(dtype)
    flags = [32, 0, 8, 2, 1, 16]  # of a point, 2 would mean hidden
    writer = Writer("raw")
    for step, values in enumerate(u):
        writer.save(f"s{step}.vti", make_row(writer, 0, values, flags), "ImageData")
    check_matrix_with_gaps(qdeim, np.where(np.isin(flags, [8, 32]), np.nan, u).T, "s*.vti")


def test_ghosts_of_a_grid_yield_to_their_owners(qdeim, rng):
    u = rng.random(6)
    writer = Writer()
    left = make_row(writer, 0, [*u[:3], 99], [0, 0, 0, 1])
    right = make_row(writer, 2, [99, *u[3:]], [1, 0, 0, 0])
    for pieces in (left + right, right + left):
        writer.save("s.vti", pieces, "ImageData")
        check(qdeim, "s.vti", [u], np.array([(x + 0.5, 0.5, 0.5) for x in range(6)]))


@pytest.mark.parametrize("name", ["vtkGhostType", "vtkGhostLevels"])
def test_stacked_ghosts_keep_their_rows(qdeim, rng, name):
    u = rng.random((2, 8))
    writer = Writer()
    for step, values in enumerate(u):
        left = writer.cloud(POINTS[:5], u=[*values[:4], 99], **{name: [0, 0, 0, 0, 1]})
        right = writer.cloud(POINTS[3:], u=[99, *values[4:]], **{name: [1, 0, 0, 0, 1]})  # the last has no owner
        writer.save(f"s{step}.vtu", left + right)
    collect((0, 0, "s0.vtu"), (1, 0, "s1.vtu"))
    rows = [0, 1, 2, 3, 4, 3, 4, 5, 6, 7]
    check(qdeim, "run.pvd", u[:, rows], POINTS[rows])
