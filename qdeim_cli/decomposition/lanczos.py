"""The Lanczos route: one sweep for each product with A*A, and no square matrix."""

from itertools import count

import numpy as np

from ..engine.matrix import Array
from ..engine.sweep import may_overflow
from ..linalg.dense import adjoint
from .goal import Goal
from .krylov import Effort, NormalProduct, Operator, find_leading
from .plan import Route, least_lanczos_rows
from .spectrum import Spectrum
from .tall import Cut, Part, Tall, in_precision
from .verify import require_safe_energy, verify

_LEAST_ROWS = 48  # a product with few columns needs few rows, and a small block stays in the cache


def find_by_lanczos(tall: Tall, goal: Goal, route: Route) -> Spectrum:
    """Find the leading part of the spectrum, or raise `HandOver`."""
    rows, order = tall.matrix.shape
    vector_bytes = order * tall.dtype.itemsize
    least = least_lanczos_rows(goal.truncation.rank or 1, route.width)
    if goal.truncation.energy is None and goal.truncation.rtol is None:
        tall.engine.require(4 * least * vector_bytes, f"{tall.matrix.name}: finding {goal.truncation.rank} modes")
    capacity = min(tall.engine.memory // (4 * vector_bytes), order - route.width)

    steps = count(1)
    trace: float | None = None

    def multiply(block: Array) -> NormalProduct:
        nonlocal trace
        product = multiply_by_sweep(tall, block, route.dtype, f"Lanczos step {next(steps)}", wants_trace=trace is None)
        if trace is None:
            trace = product.trace
            require_safe_energy(tall, trace, route.dtype)
        return NormalProduct(product.rows, trace)

    operator = Operator(multiply, order, route.dtype, flops=rows * order * route.dtype.itemsize, is_graded=True)
    proposal = find_leading(operator, goal, Effort(route.width, route.patience, capacity))
    return verify(tall, proposal.vectors, goal, route).accept()


def multiply_by_sweep(tall: Tall, block: Array, dtype: np.dtype, label: str, wants_trace: bool) -> NormalProduct:
    """Multiply the rows of `block` by A* W A. Each block of A serves both products while it is in the cache."""
    vectors = np.ascontiguousarray(in_precision(adjoint(block), dtype))

    @may_overflow
    def visit(part: Part) -> tuple[Array, float]:
        weighted = tall.inner.apply(part.image(lambda values: values @ vectors))
        energy = part.energy() if wants_trace else 0.0
        return adjoint(weighted) @ part.values, energy

    start = (np.zeros(block.shape, tall.dtype), 0.0)
    return NormalProduct(*tall.sweep(label, visit, Cut(dtype, _LEAST_ROWS, block.nbytes), start))
