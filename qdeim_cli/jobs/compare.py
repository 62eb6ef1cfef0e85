import csv
import math
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from ..engine.matrix import Matrix
from ..engine.staging import stage
from ..engine.views import leading_columns, weighted
from ..errors import UsageError, require_choice, require_positive
from ..fit import fit
from ..formats.axes import AxisChoice
from ..formats.inputs import Source
from ..formats.writers.outputs import Destination
from ..geometry import Geometry, measure
from ..interpolation import Interpolant
from ..selection.methods import METHODS
from ..selection.problem import Settings
from .choosing import choose, read_constraints, warn_unless_orthonormal
from .sampled import open_snapshots, values_at
from .session import Session, session


@dataclass(frozen=True)
class Comparison:
    method: str
    rank: int
    points: int
    constant: float
    seconds: float
    passes: int
    relative_error: float | None = None
    best_relative_error: float | None = None


@dataclass(frozen=True)
class CompareResult:
    rows: int
    results: list[Comparison]


def parse_ranks(text: str) -> list[int]:
    """`5,10`, `1:20` (inclusive) or `10:50:10`."""
    ranks: list[int] = []
    try:
        for part in text.split(","):
            first, last, step = (*map(int, part.split(":")), None, None)[:3]
            span = range(first or 0, ((first if last is None else last) or 0) + 1, step or 1)
            if not 0 < len(span) <= 20_000 or span[0] < 1 or part.count(":") > 2:
                raise ValueError(part)
            ranks += span
    except ValueError:
        raise UsageError(f"--ranks cannot be '{text}'; write positive ranks as 5,10,30 or 1:20") from None
    return list(dict.fromkeys(ranks))


def compare(
    basis: Source,
    snapshots: Sequence[Source] | None,
    *,
    methods: Sequence[str],
    ranks: Sequence[int] | None,
    rank: int | None,
    settings: Settings,
    points: int | None,
    exclude: Source | None,
    keep: Source | None,
    weights: Source | None,
    mean: Source | None,
    snapshot_axis: AxisChoice,
    variables: Sequence[str],
    one_based: bool,
    output: Destination | None,
    plot: Destination | None,
) -> CompareResult:
    with session() as run:
        for method in methods:
            require_choice("--methods", method, METHODS)
        require_positive("--points", points)
        if output is not None and Path(output).suffix.lower() not in (".csv", ".tsv", ".txt", ""):
            raise UsageError(f"{output}: the table is text; name it .csv or .tsv")
        table = None if output is None else run.outputs.file(output)
        save_plot = run.plot(plot)
        if ranks and rank is not None and max(ranks) > rank:
            raise UsageError(f"--ranks goes up to {max(ranks)}, past --rank {rank}")
        modes = run.inputs.basis(basis, max(ranks) if ranks else rank)
        rows = modes.shape[0]
        data = None if snapshots is None else open_snapshots(run, modes, snapshots, snapshot_axis, variables)
        modes = stage(run.engine, modes)
        constraints = read_constraints(run, rows, points, keep, exclude, weights, one_based)
        offset = run.inputs.mean(mean, rows)
        geometry = measure(run.engine, weighted(modes, constraints.weights))
        warn_unless_orthonormal(run, modes, geometry, constraints.weights)
        judge = None if data is None else _Judge(run, modes, geometry, data, offset, constraints.weights)

        results = []
        for rank in ranks or [modes.shape[1]]:
            for method in methods:
                start, passes = time.perf_counter(), run.engine.passes
                interpolant, _ = choose(run.engine, leading_columns(modes, rank), method, settings, constraints)
                cost = time.perf_counter() - start, run.engine.passes - passes
                # Q-DEIMr assumes an orthonormal basis, but here the true geometry is known.
                interpolant = replace(interpolant, geometry=geometry.leading(rank))
                errors = judge.errors(interpolant) if judge else ()
                results.append(Comparison(method, rank, len(interpolant.indices), interpolant.constant, *cost, *errors))
        if table:
            table.fill(lambda path: _write_table(path, results, "\t" if str(output).endswith(".tsv") else ","))
        if save_plot:
            from .. import plots

            save_plot(plots.comparison(modes.name, [asdict(result) for result in results]))
        return CompareResult(rows, results)


class _Judge:
    """Errors on the snapshots. After one fit, each selection costs only its own rows."""

    def __init__(
        self, run: Session, basis: Matrix, geometry: Geometry, data: Matrix, mean: Matrix | None, weights: Matrix | None
    ) -> None:
        self._run, self._data, self._mean = run, data, mean
        self._best = fit(run.engine, basis, geometry, data, np.zeros((basis.shape[1], data.shape[1])), mean, weights)

    def errors(self, interpolant: Interpolant) -> tuple[float, float]:
        values, offset = (values_at(self._run, matrix, interpolant.indices) for matrix in (self._data, self._mean))
        coefficients, best = interpolant.coefficients(values - offset), self._best
        error = best.relative(best.errors(coefficients)) if np.isfinite(coefficients).all() else math.inf
        return error, best.relative(best.best_errors(len(coefficients)))


def _write_table(path: Path, results: list[Comparison], separator: str) -> None:
    rows = [{key: value for key, value in asdict(result).items() if value is not None} for result in results]
    with open(path, "w", newline="") as stream:
        writer = csv.DictWriter(stream, list(rows[0]), delimiter=separator, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
