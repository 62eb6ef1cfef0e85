"""Constants and held-out errors of the methods, and of other libraries', on generated snapshots."""

from statistics import geometric_mean

import numpy as np

from qdeim_cli import bound, pod, select
from sample_data.models.functions import oscillation

from .timing import Table

RANK = 20


def plume(rng, count):
    """A Gaussian puff of random place and width on an 80 x 80 grid."""
    x, y = (axis.reshape(-1, 1) for axis in np.meshgrid(*[np.linspace(0, 1, 80)] * 2))
    across, down, width = rng.uniform([0.1, 0.2, 0.15], [0.9, 0.7, 0.3], (count, 3)).T
    return np.exp(-((x - across) ** 2 + (y - down) ** 2) / width**2)


def front(rng, count):
    """A travelling front, whose singular values decay slowly."""
    place, width = rng.uniform([0.1, 0.02], [0.9, 0.06], (count, 2)).T
    return np.tanh((np.linspace(0, 1, 4000)[:, None] - place) / width)


def damped(rng, count):
    return oscillation(rng.uniform(0, np.pi, count))


def rough(rng, count):
    """Random fields with a power-law spectrum on scattered points."""
    waves = np.random.default_rng(9).standard_normal((2, 300)) * np.sqrt(np.arange(1, 301))
    phases = np.random.default_rng(8).random((5000, 2)) @ waves + np.arange(300)
    return np.cos(phases) @ (rng.standard_normal((300, count)) / np.arange(1, 301)[:, None])


def other_libraries():
    import teneva
    from low_rank_toolbox.cssp import Osinsky, sQDEIM

    return {
        "strong RRQR (low-rank-toolbox)": sQDEIM,
        "Osinsky (low-rank-toolbox)": Osinsky,
        "maxvol (teneva)": lambda basis: teneva.maxvol(basis)[0],
    }


def quality(folder, repeats):
    rng, families = np.random.default_rng(0), (damped, plume, front, rough)
    problems = [(pod(family(rng, 300), RANK).basis, family(rng, 100)) for family in families]
    choosers = {
        f"`{method}`" + (f" `-k {points}`" if points else ""): lambda basis, m=method, k=points: (
            select(basis, m, points=k).indices
        )
        for points in (None, 2 * RANK)
        for method in ("qdeim", "deim", "minnorm", "sopt", *(() if points else ("maxvol", "lu", "qdeimr")))
    } | other_libraries()
    title = f"{RANK} modes: constant, and held-out error over the best possible"
    table = Table(title, "method", *(family.__name__ for family in families), "geometric mean")
    for name, choose in choosers.items():
        reports = [bound(basis, choose(basis), held_out) for basis, held_out in problems]
        pairs = [(report.constant, report.relative_error / report.best_relative_error) for report in reports]
        pairs.append(tuple(map(geometric_mean, zip(*pairs, strict=True))))
        table.row(name, *(f"{constant:.1f}, {excess:.2f}" for constant, excess in pairs))
