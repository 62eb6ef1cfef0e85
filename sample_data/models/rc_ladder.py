"""The nonlinear RC ladder (section 2.2.2): x' = F(x) + e_0 exp(-t), with all of F interpolated.

Usage: python -m models.rc_ladder full OUT.npz | stencil POINTS.txt OUT.npz | reduced FULL.npz V.npy ROM.npz
"""

import json
import sys

import numpy as np
from scipy import sparse

from . import dormand_prince

NODES = 1000
END = 7.0


def diode(voltage: np.ndarray) -> np.ndarray:
    return np.expm1(40 * voltage) + voltage


def currents(nodes: np.ndarray, left: np.ndarray, own: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Compute F at these nodes. The first is grounded on its left, and the last is open on its right."""
    inflow = diode(np.where(nodes > 0, left, 0) - own)
    outflow = np.where(nodes < NODES - 1, diode(own - right), 0)
    return inflow - outflow


def nonlinear_term(x: np.ndarray) -> np.ndarray:
    return currents(np.arange(NODES), np.roll(x, 1), x, np.roll(x, -1))


def full(path: str) -> None:
    """Solve the full model, and save its states X and their nonlinear terms F, at four times in each step."""
    source = np.eye(NODES, 1)[:, 0]
    steps = dormand_prince.integrate(lambda t, x: nonlinear_term(x) + source * np.exp(-t), np.zeros(NODES), END, END)
    times = np.array([0, *(step.start + step.size * quarter / 4 for step in steps for quarter in (1, 2, 3, 4))])
    states = dormand_prince.sample(steps, times)
    np.savez(path, t=times, X=states, F=np.column_stack([nonlinear_term(x) for x in states.T]), B=source)


def stencil(points: str, path: str) -> None:
    """Save the selector of each point's two neighbours. As an input of `qdeim reduce`, it yields those rows of V."""
    nodes = np.loadtxt(points, int, ndmin=1)
    rows = np.concatenate([nodes - 1, nodes + 1]) % NODES
    columns = np.arange(len(rows))
    selector = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(NODES, len(rows)))
    sparse.save_npz(path, selector)


def solve(rom: dict[str, np.ndarray], times: np.ndarray) -> np.ndarray:
    """Compute the reduced states. Nothing here has the size of the ladder."""

    def derivative(t: float, y: np.ndarray) -> np.ndarray:
        left, right = np.split(y @ rom["neighbours"], 2)
        at_points = currents(rom["indices"], left, rom["sampled_basis"] @ y, right)
        return rom["lift"] @ at_points + rom["B"][:, 0] * np.exp(-t)

    steps = dormand_prince.integrate(derivative, np.zeros(len(rom["lift"])), END, times[1])
    return dormand_prince.sample(steps, times)


def reduced(full_path: str, basis_path: str, rom_path: str) -> dict[str, float]:
    """Solve the reduced model, and return its relative errors: of the whole state, and of the first node."""
    snapshots = np.load(full_path)
    states = solve(dict(np.load(rom_path)), snapshots["t"])
    exact = snapshots["X"]
    error = exact - np.load(basis_path)[:, : len(states)] @ states
    return {
        "state": float(np.linalg.norm(error) / np.linalg.norm(exact)),
        "first": float(np.linalg.norm(error[0]) / np.linalg.norm(exact[0])),
    }


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["full", path]:
            full(path)
        case ["stencil", points, path]:
            stencil(points, path)
        case ["reduced", *paths]:
            print(json.dumps(reduced(*paths)))
        case _:
            sys.exit(__doc__)
