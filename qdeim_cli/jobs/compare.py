import math
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Annotated

import numpy as np

from ..approximation.fit import fit
from ..approximation.interpolation import Interpolant
from ..engine.matrix import Matrix
from ..engine.orders import ByRows
from ..engine.views import leading_columns, weighted
from ..errors import QdeimError, UsageError, require_choice
from ..fields.noise import read_noise
from ..fields.snapshots import Reading
from ..linalg.geometry import Geometry, measure
from ..model.model import Model
from ..option import Option
from ..selection.methods import METHODS, choose
from ..selection.problem import Settings
from . import options
from .job import job
from .limits import Limits
from .network import Sensing
from .options import Output
from .sampled import fitting_of, open_trial, solve, values_at
from .session import Session

_MOST_RANKS = 20_000


@dataclass(frozen=True)
class Comparison:
    method: str
    rank: int
    points: int
    constant: float | None
    seconds: float
    passes: int
    relative_error: float | None = None
    best_relative_error: float | None = None
    anomaly_error: float | None = None
    expected_error: float | None = None


@dataclass(frozen=True)
class CompareResult:
    rows: int
    results: list[Comparison]


def parse_ranks(text: str) -> list[int]:
    """Parse `5,10`, `1:20` (inclusive) or `10:50:10`."""
    ranks: list[int] = []
    try:
        for part in text.split(","):
            ranks += _parse_range(part)
    except ValueError:
        raise UsageError(f"--ranks cannot be '{text}'; write positive ranks as 5,10,30 or 1:20") from None
    return list(dict.fromkeys(ranks))


def _parse_range(text: str) -> range:
    """Parse one item of the list, whose end is included. A step of zero is refused by `range`."""
    numbers = [int(word) for word in text.split(":")]
    if len(numbers) > 3:
        raise ValueError(text)
    last = numbers[1] if len(numbers) > 1 else numbers[0]
    step = numbers[2] if len(numbers) > 2 else 1
    ranks = range(numbers[0], last + 1, step)
    if not 0 < len(ranks) <= _MOST_RANKS or min(ranks) < 1:
        raise ValueError(text)
    return ranks


@job
def compare(
    run: Session,
    basis: options.Basis,
    snapshots: options.TrialSnapshots = None,
    *,
    methods: Annotated[
        str | Sequence[str], Option("-m --methods A,B", f"Any of {', '.join(METHODS)}.")
    ] = "deim,qdeim,qdeimr",
    ranks: Annotated[
        str | Sequence[int] | None,
        Option("--ranks LIST", "Such as 5,10,30 or 1:20, inclusive. Default: the basis's rank."),
    ] = None,
    output: Annotated[Output, Option("-o --output TABLE", "Write the table as .csv or .tsv.")] = None,
    plot: options.Plot = None,
    rank: options.Rank = None,
    weights: options.Weights = None,
    mean: options.Mean = None,
    one_based: options.OneBased = False,
    limits: Limits,
    sensing: Sensing,
    settings: Settings,
    reading: Reading,
) -> CompareResult:
    """The constant and the time of several selection methods at several ranks, and their errors on snapshots.

    Returns
    -------
    CompareResult
        Its `results` hold one line for each rank and method.

    Examples
    --------
    >>> import numpy as np, qdeim_cli as qdeim
    >>> snapshots = np.exp(-np.outer(np.linspace(0, 1, 200), np.linspace(1, 9, 30)))
    >>> basis = qdeim.pod(snapshots, 4).basis
    >>> [line.rank for line in qdeim.compare(basis, snapshots, methods=["qdeim"], ranks=[2, 4]).results]
    [2, 4]
    """
    methods = list(dict.fromkeys(map(str.strip, methods.split(",") if isinstance(methods, str) else methods)))
    if ranks is not None:
        ranks = parse_ranks(ranks if isinstance(ranks, str) else ",".join(map(str, np.atleast_1d(ranks))))
    for method in methods:
        require_choice("--methods", method, METHODS)
    save_table = run.table(output)
    save_plot = run.plot(plot)
    weighing = [METHODS[method].weighs_modes for method in methods]
    if sensing.constrains and not all(weighing):
        raise UsageError("--min-distance, --costs and --by-site go with --methods minerror alone")
    if ranks and rank is not None and max(ranks) > rank and not all(weighing):
        raise UsageError(f"--ranks goes up to {max(ranks)}, past --rank {rank}")
    given = {"weights": weights} | ({} if snapshots is None else {"mean": mean})
    model, data = open_trial(
        run, basis, max(ranks) if ranks and not any(weighing) else rank, snapshots, reading, **given
    )
    modes, rows = model.basis, model.layout.rows
    if ranks and max(ranks) > modes.shape[1] and not all(weighing):
        raise QdeimError(f"{modes.name}: --ranks goes up to {max(ranks)}, but the basis has {modes.shape[1]} columns")
    constraints, noise = limits.read(run, model, one_based), read_noise(run.files, sensing.noise, model.layout)
    network = sensing.read(run, model) if any(weighing) else None
    geometry = measure(run.engine, weighted(modes, model.weights))
    run.warn(modes.name, geometry.warning(weighted=model.weights is not None))
    judge = None if data is None else _Judge(run, model, geometry, data, noise)

    results = []
    for rank in ranks or [modes.shape[1]]:
        for method, weighs in zip(methods, weighing, strict=True):
            start, passes = time.perf_counter(), run.engine.passes
            used = modes if weighs else leading_columns(modes, rank)
            own = (
                replace(constraints, network=network, points=rank if ranks else limits.points)
                if weighs
                else constraints
            )
            outcome = choose(run.engine, used, method, own, settings)
            cost = time.perf_counter() - start, run.engine.passes - passes
            # Q-DEIMr assumes an orthonormal basis, but here the true geometry is known.
            interpolant = replace(outcome.interpolant, geometry=geometry.leading(used.shape[1]))
            count = len(interpolant.indices)
            line = Comparison(method, rank, count, interpolant.constant if count >= used.shape[1] else None, *cost)
            errors = judge.errors(replace(model, basis=used), interpolant, rank) if judge else {}
            results.append(replace(line, expected_error=outcome.expected_error, **errors))  # type: ignore[arg-type]
    if save_table:
        lines = list(map(asdict, results))
        used_keys = [key for key in lines[0] if any(line[key] is not None for line in lines)]
        save_table([{key: line[key] for key in used_keys} for line in lines])
    if save_plot:
        from ..plots import figures as plots

        save_plot(plots.comparison(modes.name, [asdict(result) for result in results]))
    return CompareResult(rows, results)


class _Judge:
    """Errors on the snapshots. After one fit, each selection costs only its own rows."""

    def __init__(self, run: Session, model: Model, geometry: Geometry, data: Matrix, noise: Matrix | None) -> None:
        order = ByRows(run.engine, data.shape[1])  # each selection reads its rows from the copy that this order makes
        self._run = run
        self._data = order.prepare(data)
        self._noise = noise
        self._guess = np.zeros((model.basis.shape[1], data.shape[1]))
        self._best = fit(order, fitting_of(model, geometry, self._data), self._guess)

    def errors(self, model: Model, interpolant: Interpolant, rank: int) -> dict[str, float | None]:
        best, readings = self._best, values_at(self._run, self._data, interpolant.indices)
        coefficients = solve(self._run, model, interpolant, readings, self._noise).coefficients
        error = best.relative(best.errors(coefficients)) if np.isfinite(coefficients).all() else math.inf
        anomaly = best.relative(best.errors(self._guess)) if model.mean else 0
        return {
            "relative_error": error,
            "best_relative_error": best.relative(best.best_errors(rank)),
            "anomaly_error": error / anomaly if anomaly else None,
        }
