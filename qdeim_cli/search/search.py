"""Propose, then verify: a rule's exact sequence of picks from few reads.

The rule runs on a working set of promising rows. One sweep of the packed copy then checks all its steps against all
rows, settles those up to the first that another row wins, and collects a better working set.
"""

import math
from functools import cached_property
from itertools import islice

import numpy as np

from ..engine.matrix import Array, Matrix
from ..engine.rows import Rows, among
from ..errors import QdeimError
from ..linalg.dense import row_squares
from . import programs
from .contenders import Contenders, contenders, winners
from .rounds import FactoredRows, Picks, picks_from
from .rule import Gain, ReducingRule, Rule
from .screens import ids_of
from .steps import Steps
from .survey import Judge, Score, Survey
from .walk import PackedPool, Pool, walk

_SMALL_BYTES = 12 << 20  # up to here, a rule runs faster on all rows than by proposals
_SHORTEST_PROPOSAL = 24


class Search:
    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._pool: Pool | None = None

    @cached_property
    def _is_small(self) -> bool:
        return self._survey.holds_all and self._survey.sample.values.nbytes <= _SMALL_BYTES

    def working_set(self) -> Pool:
        """At first, the longest rows and the sample."""
        if self._pool is None:
            self._pool = Pool(self._survey.sample) if self._is_small else self._longest_rows(sure=False)
        return self._pool

    def _longest_rows(self, sure: bool) -> Pool:
        survey = self._survey
        swept = survey.packed_sweep("Longest rows", programs.squared_norms(survey.screen), survey.list_size, sure=sure)
        assert swept
        return self._packed_pool(swept[0])

    def _packed_pool(self, *parts: Array) -> Pool:
        survey = self._survey
        rows = np.concatenate([*parts, survey.packed_sample])
        rows = rows[np.unique(ids_of(rows), return_index=True)[1]]
        return PackedPool(survey.screen, rows, survey.fetch, survey.matrix.dtype.kind == "c")

    def extend(self, chosen: Rows, rule: Rule, count: int) -> Rows:
        """Return `chosen`, followed by the next `count` picks of a rule that already knows of it."""
        survey = self._survey
        if count and isinstance(rule, ReducingRule) and survey.suits_remainders:
            picks = self._fetch_picks(picks_from(survey.remainders(), rule, chosen.ids, count))
        else:
            picks = self._screened_picks(chosen, rule, count)
        if len(picks) < count:
            raise too_few_rows(survey.matrix, len(chosen) + count, len(chosen) + len(picks))
        return chosen + picks if len(chosen) else picks

    def _fetch_picks(self, picks: Picks) -> Rows:
        rows = self._survey.fetch(picks.ids)
        return rows if picks.lower is None else FactoredRows(rows.ids, rows.values, picks.lower)

    def _screened_picks(self, chosen: Rows, rule: Rule, count: int) -> Rows:
        """Return up to `count` picks, from rounds on the packed copy."""
        picks, progress = chosen[:0], [0]
        while len(picks) < count:
            taken = np.concatenate([chosen.ids, picks.ids])
            settled, steps = self.propose(rule, taken, self._proposal_length(rule, count - len(picks), progress))
            if not (len(settled) or self._is_small):  # the working set is used up
                self._pool = self._longest_rows(sure=True)
                settled, steps = self.propose(rule, taken, 1)
            if not len(settled):
                break
            if not self._is_small:
                settled = self._settle(steps, rule.floor, settled, taken)
            progress.append(len(settled))
            picks += settled
            if len(picks) < count:
                rule = rule.after_all(settled.values)
        return picks

    def _proposal_length(self, rule: Rule, missing: int, progress: list[int]) -> int:
        """Choose how many steps to propose. `progress` is how many each round has settled."""
        if self._is_small:
            return missing
        survey = self._survey
        longest = max(math.isqrt(survey.engine.memory // 256), survey.matrix.shape[1])  # its gains are a square
        if isinstance(rule, ReducingRule) and rule.gain().summed:  # sums cost alike for any length
            return min(missing, longest)
        # Where proposals fail early, long ones are wasted work.
        # Two rounds count, since the first step that no sweep has prepared for tends to fail.
        return min(missing, longest, max(_SHORTEST_PROPOSAL, 2 * max(progress[-2:])))

    def sketch(self, rule: ReducingRule, taken: Array, count: int) -> Rows:
        """Return up to `count` picks from promising rows alone. They need not be the rule's picks from all rows."""
        survey = self._survey
        if not survey.suits_remainders:
            return self.propose(rule, taken, count)[0]
        ids, copy = survey.promising_remainders()
        picks = picks_from(copy, rule, np.flatnonzero(among(ids, taken)), count)
        return self._fetch_picks(Picks(ids[picks.ids], picks.lower))

    def propose(self, rule: Rule, taken: Array, count: int) -> tuple[Rows, Steps]:
        """Up to `count` picks from the working set, and the gains at their steps."""
        matrix, steps, ids, rows = self._survey.matrix, Steps(), [], []
        directions = 0
        for pick in islice(walk(rule, self.working_set(), taken), count):
            ids.append(pick.id)
            rows.append(pick.row)
            if not self._is_small:
                steps.append(pick.gain)
                directions += 0 if pick.gain.summed else len(pick.gain.directions) - 1
                directions += 0 if pick.gain.slopes is None else matrix.shape[1] // 10
                if directions > 3 * matrix.shape[1]:  # verifying costs in proportion
                    break
        return Rows(np.array(ids, np.int64), np.array(rows, matrix.dtype).reshape(-1, matrix.shape[1])), steps

    def _settle(self, steps: Steps, floor: float, proposal: Rows, taken: Array) -> Rows:
        """The proposal up to the first step that another row wins, then that row. Renews the working set."""
        survey = self._survey
        bars = np.maximum(steps.of(proposal.values).diagonal(), floor)[:, None]
        all_tie = bars.min() <= floor

        def score(ids: Array, values: Array) -> Array:
            gains = steps.of(values)
            if all_tie or steps.gains[0].base:  # even a zero row would score
                gains = np.maximum(gains, floor) * values.any(axis=1)
            gains /= bars
            return gains

        def judge(ids: Array, scores: Array) -> Contenders:
            scores[:, among(ids, taken)] = -1
            for place in np.flatnonzero(among(ids, proposal.ids)):
                scores[np.argmax(proposal.ids == ids[place]) + 1 :, place] = -1
            return contenders(scores, ids)

        is_tied, self._pool = all_tie or self.working_set().is_crowded, None
        packed = (
            None
            if is_tied
            else self._screened("Verifying", steps, bars[:, 0], proposal, survey.list_size, score, judge)
        )
        if packed:
            found = packed[1]
        else:  # each step reads a plain working set in full, so it is smaller
            listed, found = survey.exact_sweep("Verifying", score, survey.list_size // 3, len(steps.directions), judge)
        best = winners(found, proposal.ids)
        beaten = np.flatnonzero(best != proposal.ids)
        rivals = survey.fetch(best[beaten])
        known = proposal + rivals
        if packed:
            self._pool = self._packed_pool(packed[0], survey.screen.packed_rows(known.ids, known.values))
        else:
            self._pool = Pool((listed + survey.sample[::3] + known).distinct())
        return proposal[: beaten[0]] + rivals[:1] if len(beaten) else proposal

    def _screened(
        self, label: str, steps: Steps, bars: Array, typical: Rows, count: int, score: Score, judge: Judge
    ) -> tuple[Array, Contenders | None] | None:
        """A sweep of the packed copy, unless its precision would rule out too few rows."""
        survey = self._survey
        program = programs.testing(survey.screen, steps, bars, row_squares(typical.values), survey.peak)
        return survey.packed_sweep(label, program, count, (score, judge)) if program else None

    def largest_entries(self, directions: Array, own: Rows, count: int, evenly: int, certain: float = 100) -> Rows:
        """About the `count` rows with the largest entries in the basis times `directions.T`, and `evenly` spread ones.

        `own` has a typical row for each direction. A column's largest entry is found if its square reaches `certain`.
        """
        survey, label, width = self._survey, "Largest entries of M", len(directions)
        steps = Steps(*(Gain(direction[None]) for direction in directions))

        def score(ids: Array, values: Array) -> Array:
            return steps.of(values) / certain

        if survey.holds_all:
            return survey.best_rows(label, score, count, width)
        spread, bars = survey.sample[:: max(1, len(survey.sample) // evenly)], np.full(width, certain)
        count = min(count, survey.list_size)
        if packed := self._screened(label, steps, bars, own, count, score, lambda ids, scores: contenders(scores, ids)):
            largest = winners(packed[1], np.full(width, -1))
            return survey.fetch(np.union1d(ids_of(packed[0]), largest[largest >= 0])) + spread
        return survey.best_rows(label, score, count, width) + spread


def too_few_rows(basis: Matrix, wanted: int, usable: int) -> QdeimError:
    return QdeimError(
        f"{basis.name}: {wanted} points were asked for, but only {usable} rows are neither zero, masked nor excluded"
    )
