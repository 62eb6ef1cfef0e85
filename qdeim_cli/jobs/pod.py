from dataclasses import dataclass, field, replace
from typing import Annotated, Any

from ..decomposition.plan import SHORT_SIDE
from ..decomposition.pod import METHODS
from ..decomposition.routes import Request
from ..decomposition.truncation import Truncation
from ..engine.matrix import Array
from ..errors import UsageError, require_choice
from ..fields.inputs import Source
from ..fields.snapshots import Reading
from ..formats.arrays.memory import Contents
from ..model.fitting import FittedModel, fit_model
from ..option import Option
from ..preprocessing.offset import CYCLES
from ..preprocessing.standardizing import STANDARDS
from ..results.result import as_xarray
from . import options
from .job import job
from .options import Output, Sources
from .pod_filling import FilledOutput, FillReport
from .pod_inputs import PodSources, Preprocessing, open_training
from .pod_outputs import Returned, allow_replacing, require_writable, reserve_targets, write_model
from .session import Session
from .unused import warn_of_unused

_MEANS = "Means and weights"


@dataclass(frozen=True)
class PodResult:
    rows: int
    snapshots: int
    masked_rows: int
    rank: int
    singular_values: Array
    energy: float
    passes: int
    method: str
    residual: float | None
    """||X - U U* X||_F / ||X||_F as measured, for the randomized method."""
    variables: list[str]
    dropped: int
    """The snapshots that were left out for their gaps."""
    discarded: float
    """The root of the sum of all squared singular values cut so far."""
    basis: Array | None = field(repr=False)
    """n x rank, unless it went to `output`."""
    mean: Array | None = field(repr=False)
    """Of length n if the snapshots were centred, or n x phases with `cycle`, unless it went to `save_mean`."""
    coefficients: Array | None = field(repr=False)
    """U* W (X - mean), rank x N, if the basis is returned and no model was among the inputs."""
    model: Contents | str | None = field(repr=False)
    """What a .nc output holds, or its path."""
    route: str = "whole"
    """How the modes were found: whole, gram-single, gram-double, lanczos-single, lanczos-double or randomized."""
    filled: int = 0
    """The missing values that `gaps="fill"` estimated."""
    fill_rmse: float | None = None
    """Its error on given values that were hidden in the shape of the gaps. None with several variables."""
    fill_errors: dict[str, float | None] | None = None
    """The same for each variable."""
    suggested_cycle: str | None = None
    """month or hour, if `cycle` was not given and those means explain over half of the variance."""
    cycle_share: float | None = None
    """The share of the variance that they explain within the kept modes."""

    def as_source(self) -> Contents | str:
        if self.model is None:
            raise UsageError("this result's basis went to a file that is not a model; pass that file")
        return self.model

    def to_xarray(self) -> Any:
        """The model as an `xarray.Dataset`."""
        return as_xarray(self.model)


@job
def pod(
    run: Session,
    snapshots: Annotated[
        Sources,
        Option("SNAPSHOTS...", "The n x N snapshots X: files, quoted patterns or a group of steps, joined as columns."),
    ],
    rank: Annotated[int | None, Option("-r --rank M", "Keep M modes.")] = None,
    *,
    output: Annotated[
        Output,
        Option("-o --output BASIS", "Write a model (.nc) or the bare n x m basis. Default in a shell: stdout."),
    ] = None,
    energy: Annotated[
        float | None, Option("--energy E", "Keep the fewest modes that hold this fraction of sum sigma^2.")
    ] = None,
    rtol: Annotated[
        float | None, Option("--rtol T", "Keep sigma > T sigma_1. With no limit given, T is max(n, N) eps.")
    ] = None,
    center: Annotated[bool, Option("--center", "Subtract the mean snapshot.")] = False,
    cycle: Annotated[
        str | None,
        Option("--cycle UNIT", "Subtract a mean for each calendar month, or each hour: month or hour.", heading=_MEANS),
    ] = None,
    save_mean: Annotated[
        Output, Option("--save-mean FILE", "Centre, and write the mean, of length n.", heading=_MEANS)
    ] = None,
    singular_values: Annotated[
        Output, Option("--singular-values FILE", "Write all singular values; a randomized POD has only the kept ones.")
    ] = None,
    weights: Annotated[
        Source | None,
        Option("--weights FILE", "W, for U*WU = I: a weight per row or site, area, or a sparse mass matrix."),
    ] = None,
    standardize: Annotated[
        str | None,
        Option(
            "--standardize BY", "Scale the weights so that each variable, or each row, counts alike.", heading=_MEANS
        ),
    ] = None,
    save_weights: Annotated[
        Output, Option("--save-weights FILE", "Write the n weights that were used.", heading=_MEANS)
    ] = None,
    mean: Annotated[
        Source | None, Option("--mean FILE", "Subtract this offset, such as an initial state.", heading=_MEANS)
    ] = None,
    coefficients: Annotated[
        Output, Option("--coefficients FILE", "Write the m x N coefficients U*W (X - mean).")
    ] = None,
    method: Annotated[str, Option("-m --method NAME", "exact, or randomized, which needs a rank.")] = "exact",
    seed: Annotated[int, Option("--seed N", "The seed of the randomized method.")] = 0,
    update: Annotated[
        Source | None, Option("--update MODEL", "Add the snapshots to this model, without needing its old ones.")
    ] = None,
    nonzeros: Annotated[
        bool, Option("--nonzeros", "Take each sparse matrix as one snapshot of its entries (matrix DEIM).")
    ] = False,
    coordinates: Annotated[
        Source | None, Option("--coordinates FILE", "The sites' positions for the model: name, lat, lon or x, y, z.")
    ] = None,
    filled: Annotated[
        Output, Option("--filled FILE", "With --gaps fill: write the snapshots with their gaps filled.")
    ] = None,
    dtype: options.Dtype = "double",
    plot: options.Plot = None,
    reading: Reading,
) -> PodResult:
    """The POD basis of snapshots: their leading left singular vectors. Of several limits, the lowest rank counts.

    Returns
    -------
    PodResult
        With the n x m `basis`, its `singular_values`, and the `mean` if the snapshots were centred.
        It serves as a model wherever a basis is taken, and `to_xarray` gives it with its coordinates.

    Examples
    --------
    >>> import numpy as np, qdeim_cli as qdeim
    >>> snapshots = np.exp(-np.outer(np.linspace(0, 1, 200), np.linspace(1, 9, 30)))
    >>> qdeim.pod(snapshots, rank=4).basis.shape
    (200, 4)
    """
    request = Request(Truncation(rank, energy, rtol), method, seed, whole_spectrum=singular_values is not None)
    preprocessing = Preprocessing(center or save_mean is not None, mean, weights, standardize, cycle)
    _check_options(request, preprocessing)
    if save_weights is not None and weights is None and not standardize and update is None:
        raise UsageError("--save-weights needs --weights or --standardize")
    if filled is not None and reading.gaps != "fill":
        raise UsageError("--filled needs --gaps fill")
    if seed and method != "randomized":
        warn_of_unused(run, ["--seed"], "without --method randomized")
    in_single = options.wants_single(dtype)
    targets = reserve_targets(run, output, save_mean, save_weights, coefficients)
    preprocessing = preprocessing._replace(filled=FilledOutput(run.outputs.record(filled, "filled"), in_single))
    sigma_target = run.outputs.array(singular_values, "singular_values", text_by_default=True)
    save_plot = run.plot(plot)
    allow_replacing(run, targets, update)

    training, filling = open_training(run, PodSources(snapshots, update, nonzeros, reading, coordinates), preprocessing)
    name = training.anomalies.name
    require_writable(targets, training)
    if save_plot and min(training.anomalies.shape) <= SHORT_SIDE:  # then drawing them all costs little
        request = replace(request, whole_spectrum=True)

    makes_model = targets.model_path is not None or (targets.basis is None and run.host.wants_arrays)
    fitted = fit_model(run.engine, training, replace(request, measures_rows=makes_model))
    found = fitted.pod
    run.warn(name, *found.warnings)
    if sigma_target and method == "randomized":
        run.host.warn(f"--method randomized finds only the {found.rank} kept singular values; exact writes all")

    canvas = None
    if save_plot:
        from ..plots import pictures

        canvas = pictures.make_mode_canvas(training.layout, found.rank)
    returned = write_model(run, fitted, targets, in_single, canvas)
    if sigma_target:
        sigma_target.save(found.singular_values)
    if save_plot:
        save_plot(pictures.plot_pod(run.files, name, found.singular_values, found.rank, found.energy, canvas))
    return _report(fitted, returned, method, filling)


def _check_options(request: Request, preprocessing: Preprocessing) -> None:
    require_choice("--method", request.method, METHODS)
    require_choice("--standardize", preprocessing.standardize or "row", STANDARDS)
    if request.method == "randomized" and (request.truncation.rank is None or request.seed < 0):
        raise UsageError("--method randomized needs --rank, and a --seed that is not negative")
    if preprocessing.cycle is not None:
        require_choice("--cycle", preprocessing.cycle, CYCLES)
        if preprocessing.mean is not None:
            raise UsageError("--cycle finds its own means, so it cannot go with --mean")
    if preprocessing.center and preprocessing.mean is not None:
        raise UsageError("--mean subtracts a given offset in place of centring; drop --center or --save-mean")


def _report(fitted: FittedModel, returned: Returned, method: str, filling: FillReport) -> PodResult:
    training = fitted.training
    found = fitted.pod
    return PodResult(
        rows=training.layout.rows,
        snapshots=training.count,
        masked_rows=found.masked_rows,
        rank=found.rank,
        singular_values=found.singular_values,
        energy=found.energy,
        passes=fitted.engine.passes,
        method=method,
        residual=returned.residual,
        variables=[variable.name for variable in training.layout.variables],
        dropped=training.dropped,
        discarded=fitted.discarded,
        basis=returned.basis,
        mean=returned.mean,
        coefficients=returned.coefficients,
        model=returned.model,
        route=found.route.name,
        suggested_cycle=returned.hint.unit,
        cycle_share=returned.hint.share,
        filled=filling.values,
        fill_rmse=filling.rmse,
        fill_errors=filling.errors,
    )
