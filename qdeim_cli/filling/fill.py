"""Fills a record's gaps: a low-rank fit, corrected by neighbours in space and time as far as hidden values bear out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array, Matrix
from ..engine.staging import Sink, stage_for_many_sweeps
from ..engine.store import Store
from ..engine.sweep import Engine, concatenate
from ..errors import QdeimError
from ..linalg.dense import uniform_hash
from ..linalg.inner_product import InnerProduct
from ..preprocessing.offset import OffsetRows
from .calibration import Calibration, calibrate
from .evidence import Evidence, Sources, choose_witnesses
from .factors import Factors, fit_factors, start_factors
from .record import Record, RecordRows, open_record
from .spreading import FindNeighbours, spread_residuals

_FEWEST_MODES = 30  # unless the budget or the record is too small
_MOST_MODES = 60
_AFFORDABLE_WORK = 1.5e8  # rows and snapshots, times modes cubed; a smaller record gets more modes
_SCORE_COPIES = 16  # of an N x r x r array: a round's own, and the sums on their way from the threads
_MOST_JUDGED = 100_000  # hidden values
_EVIDENCE_COPIES = 4  # of a row, in units of a block's six copies


class FillSinks(NamedTuple):
    """Where the n x N results go, besides the filled matrix that is returned."""

    values: Sink | None = None
    deviations: Sink | None = None


@dataclass(frozen=True)
class Filling:
    snapshots: Matrix  # n x N; masked rows are still NaN
    is_empty: Array  # for each snapshot, whether it had no value at all
    count: int  # of the values that were filled in the other snapshots
    errors: list[float | None]  # for each variable, the root-mean-square error on hidden values, if it had any


def fill_gaps(
    engine: Engine,
    snapshots: Matrix,
    starts: Sequence[int],
    inner: InnerProduct,
    find_neighbours: FindNeighbours,
    sinks: FillSinks,
) -> Filling:
    """Estimate every missing value of the n x N snapshots, except in rows that have no value at all.

    `starts` has each variable's first row, and then n.
    """
    if snapshots.dtype.kind == "c":
        raise QdeimError(f"{snapshots.name}: --gaps fill takes real values only; use --gaps drop")
    record = open_record(engine, stage_for_many_sweeps(engine, snapshots), starts, inner)
    census = record.census
    if census.is_empty.all():
        raise QdeimError(f"{snapshots.name}: the snapshots are all missing, so there is nothing to fill them from")
    no_errors: list[float | None] = [None] * len(record.units)
    writes_empty_snapshots = census.is_empty.any() and sinks.values is not None
    if not census.gaps and not writes_empty_snapshots:
        _copy_unchanged(record, sinks)
        return Filling(record.snapshots, census.is_empty, 0, no_errors)

    trial = record.with_hidden_values()
    factors = fit_factors(trial, start_factors(trial, _count_modes(record)), least_rounds=8, label="Filling: trial")
    calibration, errors = _judge(trial, _open_sources(trial, factors, find_neighbours))
    factors = fit_factors(record, factors, least_rounds=2, label="Filling")
    filled = _write_filled(record, _open_sources(record, factors, find_neighbours), calibration, sinks)
    return Filling(filled, census.is_empty, census.gaps, errors)


def _count_modes(record: Record) -> int:
    """Cap the rank by the work, the budget and the record's size."""
    rows = int(record.census.rows.sum())
    count = record.snapshots.shape[1]
    by_work = np.clip((_AFFORDABLE_WORK / (rows + count)) ** (1 / 3), _FEWEST_MODES, _MOST_MODES)
    bytes_for_each_pair = _SCORE_COPIES * 8 * count // 2
    record.engine.require(bytes_for_each_pair * 3**2, f"{record.snapshots.name}: filling {count} snapshots")
    by_memory = math.isqrt(record.engine.memory // bytes_for_each_pair) - 1
    return int(max(1, min(by_work, by_memory, rows - 1, count - 2)))


def _open_sources(record: Record, factors: Factors, find_neighbours: FindNeighbours) -> Sources:
    return Sources(factors, spread_residuals(record, factors, find_neighbours), choose_witnesses(record))


def _row_bytes(record: Record, sources: Sources) -> int:
    return max(sources.factors.row_bytes, _EVIDENCE_COPIES * record.snapshots.row_bytes)


class _Judgement(NamedTuple):
    calibration: Calibration
    errors: list[float | None]


def _judge(trial: Record, sources: Sources) -> _Judgement:
    """Calibrate the estimate on a sample of the hidden values, and measure its errors there."""
    count = trial.snapshots.shape[1]
    most = min(_MOST_JUDGED, trial.engine.memory // 2000)
    share = most / max(trial.census.gaps / 4, 1)  # about that many are hidden, where they are many

    def visit(rows: RecordRows) -> tuple[Array, ...]:
        judged = rows.hidden & rows.given.any(axis=1, keepdims=True)
        places = np.flatnonzero(judged)
        judged.flat[places[uniform_hash(places + rows.block.start * count) > share]] = False
        truth = (OffsetRows(rows.means).remove(rows.block.values) / rows.units)[judged]
        variables = trial.variables_of(rows.block.start + np.nonzero(judged)[0])
        return truth, variables, *sources.weigh(rows, judged)

    truth, variables, *parts = trial.sweep("Filling: judging", visit, concatenate, _row_bytes(trial, sources))
    evidence = Evidence(*parts)
    calibration = calibrate(evidence, truth)
    squares = (truth - calibration.estimate(evidence)) ** 2
    errors: list[float | None] = []
    for variable, unit in enumerate(trial.units):
        own = squares[variables == variable]
        errors.append(float(unit * np.sqrt(own.mean())) if own.size else None)
    return _Judgement(calibration, errors)


def _write_filled(record: Record, sources: Sources, calibration: Calibration, sinks: FillSinks) -> Matrix:
    snapshots = record.snapshots
    store = Store(record.engine, snapshots, snapshots.shape[1], snapshots.dtype)
    store.precision = snapshots.precision

    def visit(rows: RecordRows) -> int:
        gaps = ~rows.given & rows.given.any(axis=1, keepdims=True)
        evidence = sources.weigh(rows, gaps)
        estimates = np.zeros(gaps.shape)
        estimates[gaps] = calibration.estimate(evidence)
        estimates *= rows.units
        OffsetRows(rows.means).restore(estimates)
        values = np.where(gaps, estimates, rows.block.values)
        store.write(rows.block.start, values)
        if sinks.values:
            sinks.values.write(rows.block.start, values)
        if sinks.deviations:
            deviations = np.where(np.isnan(values), np.nan, 0)
            deviations[gaps] = np.sqrt(calibration.variance(evidence))
            sinks.deviations.write(rows.block.start, deviations * rows.units)
        return 0

    record.sweep("Filling: writing", visit, row_bytes=_row_bytes(record, sources))
    return store


def _copy_unchanged(record: Record, sinks: FillSinks) -> None:
    """Write snapshots that have no gaps."""

    def visit(rows: RecordRows) -> int:
        if sinks.values:
            sinks.values.write(rows.block.start, rows.block.values)
        if sinks.deviations:
            sinks.deviations.write(rows.block.start, np.where(rows.given, 0, np.nan))
        return 0

    if sinks.values or sinks.deviations:
        record.sweep("Writing", visit)
