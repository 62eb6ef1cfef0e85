"""Propose, then verify: a rule's exact sequence of picks from few reads.

In each *round* the rule runs on a *working set* of promising rows, and its picks there are a *proposal*. One scan of
the packed copy then checks all those steps against all rows. It *settles* the steps up to the first that another row
wins, and collects a better working set. A basis of many modes has rounds of its own, in `rounds.py`.
"""

import math
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array, Matrix
from ..engine.rows import Rows, among
from ..errors import QdeimError
from ..linalg.dense import row_squares
from . import programs
from .contenders import Contenders, find_contenders, find_winners
from .rounds import FactoredRows, Picks, pick_from_copy
from .rule import Gain, ReducingRule, Rule
from .scans import ExactScan, PackedScan, Recheck, find_best_rows, scan_exact, scan_packed
from .screens import Program, ids_of
from .steps import Steps
from .survey import Survey
from .walk import walk
from .working_set import PackedWorkingSet, WorkingSet

_SMALL_BYTES = 12 << 20  # up to here, a rule runs faster on all rows than by proposals
_SHORTEST_PROPOSAL = 24
_MOST_EXTRA_DIRECTIONS_PER_MODE = 3  # in one proposal; verifying costs in proportion
_EXACT_THINNING = 3  # each step reads an exact working set in full, so it is this many times smaller


class ProposedPicks(NamedTuple):
    """A rule's picks from the working set, and the gains at their steps. A small basis needs no `steps`."""

    rows: Rows
    steps: Steps


class _Verification:
    """Compares rows, in double precision, with the proposed row at each step. `taken` rows were chosen earlier."""

    def __init__(self, proposal: ProposedPicks, floor: float, taken: Array) -> None:
        self._steps = proposal.steps
        self._proposed = proposal.rows.ids
        self._floor = floor
        self._taken = taken
        self.bars = np.maximum(self._steps.gains_of(proposal.rows.values).diagonal(), floor)  # the gains to beat
        self.all_rows_tie = self.bars.min() <= floor

    @np.errstate(over="ignore", invalid="ignore")  # a row may beat a bar of rounding noise by any factor
    def score(self, ids: Array, values: Array) -> Array:
        """Return the rows' gains over those of the proposed rows, steps x rows."""
        gains = self._steps.gains_of(values)
        if self.all_rows_tie or self._steps.gains[0].base:  # even a zero row would score
            gains = np.maximum(gains, self._floor) * values.any(axis=1)
        gains /= self.bars[:, None]
        return gains

    def find_contenders(self, ids: Array, scores: Array) -> Contenders:
        """Find the contenders among ascending rows. A row takes no part in the steps after the one that picked it."""
        scores[:, among(ids, self._taken)] = -1
        for place in np.flatnonzero(among(ids, self._proposed)):
            own_step = np.argmax(self._proposed == ids[place])
            scores[own_step + 1 :, place] = -1
        return find_contenders(ids, scores)


class Search:
    """Runs greedy rules on a surveyed basis. The working set carries over from one call to the next."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._working: WorkingSet | None = None

    @cached_property
    def _is_small(self) -> bool:
        """Whether the working set is every usable row, so that proposals need no check."""
        return self._survey.holds_all and self._survey.sample.values.nbytes <= _SMALL_BYTES

    def extend(self, chosen: Rows, rule: Rule, count: int) -> Rows:
        """Return `chosen`, followed by the next `count` picks of a rule that already knows of it."""
        survey = self._survey
        if count and isinstance(rule, ReducingRule) and survey.suits_remainders:
            picks = self._fetch_picks(pick_from_copy(survey.take_remainders(), rule, chosen.ids, count))
        else:
            picks = self._pick_in_rounds(chosen, rule, count)
        if len(picks) < count:
            raise too_few_rows(survey.matrix, len(chosen) + count, len(chosen) + len(picks))
        return chosen + picks if len(chosen) else picks

    def sketch(self, rule: ReducingRule, taken: Array, count: int) -> Rows:
        """Return up to `count` picks from promising rows alone. They need not be the rule's picks from all rows."""
        if not self._survey.suits_remainders:
            return self._propose(rule, taken, count).rows
        ids, copy = self._survey.copy_promising_rows()
        picks = pick_from_copy(copy, rule, np.flatnonzero(among(ids, taken)), count)
        return self._fetch_picks(Picks(ids[picks.ids], picks.lower))

    def working_set(self) -> WorkingSet:
        """Return the current working set. The first one is the longest rows and the sample."""
        if self._working is None:
            if self._is_small:
                self._working = WorkingSet(self._survey.sample)
            else:
                self._working = self._collect_longest_rows(must_fill=False)
        return self._working

    def find_largest_entries(
        self, directions: Array, typical: Rows, count: int, spread_count: int, certain: float = 100
    ) -> Rows:
        """Find about `count` rows with the largest entries in the basis times `directions.T`, and add spread ones.

        `typical` has a row for each direction. A column's largest entry is found if its square reaches `certain`.
        """
        survey = self._survey
        label = "Largest entries of M"
        width = len(directions)
        steps = Steps(*(Gain(direction[None]) for direction in directions))

        def score(ids: Array, values: Array) -> Array:
            return steps.gains_of(values) / certain

        if survey.holds_all:
            return find_best_rows(survey, label, score, count, width)

        spread = survey.sample[:: max(1, len(survey.sample) // spread_count)]
        count = min(count, survey.list_size)
        program = self._rival_test(steps, np.full(width, certain), typical)
        scan = scan_packed(survey, label, program, count, Recheck(score, find_contenders)) if program else None
        if scan is None:
            return find_best_rows(survey, label, score, count, width) + spread
        largest = find_winners(scan.contenders, np.full(width, -1))
        return survey.fetch(np.union1d(ids_of(scan.best), largest[largest >= 0])) + spread

    def _fetch_picks(self, picks: Picks) -> Rows:
        rows = self._survey.fetch(picks.ids)
        return rows if picks.lower is None else FactoredRows(rows.ids, rows.values, picks.lower)

    def _collect_longest_rows(self, must_fill: bool) -> WorkingSet:
        survey = self._survey
        program = programs.squared_norms(survey.screen)
        scan = scan_packed(survey, "Longest rows", program, survey.list_size, must_fill=must_fill)
        assert scan is not None
        return self._join_with_sample(scan.best)

    def _join_with_sample(self, *packed_rows: Array) -> WorkingSet:
        """Make a working set of these packed rows and the sample."""
        survey = self._survey
        rows = np.concatenate([*packed_rows, survey.packed_sample])
        _, distinct = np.unique(ids_of(rows), return_index=True)
        rows = rows[distinct]
        return PackedWorkingSet(survey.screen, rows, survey.fetch, is_complex=survey.matrix.dtype.kind == "c")

    def _pick_in_rounds(self, chosen: Rows, rule: Rule, count: int) -> Rows:
        """Return up to `count` picks, from rounds on the packed copy."""
        picks = chosen[:0]
        settled_counts = [0]
        while len(picks) < count:
            taken = np.concatenate([chosen.ids, picks.ids])
            length = self._proposal_length(rule, count - len(picks), settled_counts)
            settled = self._run_round(rule, taken, length)
            if not len(settled):
                break
            settled_counts.append(len(settled))
            picks += settled
            if len(picks) < count:
                rule = rule.after_all(settled.values)
        return picks

    def _run_round(self, rule: Rule, taken: Array, length: int) -> Rows:
        """Settle up to `length` picks, and at least one if any row is left."""
        proposal = self._propose(rule, taken, length)
        if self._is_small:
            return proposal.rows
        if not len(proposal.rows):  # the working set is used up
            self._working = self._collect_longest_rows(must_fill=True)
            proposal = self._propose(rule, taken, 1)
        if not len(proposal.rows):
            return proposal.rows
        return self._settle(proposal, _Verification(proposal, rule.floor, taken))

    def _proposal_length(self, rule: Rule, missing: int, settled_counts: list[int]) -> int:
        """Choose how many steps to propose, from how many each round has settled."""
        if self._is_small:
            return missing
        survey = self._survey
        longest = max(math.isqrt(survey.engine.memory // 256), survey.matrix.shape[1])  # its gains are a square
        if isinstance(rule, ReducingRule) and rule.gain().summed:  # sums cost alike for any length
            return min(missing, longest)
        # Where proposals fail early, long ones are wasted work.
        # Two rounds count, since the first step that no sweep has prepared for tends to fail.
        return min(missing, longest, max(_SHORTEST_PROPOSAL, 2 * max(settled_counts[-2:])))

    def _propose(self, rule: Rule, taken: Array, count: int) -> ProposedPicks:
        """Run the rule on the working set for up to `count` steps."""
        matrix = self._survey.matrix
        modes = matrix.shape[1]
        steps = Steps()
        ids = []
        rows = []
        extra_directions = 0
        for pick in islice(walk(rule, self.working_set(), taken), count):
            ids.append(pick.id)
            rows.append(pick.row)
            if self._is_small:
                continue
            steps.append(pick.gain)
            extra_directions += _count_extra_directions(pick.gain, modes)
            if extra_directions > _MOST_EXTRA_DIRECTIONS_PER_MODE * modes:
                break
        values = np.array(rows, matrix.dtype).reshape(-1, modes)
        return ProposedPicks(Rows(np.array(ids, np.int64), values), steps)

    def _settle(self, proposal: ProposedPicks, verification: _Verification) -> Rows:
        """Return the proposal up to the first step that another row wins, and then that row. Renew the working set."""
        survey = self._survey
        proposed = proposal.rows
        recheck = Recheck(verification.score, verification.find_contenders)
        needs_precision = verification.all_rows_tie or self.working_set().is_crowded
        self._working = None  # makes room for the next one

        scan: PackedScan | ExactScan | None = None
        if not needs_precision:
            program = self._rival_test(proposal.steps, verification.bars, proposed)
            if program:
                scan = scan_packed(survey, "Verifying", program, survey.list_size, recheck)
        if scan is None:
            count = survey.list_size // _EXACT_THINNING
            width = len(proposal.steps.directions)
            scan = scan_exact(survey, "Verifying", recheck.score, count, width, recheck.find_contenders)

        winners = find_winners(scan.contenders, proposed.ids)
        lost_steps = np.flatnonzero(winners != proposed.ids)
        rivals = survey.fetch(winners[lost_steps])
        self._working = self._next_working_set(scan.best, proposed + rivals)
        if len(lost_steps):
            return proposed[: lost_steps[0]] + rivals[:1]
        return proposed

    def _next_working_set(self, best: Rows | Array, picks: Rows) -> WorkingSet:
        """Join a scan's best rows, exact or packed, with the sample and with the rows that led at some step."""
        survey = self._survey
        if isinstance(best, Rows):
            return WorkingSet((best + survey.sample[::_EXACT_THINNING] + picks).distinct())
        return self._join_with_sample(best, survey.screen.packed_rows(picks.ids, picks.values))

    def _rival_test(self, steps: Steps, bars: Array, typical: Rows) -> Program | None:
        survey = self._survey
        return programs.rival_test(survey.screen, steps, bars, row_squares(typical.values), survey.peak)


def _count_extra_directions(gain: Gain, modes: int) -> int:
    """Count what a step costs to verify beyond one direction, in directions."""
    count = 0
    if not gain.summed:
        count += len(gain.directions) - 1
    if gain.slopes is not None:
        count += modes // 10
    return count


def too_few_rows(basis: Matrix, wanted: int, usable: int) -> QdeimError:
    """Make the error for a basis with fewer usable rows than points."""
    return QdeimError(
        f"{basis.name}: {wanted} points were asked for, but only {usable} rows are neither zero, masked nor excluded"
    )
