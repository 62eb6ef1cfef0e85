"""Better singular vectors from their measured residuals and a rough Gram matrix G.

For a vector v with the value theta and the residual r, the step t that is orthogonal to all the vectors and solves
(theta - G) t = r is Newton's step (the Jacobi-Davidson correction). The rounding of G then acts on t, and not on v.
"""

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import adjoint, row_squares
from .tall import in_precision
from .verify import Verdict

_MOST_ITERATIONS = 100


def correct(gram: Array, verdict: Verdict, count: int, reduction: float) -> Array:
    """Return the verdict's vectors with the first `count` corrected, so that their residuals fall by `reduction`."""
    vectors = verdict.spectrum.vectors
    values = verdict.spectrum.sigma[:count, None] ** 2
    residuals = verdict.residuals[:count] / values
    sizes = np.sqrt(row_squares(residuals))[:, None]
    right_sides = np.divide(residuals, sizes, out=np.zeros_like(residuals), where=sizes > 0)

    dtype = gram.dtype
    steps = _solve(
        gram, in_precision(vectors, dtype), in_precision(values, dtype), in_precision(right_sides, dtype), reduction
    )
    corrected = vectors.copy()
    corrected[:, :count] += adjoint(steps * sizes)
    return corrected


def _solve(gram: Array, vectors: Array, values: Array, right_sides: Array, reduction: float) -> Array:
    """Solve t (1 - G / theta) = b outside the span of the vectors, for each unit row b, by conjugate gradients."""
    solution = np.zeros_like(right_sides)
    remainder = right_sides.copy()
    direction = right_sides.copy()
    squares = row_squares(remainder)
    for _ in range(_MOST_ITERATIONS):
        image = direction - direction @ gram / values
        image -= (image @ vectors) @ adjoint(vectors)
        curvature = np.vecdot(direction, image).real
        is_open = (squares > reduction**2) & (curvature > 0)
        if not is_open.any():
            break
        lengths = np.divide(squares, curvature, out=np.zeros_like(squares), where=is_open)[:, None]
        solution += lengths * direction
        remainder -= lengths * image

        new_squares = row_squares(remainder)
        carried = np.divide(new_squares, squares, out=np.zeros_like(squares), where=is_open)[:, None]
        direction = remainder + carried * direction
        squares = new_squares
    return solution
