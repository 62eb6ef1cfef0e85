from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from numpy.typing import DTypeLike

from ..approximation.interpolation import write_interpolation_matrix
from ..engine.matrix import Array
from ..model.stored import open_model, with_weights
from ..option import Option
from . import options
from .job import job
from .model_inputs import sample_basis
from .options import Output
from .session import Session, values_of


@dataclass(frozen=True)
class InterpolationResult:
    constant: float
    inverse_norm: float
    matrix: Array | None = field(repr=False)
    """n x K, unless it went to `output`."""

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.matrix, dtype, copy=copy)


@job
def interpolation_matrix(
    run: Session,
    basis: options.Basis,
    indices: options.Indices,
    *,
    rank: options.Rank = None,
    weights: options.Weights = None,
    one_based: options.OneBased = False,
    output: Annotated[Output, Option("FILE", "Write M there, in place of returning it.")] = None,
) -> InterpolationResult:
    """M = U (S'U)^+, with exactly the identity in the selected rows when there are as many as modes.

    Returns
    -------
    InterpolationResult
        With the n x K `matrix` and its norm, the `constant`.

    Examples
    --------
    >>> import numpy as np, qdeim_cli as qdeim
    >>> snapshots = np.exp(-np.outer(np.linspace(0, 1, 200), np.linspace(1, 9, 30)))
    >>> basis = qdeim.pod(snapshots, 4).basis
    >>> qdeim.interpolation_matrix(basis, [0, 30, 90, 199]).matrix[30].tolist()
    [0.0, 1.0, 0.0, 0.0]
    """
    target = run.outputs.array(output, "interpolation")
    model = with_weights(run.files, open_model(run.files, basis, rank).staged(run.engine), weights)
    matrix = model.basis
    interpolant = sample_basis(run, model, indices, one_based)
    sink = run.sink(target, (matrix.shape[0], len(interpolant.indices)), matrix.dtype)
    assert sink
    write_interpolation_matrix(run.engine, matrix, interpolant, sink)
    return InterpolationResult(interpolant.constant, interpolant.inverse_norm, values_of(sink))
