import math
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

from ..decomposition.modes import ModeSinks, write_modes
from ..decomposition.plan import SHORT_SIDE
from ..decomposition.pod import METHODS, Decomposition, decompose
from ..decomposition.routes import Request
from ..decomposition.truncation import Truncation
from ..engine.matrix import Array
from ..engine.staging import Sink, copy_column
from ..errors import UsageError, require_choice
from ..fields.inputs import Source
from ..fields.snapshots import Reading
from ..fields.weights import STANDARDS
from ..formats.arrays.memory import Contents
from ..formats.output.sinks import Sinks
from ..linalg.inner_product import inner_product_of
from ..model.merging import Snapshots
from ..option import Option
from . import options
from .job import job
from .model_files import PodOutputs, allow_replacing, require_writable, reserve_targets
from .options import Output, Sources
from .pod_inputs import Terms, prepared
from .results import as_xarray
from .session import Session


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
    """Of length n if the snapshots were centred, unless it went to `save_mean`."""
    coefficients: Array | None = field(repr=False)
    """U* W (X - mean), rank x N, if the basis is returned and no model was among the inputs."""
    model: Contents | str | None = field(repr=False)
    """What a .nc output holds, or its path."""
    route: str = "whole"
    """How the modes were found: whole, gram-single, gram-double, lanczos-single, lanczos-double or randomized."""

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
    save_mean: Annotated[Output, Option("--save-mean FILE", "Centre, and write the mean, of length n.")] = None,
    singular_values: Annotated[
        Output, Option("--singular-values FILE", "Write all singular values; a randomized POD has only the kept ones.")
    ] = None,
    weights: Annotated[
        Source | None,
        Option("--weights FILE", "W, for U*WU = I: a weight per row or site, area, or a sparse mass matrix."),
    ] = None,
    standardize: Annotated[
        str | None, Option("--standardize BY", "Scale the weights so that each variable, or each row, counts alike.")
    ] = None,
    save_weights: Annotated[Output, Option("--save-weights FILE", "Write the n weights that were used.")] = None,
    mean: Annotated[Source | None, Option("--mean FILE", "Subtract this offset, such as an initial state.")] = None,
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
    truncation = Truncation(rank, energy, rtol)
    require_choice("--method", method, METHODS)
    require_choice("--standardize", standardize or "row", STANDARDS)
    if method == "randomized" and (rank is None or seed < 0):
        raise UsageError("--method randomized needs --rank, and a --seed that is not negative")
    center = center or save_mean is not None
    if center and mean is not None:
        raise UsageError("--mean subtracts a given offset in place of centring; drop --center or --save-mean")
    if save_weights is not None and weights is None and not standardize and update is None:
        raise UsageError("--save-weights needs --weights or --standardize")
    options.output_dtype(dtype)
    targets = reserve_targets(run, output, save_mean, save_weights, coefficients)
    sigma_target = run.outputs.array(singular_values, "singular_values", text_by_default=True)
    save_plot = run.plot(plot)

    allow_replacing(run, targets, update)
    data, dropped = prepared(run, snapshots, update, nonzeros, reading, Terms(center, mean, weights, standardize))
    require_writable(targets, data)

    draws_whole_spectrum = save_plot is not None and min(data.matrix.shape) <= SHORT_SIDE
    request = Request(
        replace(truncation, lost=data.lost), method, seed, sigma_target is not None or draws_whole_spectrum
    )
    found = decompose(run.engine, data.matrix, request, data.center, inner_product_of(data.weights))
    run.warn(data.matrix.name, *found.warnings)
    if sigma_target and method == "randomized":
        run.host.warn(f"--method randomized finds only the {found.rank} kept singular values; exact writes all")

    canvas = None
    if save_plot:
        from ..plots import pictures

        canvas = pictures.mode_canvas(data.layout, found.rank)
    outputs = PodOutputs(run, targets, data, found, dtype)
    residual = _fill(run, outputs, data, found, canvas)
    returned = outputs.finish()
    if sigma_target:
        sigma_target.save(found.singular_values)
    if save_plot:
        save_plot(
            pictures.pod_figure(run.files, data.matrix.name, found.singular_values, found.rank, found.energy, canvas)
        )
    return PodResult(
        rows=data.layout.rows,
        snapshots=data.count,
        masked_rows=found.masked_rows,
        rank=found.rank,
        singular_values=found.singular_values,
        energy=found.energy,
        passes=run.engine.passes,
        method=method,
        residual=residual,
        variables=[variable.name for variable in data.layout.variables],
        dropped=dropped,
        discarded=math.hypot(data.lost, found.discarded),
        basis=returned.basis,
        mean=returned.mean,
        coefficients=returned.coefficients,
        model=returned.model,
        route=found.route.name,
    )


def _fill(
    run: Session, outputs: PodOutputs, data: Snapshots, found: Decomposition, canvas: Sink | None
) -> float | None:
    """Stream every part to the outputs, and the modes to the canvas too. Return the randomized method's residual."""
    basis = Sinks(outputs.sink("basis"), canvas)
    residual = write_modes(found, ModeSinks(basis, outputs.sink("coefficients"), outputs.fill))
    columns = {"mean": found.mean or data.mean, "weights": data.weight_column}
    for part, column in columns.items():
        sink = outputs.sink(part)
        if column and sink:
            copy_column(run.engine, column, sink)
    return residual
