"""Scans: sweeps that score every row of a surveyed basis, and list the best.

Where a scan checks a proposal, a score is a row's gain over the proposed row's. A *rival* is a row that scores about 1
or more at some step.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..engine.blocks import Block, checked
from ..engine.matrix import Array, split
from ..engine.rows import Rows
from ..linalg.dense import blockwise
from .contenders import Contenders, merge_contenders
from .screens import Program, ids_of
from .shortlist import Shortlist, ranking_keys
from .survey import Survey

Score = Callable[[Array, Array], Array]  # of row numbers and their values: one per row, or steps x rows
FindContenders = Callable[[Array, Array], Contenders]  # of ascending rivals and their scores, steps x rows

_RIVAL_SCORE = 1 - 1e-9  # from here on, a row may win or tie
_HIGHEST_CUT = 0.999  # safely below the score of a rival, in single precision
_MOST_RIVALS = 0.2  # where a larger share of the rows are rivals, low precision does not pay
_RECHECKED_BYTES = 1 << 20  # at a time
_EXACT_SAMPLE_STRIDE = 4


class Recheck(NamedTuple):
    """How to compare a packed scan's rivals in double precision."""

    score: Score
    find_contenders: FindContenders


class ExactScan(NamedTuple):
    best: Rows  # best first
    contenders: Contenders | None


class PackedScan(NamedTuple):
    best: Array  # packed rows, in no order
    contenders: Contenders | None


def find_best_rows(survey: Survey, label: str, score: Score, count: int, width: int = 1) -> Rows:
    """Find up to `count` usable rows of highest positive score, best first. `score` takes `width` numbers a row."""
    if not survey.holds_all:
        return scan_exact(survey, label, score, min(count, survey.list_size), width).best
    sample = survey.sample
    scores = _highest_scores(score, sample, width)
    order = np.argsort(-ranking_keys(sample.ids, scores))[:count]
    return sample[order[scores[order] > 0]]


def scan_exact(
    survey: Survey, label: str, score: Score, count: int, width: int, find_contenders: FindContenders | None = None
) -> ExactScan:
    """Read all rows, and list the `count` of highest positive score. `score` takes `width` numbers a row."""
    matrix = survey.matrix
    sampled = _highest_scores(score, survey.sample[::_EXACT_SAMPLE_STRIDE], width)
    floor = _estimate_floor(survey, sampled, count, _EXACT_SAMPLE_STRIDE)
    shortlist = Shortlist(count, matrix.shape[1], matrix.dtype, floor)

    def visit(block: Block) -> Contenders | None:
        ids = block.ids
        by_step = np.atleast_2d(score(ids, block.values))
        scores = by_step.max(axis=0)
        if survey.excluded:
            scores[survey.excluded.contains(ids)] = 0
        shortlist.offer(ids, scores, block.values)

        rivals = np.flatnonzero(scores >= _RIVAL_SCORE)
        if find_contenders is None or not len(rivals):
            return None
        if len(rivals) < len(ids):
            by_step = by_step[:, rivals]
        return find_contenders(ids[rivals], by_step)

    extra_bytes = width * matrix.dtype.itemsize
    contenders = survey.engine.sweep(label, [matrix], visit, merge_contenders, extra_row_bytes=extra_bytes)
    return ExactScan(shortlist.best(survey.engine.team), contenders)


def scan_packed(
    survey: Survey, label: str, program: Program, count: int, recheck: Recheck | None = None, must_fill: bool = False
) -> PackedScan | None:
    """Screen the packed copy, and list the `count` rows of highest score. Only rivals are read again.

    The sample says which scores are too low to bother with, unless the list `must_fill`. If the sample shows too many
    rivals to recheck, make no sweep and return None.
    """
    screen = survey.screen
    width = len(program.directions)
    sampled = blockwise(lambda tiles: screen.scores(tiles, program), survey.sample_tiles, width // 8 + 1)
    if recheck and np.count_nonzero(sampled >= _RIVAL_SCORE) > _MOST_RIVALS * survey.sampled_count:
        return None
    floor = 0.0 if must_fill else _estimate_floor(survey, sampled, count)
    shortlist = Shortlist(count, survey.packed_sample.shape[1], np.dtype(np.int32), floor)
    batch_bytes = min(_RECHECKED_BYTES, survey.engine.memory // 64)
    batch_rows = max(1, batch_bytes // max(survey.matrix.row_bytes, 8 * width))

    def visit(tiles: Array) -> Contenders | None:
        cut = min(shortlist.floor, _HIGHEST_CUT) if recheck else shortlist.floor
        scores, rows = screen.above(tiles, program, cut)
        ids = ids_of(rows)
        shortlist.offer(ids, scores, rows)
        if recheck is None:
            return None
        return _recheck_rivals(survey, np.sort(ids[scores >= _RIVAL_SCORE]), recheck, batch_rows)

    contenders = survey.packed_copy.sweep(label, visit, merge_contenders, width)
    return PackedScan(shortlist.collect(survey.engine.team).values, contenders)


def _recheck_rivals(survey: Survey, rivals: Array, recheck: Recheck, batch_rows: int) -> Contenders | None:
    """Read these ascending rows of the basis, and find the contenders among them."""
    contenders = None
    for batch in split(slice(0, len(rivals)), batch_rows):
        ids = rivals[batch]
        values, _ = checked(survey.matrix, ids, survey.matrix.take(ids))
        contenders = merge_contenders(contenders, recheck.find_contenders(ids, recheck.score(ids, values)))
    return contenders


def _highest_scores(score: Score, rows: Rows, width: int) -> Array:
    """Return each row's highest score over the steps."""

    def highest(places: Array) -> Array:
        by_step = np.atleast_2d(score(rows.ids[places], rows.values[places]))
        return np.asarray(by_step.max(axis=0))

    return blockwise(highest, np.arange(len(rows)), width)


def _estimate_floor(survey: Survey, sampled: Array, count: int, stride: int = 1) -> float:
    """Estimate a score that a little more than `count` of all rows exceed, from every `stride`-th sampled row's."""
    place = int(1.15 * count * survey.sampled_count / stride / survey.matrix.shape[0]) + 16
    if place >= len(sampled):
        return 0.0
    return 0.9999 * float(np.partition(sampled, -place)[-place])
