import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Annotated, Any

import numpy as np

from ..engine.matrix import Matrix
from ..engine.sweep import Engine
from ..engine.views import leading_columns
from ..errors import QdeimError, UsageError, require_choice
from ..fields.noise import read_noise
from ..fields.snapshots import Reading
from ..linalg.geometry import Geometry
from ..model.evaluation import SampledModel
from ..model.model import Model
from ..model.scoring import Scorer
from ..model.stored import with_mean, with_weights
from ..model.validation import Validated, find_obstacle, open_validation
from ..option import Option
from ..selection.methods import METHODS, choose
from ..selection.problem import Constraints, Network, Settings
from . import options
from .job import job
from .limits import Limits
from .model_inputs import check_basis, open_with_snapshots
from .network import Sensing
from .options import Output
from .session import Session
from .unused import given_flags, warn_of_unused, warn_of_unused_draws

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
    validated_error: float | None = None
    validated_rmse: float | None = None
    best_anomaly_error: float | None = None
    """What `anomaly_error` would be for the orthogonal projection. None with gaps, as `best_relative_error` is."""
    rmse: float | None = None
    baseline_rmse: float | None = None
    """The `rmse` of the model's mean, with no sensor."""


@dataclass(frozen=True)
class CompareResult:
    rows: int
    results: list[Comparison]
    why_not_validated: str | None = None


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
    names = _parse_methods(methods)
    sizes = _parse_rank_option(ranks)
    save_table = run.table(output)
    save_plot = run.plot(plot)
    # A method that weighs the modes uses them all, and takes each rank as its number of points.
    any_weighs = any(METHODS[name].weighs_modes for name in names)
    all_weigh = all(METHODS[name].weighs_modes for name in names)
    most_modes = 0 if all_weigh else max(sizes, default=0)
    if sensing.constrains and not all_weigh:
        raise UsageError("--min-distance, --costs and --by-site go with --methods minerror alone")
    if rank is not None and most_modes > max(rank, 0):
        raise UsageError(f"--ranks goes up to {most_modes}, past --rank {rank}")
    _warn_of_unused_tuning(run, names, settings)
    _warn_of_unused_base(run, limits, one_based)
    if snapshots is None:
        reading.refuse_where()
        warn_of_unused(run, given_flags(reading, mean=mean), "without snapshots")
    if any_weighs and sizes:
        warn_of_unused(run, given_flags(points=limits.points), "on minerror, whose sensors --ranks counts")

    model, data = open_with_snapshots(run, basis, rank if any_weighs else most_modes or rank, snapshots, reading)
    if data:
        model = with_mean(run.files, model, mean)
    model = with_weights(run.files, model, weights)
    rows, modes = model.basis.shape
    if most_modes > modes:
        raise QdeimError(f"{model.basis.name}: --ranks goes up to {most_modes}, but the basis has {modes} columns")
    constraints = limits.read(run, model, one_based)
    noise = read_noise(run.files, sensing.noise, model.layout)
    if snapshots is None and not any_weighs and find_obstacle(run.engine, model):
        warn_of_unused(run, given_flags(noise=sensing.noise), "without snapshots")
    network = sensing.read(run, model) if any_weighs else None
    geometry = check_basis(run, model)
    if network and weights is not None:
        network = network._replace(norm_factor=geometry.norm_factor)
    scorer = Scorer(run.engine, model, geometry, data) if data else None

    contest = _Contest(run.engine, model, geometry, constraints, network, settings, noise, scorer)
    results = [contest.run_method(name, size) for size in sizes or [0] for name in names]
    if scorer:
        run.warn(scorer.name, scorer.warning)
    if save_table:
        save_table(_without_empty_columns(results))
    if save_plot:
        from ..plots import figures

        save_plot(figures.plot_comparison(model.basis.name, [asdict(result) for result in results]))
    return CompareResult(rows, results, Validated(obstacle=find_obstacle(run.engine, model)).excuse)


def _warn_of_unused_base(run: Session, limits: Limits, one_based: bool) -> None:
    """Warn of --one-based where no rows are read, since `compare` writes none."""
    if limits.keep is None and limits.exclude is None:
        warn_of_unused(run, given_flags(one_based=one_based), "without --keep or --exclude")


def _warn_of_unused_tuning(run: Session, methods: list[str], settings: Settings) -> None:
    """Warn of the settings that none of the methods reads. Here --max-constant is only Q-DEIMr's threshold."""
    warn_of_unused_draws(run, methods, settings)
    if "qdeimr" not in methods:
        idle = [flag for flag in given_flags(settings) if flag != "--seed"]
        warn_of_unused(run, idle, "unless qdeimr is among the --methods")


def _parse_methods(methods: str | Sequence[str]) -> list[str]:
    words = methods.split(",") if isinstance(methods, str) else methods
    names = list(dict.fromkeys(word.strip() for word in words))
    for name in names:
        require_choice("--methods", name, METHODS)
    return names


def _parse_rank_option(ranks: str | Sequence[int] | None) -> list[int]:
    if ranks is None:
        return []
    if isinstance(ranks, str):
        return parse_ranks(ranks)
    return parse_ranks(",".join(map(str, np.atleast_1d(ranks))))


def _without_empty_columns(results: list[Comparison]) -> list[dict[str, Any]]:
    lines = [asdict(result) for result in results]
    keys = [key for key in lines[0] if any(line[key] is not None for line in lines)]
    return [{key: line[key] for key in keys} for line in lines]


@dataclass(frozen=True)
class _Contest:
    """What all the selections of one comparison share."""

    engine: Engine
    model: Model
    geometry: Geometry
    constraints: Constraints
    network: Network | None
    settings: Settings
    noise: Matrix | None
    scorer: Scorer | None
    _validations: dict[int, Callable[..., Validated]] = field(default_factory=dict, init=False)

    def run_method(self, method: str, size: int) -> Comparison:
        """Select and measure once. `size` is an entry of --ranks, or 0 without that option."""
        basis = self.model.basis
        rank = size or basis.shape[1]
        constraints = self.constraints
        if METHODS[method].weighs_modes:
            constraints = replace(constraints, network=self.network, points=size or constraints.points)
        else:
            basis = leading_columns(basis, rank)

        start = time.perf_counter()
        passes_before = self.engine.passes
        outcome = choose(self.engine, basis, method, constraints, self.settings)
        seconds = time.perf_counter() - start
        passes = self.engine.passes - passes_before

        # Q-DEIMr assumes an orthonormal basis, but here the true geometry is known.
        interpolant = replace(outcome.interpolant, geometry=self.geometry.leading(basis.shape[1]))
        sampled = SampledModel(self.engine, replace(self.model, basis=basis), interpolant, self.noise)
        constant = interpolant.constant if sampled.determines_modes else None
        line = Comparison(
            method, rank, len(sampled.ids), constant, seconds, passes, expected_error=outcome.expected_error
        )
        present = None
        if self.scorer:
            scores, present = self.scorer.score(sampled, rank)
            line = replace(line, **scores._asdict())
        validated = self._open_validation(sampled.model)(sampled.ids, self.noise, present)
        return replace(line, validated_error=validated.error, validated_rmse=validated.rmse)

    def _open_validation(self, model: Model) -> Callable[..., Validated]:
        """Reuse the last validation if it had as many modes. Only one is kept, as the budget allows for one."""
        modes = model.basis.shape[1]
        if modes not in self._validations:
            self._validations.clear()
            self._validations[modes] = open_validation(self.engine, model)
        return self._validations[modes]
