"""The FitzHugh-Nagumo system (section 2.2.1): E x' = A x + [f(v); 0] + B (i0(t), 1), with x = [v; w].

The paper does not state its discretisation; this one uses 1024 nodes and second differences with Neumann ends.

Usage: python -m models.fitzhugh_nagumo full OUT.mat | reduced FULL.mat V.npy ROM.npz
"""

import json
import sys

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.io import loadmat, savemat

NODES = 1024
EPSILON = 0.015
RECOVERY = 0.5
DAMPING = 2.0
SOURCE = 0.05
TIMES = np.linspace(0, 8, 100)
ACCURACY = {"rtol": 1e-8, "atol": 1e-10, "t_eval": TIMES}


def cubic(v: np.ndarray) -> np.ndarray:
    return v * (v - 0.1) * (1 - v)


def forcing(t: float) -> np.ndarray:
    return np.array([50_000 * t**3 * np.exp(-15 * t), 1])


def full(path: str) -> None:
    """Solve the full model, and save its states X, their nonlinear terms F, and E, A and B."""
    spacing = 1 / (NODES + 1)
    identity = sparse.eye_array(NODES)
    differences = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(NODES, NODES)).tolil()
    differences[0, 0] = differences[-1, -1] = -1
    diffusion = (EPSILON / spacing) ** 2 * differences
    stiffness = sparse.block_array([[diffusion, -identity], [RECOVERY * identity, -DAMPING * identity]], format="csc")
    masses = np.repeat([EPSILON, 1], NODES)
    inputs = np.column_stack([EPSILON**2 / spacing * np.eye(2 * NODES, 1), np.full(2 * NODES, SOURCE)])
    is_voltage = np.arange(2 * NODES) < NODES

    def derivative(t: float, x: np.ndarray) -> np.ndarray:
        return (stiffness @ x + np.where(is_voltage, cubic(x), 0) + inputs @ forcing(t)) / masses

    def jacobian(t: float, x: np.ndarray) -> sparse.sparray:
        slopes = sparse.diags_array(np.where(is_voltage, -3 * x**2 + 2.2 * x - 0.1, 0))
        return (sparse.diags_array(1 / masses) @ (stiffness + slopes)).tocsc()

    states = solve_ivp(derivative, TIMES[[0, -1]], np.zeros(2 * NODES), "BDF", jac=jacobian, **ACCURACY).y
    operators = {"E": sparse.diags_array(masses).tocsc(), "A": stiffness, "B": inputs}
    savemat(path, {"X": states, "F": np.where(is_voltage[:, None], cubic(states), 0), **operators})


def solve(rom: dict[str, np.ndarray]) -> np.ndarray:
    """Compute the reduced states. Nothing here has the size of the grid."""
    inverse_mass = np.linalg.inv(rom["E"])

    def derivative(t: float, y: np.ndarray) -> np.ndarray:
        return inverse_mass @ (rom["A"] @ y + rom["lift"] @ cubic(rom["sampled_basis"] @ y) + rom["B"] @ forcing(t))

    return solve_ivp(derivative, TIMES[[0, -1]], np.zeros(len(inverse_mass)), "LSODA", **ACCURACY).y


def reduced(full_path: str, basis_path: str, rom_path: str) -> dict[str, float]:
    """Solve the reduced model, and return its relative error."""
    states = solve(dict(np.load(rom_path)))
    exact = loadmat(full_path)["X"]
    error = exact - np.load(basis_path)[:, : len(states)] @ states
    return {"state": float(np.linalg.norm(error) / np.linalg.norm(exact))}


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["full", path]:
            full(path)
        case ["reduced", *paths]:
            print(json.dumps(reduced(*paths)))
        case _:
            sys.exit(__doc__)
