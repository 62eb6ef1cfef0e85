"""A heated plate for docs/reduced-models.md: x' = A(p) x + f(x) + B, from x = 0, on a square with cold edges.

A(p) conducts heat, best in a patch at the position p. f(x) = -x * (D x) carries it sideways. B is the heater.

python plate.py FOLDER    solves it for nine values of p, and writes the snapshots and matrices
"""

import sys
from pathlib import Path

import numpy as np
import scipy.io
from scipy import sparse
from scipy.sparse.linalg import splu

SIDE = 64  # nodes along an edge
SIZE = SIDE**2
SPACING = 1 / (SIDE + 1)
STEPS = 200
STEP = 0.005  # of time


def position(rows):
    """Return how far east and how far north these nodes lie."""
    return (rows % SIDE + 1) * SPACING, (rows // SIDE + 1) * SPACING


def conductivity(east, north, p):
    return 0.05 + 0.2 * np.exp(-((east - p) ** 2 + (north - 0.5) ** 2) / 0.05)


def conduction(rows, columns, p):
    """Compute these entries of A(p). Each pair is a node and itself, or two neighbours."""
    east, north = position(rows)
    other_east, other_north = position(columns)
    half = SPACING / 2
    faces = ((half, 0), (-half, 0), (0, half), (0, -half))
    around = sum(conductivity(east + x, north + y, p) for x, y in faces)
    between = conductivity((east + other_east) / 2, (north + other_north) / 2, p)
    return np.where(rows == columns, -around, between) / SPACING**2


def slope(rows, columns):
    """Compute these entries of D, the central difference from west to east."""
    step = columns - rows
    side_by_side = (abs(step) == 1) & (rows // SIDE == columns // SIDE)
    return np.where(side_by_side, step, 0) / (2 * SPACING)


def assemble(entries, *arguments):
    """Build the sparse matrix that has `entries(rows, columns, *arguments)` on the five-point stencil."""
    line = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
    rows, columns = sparse.kronsum(line, line).nonzero()
    matrix = sparse.csc_array((entries(rows, columns, *arguments), (rows, columns)))
    matrix.eliminate_zeros()
    return matrix


def heater():
    """Compute B."""
    east, north = position(np.arange(SIZE))
    return 20 * np.exp(-((east - 0.3) ** 2 + (north - 0.4) ** 2) / 0.02)


def solve(p):
    """Compute the SIZE x STEPS states. A step is implicit in A, and explicit in f."""
    factors = splu(sparse.eye_array(SIZE, format="csc") - STEP * assemble(conduction, p), "MMD_AT_PLUS_A")
    difference = assemble(slope)
    source = heater()
    states = [np.zeros(SIZE)]
    for _ in range(STEPS):
        state = states[-1]
        states.append(factors.solve(state + STEP * (source - state * (difference @ state))))
    return np.array(states[1:]).T


def write_training_data(folder):
    folder.mkdir(exist_ok=True)
    parameters = np.linspace(0.3, 0.7, 9)
    difference = assemble(slope)
    for number, p in enumerate(parameters):
        scipy.io.mmwrite(folder / f"A_{number}.mtx", assemble(conduction, p))
    scipy.io.mmwrite(folder / "E.mtx", sparse.eye_array(SIZE))
    scipy.io.mmwrite(folder / "jacobian.mtx", abs(difference) + sparse.eye_array(SIZE))
    np.save(folder / "B.npy", heater())
    states = np.hstack([solve(p)[:, ::5] for p in parameters])
    np.save(folder / "f.npy", -states * (difference @ states))
    np.save(folder / "x.npy", states)


if __name__ == "__main__":
    write_training_data(Path(sys.argv[1]))
