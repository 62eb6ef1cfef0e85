"""A screen never rules out a row that reaches a bar, and rules out those that are clearly below it."""

from itertools import islice

import numpy as np
import pytest

from qdeim_cli.engine.rows import Rows
from qdeim_cli.linalg.dense import row_squares
from qdeim_cli.search import programs
from qdeim_cli.search.screens import ids_of
from qdeim_cli.search.steps import Steps
from qdeim_cli.search.survey import chosen_screen
from qdeim_cli.search.walk import walk
from qdeim_cli.search.working_set import WorkingSet
from qdeim_cli.selection.deim import PartialPivoting
from qdeim_cli.selection.gappy import GappyPodE
from qdeim_cli.selection.lu import CompletePivoting
from qdeim_cli.selection.qdeim import PivotedQr
from qdeim_cli.selection.sopt import SquareSopt, TallSopt
from tests.bases import gaussian

RULES = {
    "qdeim": lambda unit, some: PivotedQr(unit),
    "deim": lambda unit, some: PartialPivoting(unit),
    "lu": lambda unit, some: CompletePivoting(unit),
    "gappy": lambda unit, some: GappyPodE(some, some.conj().T @ some),
    "sopt": lambda unit, some: SquareSopt(PartialPivoting(unit), np.zeros(len(unit)), np.full(len(unit), 1e-99)),
    "sopt+": lambda unit, some: TallSopt(np.linalg.inv(np.linalg.qr(some, "r")).T, row_squares(some.T)),
}


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("modes", "size"), [(2, 1), (7, 1e-6), (33, 1e5), (70, 1)])
@pytest.mark.parametrize("complex_values", [False, True])
def test_no_rival_is_ruled_out(rng, kernel_path, rule, modes, size, complex_values):
    screen = chosen_screen()
    rows = gaussian(rng, (1003, modes), complex_values) * size
    state = RULES[rule](np.eye(modes, dtype=rows.dtype), rows[: modes + 3])
    working = WorkingSet(Rows(np.arange(99), rows[-99:]))
    picks = list(islice(walk(state, working), min(modes, 20)))
    steps = Steps()
    for pick in picks:
        steps.append(pick.gain)
    proposed = np.array([pick.row for pick in picks])
    # Near twins of the proposed rows, whose gains lie on both sides of the bars, far inside the margin and past it.
    twins = [
        proposed + step * size * gaussian(rng, proposed.shape, complex_values) for step in np.logspace(-13, -2, 45)
    ]
    rows = np.vstack([rows, *twins, np.zeros((2, modes))])
    bars = steps.gains_of(proposed).diagonal()
    program = programs.rival_test(screen, steps, bars, row_squares(proposed), row_squares(rows).max())
    tiles = screen.tiled(screen.packed_rows(np.arange(len(rows)), rows))
    scores = screen.scores(tiles, program)
    ratios = (steps.gains_of(rows[:-2]) / bars[:, None]).max(axis=0)
    assert (scores[: len(ratios)][ratios >= 1 - 1e-12] >= 1).all()
    kept = ids_of(screen.above(tiles, program, 0.999)[1])  # it may stop early, but not for these rows
    np.testing.assert_array_equal(kept, np.flatnonzero(scores > 0.999))
    assert not scores[len(ratios) :].any()
    if kernel_path != "numpy" or not rule.startswith("sopt"):  # NumPy has only a loose bound on its product
        assert (scores[: len(ratios)][ratios < 0.97] < 1).all()
