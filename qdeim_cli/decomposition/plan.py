"""Which routes to try for a POD, and in what order. Nothing here reads data.

Costs are counted in the time of one single-precision operation of a large matrix product. They leave out threads and
ranks, so that the route, and with it the rounding, does not depend on those.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..engine.matrix import double, single
from .goal import COARSE_ACCURACY, with_spares

SHORT_SIDE = 500  # up to this order the whole spectrum costs little, and is always found
LONGEST_WHOLE_SPECTRUM = 20_000
MOST_CORRECTIONS = 3

_WIDTHS = (8, 16, 24, 32, 48, 64, 96, 128)
_MOST_LANCZOS_STEPS = 2000
_HANDLING = 14  # for each byte of A: bringing it to the cache, centring it, and packing it for BLAS
_ORTHOGONALIZING = 8  # for each entry of a Krylov space, and each new vector
_DENSE_EIGENVECTORS = 8  # times the cube of the order
_WHOLE_FACTORING = 25  # the same, for the eigenvectors and the SVD of the route `whole`
_GRADIENT_STEPS = 6  # of one correction, times the root of its condition number
_LEAST_SLOPE = 0.05
_PACKING = 40  # for each entry: rounding it to 16 bits
_INTEGER_FLOP = {"avx512": 0.3, "avx2": 0.6}
_INTEGER_ROUNDING = 1e-4  # of an entry, relative to those around it


@dataclass(frozen=True)
class Forecast:
    """What a sample of rows suggests of the spectrum."""

    rank: int | None  # None if it cannot be told, and may be most of the order
    reach: float = 1.0  # sigma at that rank, over sigma_1
    spread: float = 1.0  # the Frobenius norm, over sigma_1
    slope: float = 1.0  # near that rank, sigma_j^2 falls as j to the minus this power


@dataclass(frozen=True)
class Task:
    """A POD to be planned."""

    rows: int  # of the tall matrix A
    order: int  # its columns
    dtype: np.dtype  # real or complex, in double precision
    forecast: Forecast
    memory: int
    tolerance: float  # for the residuals, as a fraction of sigma_1
    allows_single: bool = False  # single precision can serve at all, if only for a first guess
    integer_path: str | None = None  # the instruction set for 16-bit products, if there is one
    read_cost: float = 0.0  # of each entry in each sweep, beyond that of a read from the page cache


@dataclass(frozen=True)
class Route:
    solver: Literal["gram", "lanczos", "whole", "randomized"]
    dtype: np.dtype  # of its products
    width: int = 0  # of a Lanczos block, on A*A or on the Gram matrix
    patience: int = 0  # the vectors that Lanczos may multiply before it hands over
    integer_path: str | None = None  # if set, the Gram matrix comes from 16-bit products

    @property
    def name(self) -> str:
        if self.solver in ("whole", "randomized"):
            return self.solver
        if self.integer_path:
            return f"{self.solver}-16bit"
        precision = "double" if self.dtype == double(self.dtype) else "single"
        return f"{self.solver}-{precision}"


class _Offer(NamedTuple):
    cost: float
    route: Route


def whole_spectrum_bytes(order: int, itemsize: int) -> int:
    return 10 * order**2 * itemsize


def least_lanczos_rows(rank: int, width: int) -> int:
    """Count the vectors that Lanczos must be able to hold."""
    return with_spares(rank) + 4 * width


def gram_reach(route: Route) -> float:
    """Return the least sigma / sigma_1 whose mode this route's Gram matrix may give accurately enough."""
    return 1e-5 if route.dtype == double(route.dtype) else 3e-3


def plan_routes(task: Task) -> list[Route]:
    """List the routes to try. Each is cheaper than those after it, which succeed more often."""
    routes = [Route("whole", task.dtype)]
    fallback_cost = _cost_whole(task)
    precisions = [task.dtype, single(task.dtype)] if task.allows_single else [task.dtype]
    for dtype in precisions:
        for gram in _offer_grams(task, dtype):
            if gram.cost < fallback_cost:
                routes.insert(0, gram.route)
                fallback_cost = gram.cost
        lanczos = _offer_lanczos(task, dtype, fallback_cost)
        if lanczos is not None and lanczos.cost < fallback_cost:
            routes.insert(0, lanczos.route)
    return routes


def _flop(dtype: np.dtype) -> float:
    """Return the cost of one operation on numbers of this type."""
    return dtype.itemsize / 4 * (2 if dtype.kind == "c" else 1)


def _cost_sweep(task: Task, dtype: np.dtype, flops: float) -> float:
    """Return the cost of a sweep that does `flops` operations for each entry of A."""
    return task.rows * task.order * (task.read_cost + _HANDLING * dtype.itemsize + flops * _flop(dtype))


def _reaches_goal(task: Task, dtype: np.dtype) -> bool:
    """Tell whether residuals computed in this precision are small enough for the goal."""
    return dtype == task.dtype or task.tolerance >= COARSE_ACCURACY.residual


def _cost_verifying(task: Task, dtype: np.dtype, rank: int) -> float:
    count = with_spares(rank)
    residual_flop = _flop(dtype if _reaches_goal(task, dtype) else task.dtype)
    return _cost_sweep(task, task.dtype, 2 * count) + 2 * count * task.rows * task.order * residual_flop


def _guess_rank(task: Task) -> int:
    return task.order // 8 if task.forecast.rank is None else task.forecast.rank


def _cost_whole(task: Task) -> float:
    if task.order > LONGEST_WHOLE_SPECTRUM or whole_spectrum_bytes(task.order, task.dtype.itemsize) > task.memory:
        return math.inf
    factoring = _WHOLE_FACTORING * task.order**3 * _flop(task.dtype)
    cost = _cost_sweep(task, task.dtype, task.order) + factoring
    if task.forecast.reach < 0.02:  # then it takes a second round, on the rotated matrix
        cost += _cost_sweep(task, task.dtype, 3 * task.order) + factoring
    return cost + _cost_sweep(task, task.dtype, 2 * _guess_rank(task))


def _offer_grams(task: Task, dtype: np.dtype) -> list[_Offer]:
    """Offer the Gram route by BLAS, and then in 16-bit integers, as far as they are likely to succeed."""
    rank = _guess_rank(task)
    width = min(max(16, 8 * (rank // 100)), 128)
    routes = [Route("gram", dtype, width)]
    fits = 6 * task.order**2 * task.dtype.itemsize <= task.memory
    if not fits or task.forecast.reach < gram_reach(routes[0]) or with_spares(rank) >= task.order:
        return []
    if task.integer_path and dtype == np.float32:
        routes.append(Route("gram", dtype, width, integer_path=task.integer_path))
    return [_Offer(_cost_gram(task, route, rank), route) for route in routes]


def _cost_gram(task: Task, route: Route, rank: int) -> float:
    """Return the cost of a Gram route: its sweep, its eigenvectors, and each round of verifying and correcting."""
    corrections = _count_corrections(task, route)
    if corrections >= MOST_CORRECTIONS:
        return math.inf
    flops_per_entry: float = task.order
    if route.integer_path:
        flops_per_entry = _PACKING + task.order * _INTEGER_FLOP[route.integer_path]
    sweeping = _cost_sweep(task, route.dtype, flops_per_entry)

    one_product = 2 * task.order**2 * _flop(route.dtype)  # of the Gram matrix with a vector
    krylov_size = route.width * _count_steps(task, rank, route.width)
    one_orthogonalization = _ORTHOGONALIZING * krylov_size * task.order * _flop(task.dtype)
    iterating = krylov_size * (one_product + one_orthogonalization)
    factoring = min(iterating, _DENSE_EIGENVECTORS * task.order**3 * _flop(task.dtype))

    relative_gap = max(task.forecast.slope, _LEAST_SLOPE) * math.log(with_spares(rank) / rank)
    gradient_steps = _GRADIENT_STEPS / math.sqrt(min(relative_gap, 1))
    correcting = gradient_steps * rank * one_product
    verifying = _cost_verifying(task, route.dtype, rank)
    return sweeping + factoring + verifying + corrections * (correcting + verifying)


def _count_corrections(task: Task, route: Route) -> float:
    """Estimate the rounds of corrections that the rounding of this route's Gram matrix G calls for."""
    reach = task.forecast.reach
    spread = task.forecast.spread
    # What rounding adds to G x, over sigma_1^2, for any unit vector x and for the last mode's. Its terms have random
    # signs. With E the rounding of A to integers, they come from A*E x and E*A x.
    if route.integer_path:
        anywhere = 2 * _INTEGER_ROUNDING * spread**2 / math.sqrt(task.rows * task.order)
        on_last_mode = anywhere / 2 + _INTEGER_ROUNDING * spread * reach / math.sqrt(task.rows)
    else:
        anywhere = on_last_mode = 3 * float(np.finfo(route.dtype).eps) / math.sqrt(task.order)
    excess = on_last_mode / reach / task.tolerance
    if excess <= 1:
        return 0
    reduction = 4 * anywhere / reach**2
    if reduction >= 0.1:
        return math.inf
    return math.ceil(math.log(excess) / -math.log(reduction))


def _offer_lanczos(task: Task, dtype: np.dtype, fallback_cost: float) -> _Offer | None:
    """Offer Lanczos at its best width. It gives up once it has spent what the next route would cost."""
    rank = _guess_rank(task)
    capacity = task.memory // (4 * task.order * task.dtype.itemsize)
    if not _reaches_goal(task, dtype) or (task.forecast.rank is None and fallback_cost < math.inf):
        return None
    offers: list[_Offer] = []
    for width in _WIDTHS:
        least = least_lanczos_rows(rank, width)
        # The narrowest is offered even without room, so that the error can name the memory that it needs.
        if 2 * least > task.order or (least > capacity and offers):
            break
        steps = _count_steps(task, rank, width)
        held = min(steps * width / 2, capacity)
        step_cost = _cost_sweep(task, dtype, 4 * width) + _ORTHOGONALIZING * width * held * task.order * _flop(
            task.dtype
        )
        patience = width * math.ceil(min(fallback_cost / step_cost, _MOST_LANCZOS_STEPS))
        cost = steps * step_cost + _cost_verifying(task, dtype, rank)
        offers.append(_Offer(cost, Route("lanczos", dtype, width, patience)))
    return min(offers, key=lambda offer: offer.cost, default=None)


def _count_steps(task: Task, rank: int, width: int) -> float:
    """Estimate the steps of block Lanczos: those that fill the space, and those in which its last mode converges."""
    exponent = min(task.forecast.slope * math.log1p(width / rank), 50)
    rate = math.acosh(2 * math.exp(max(exponent, 0.01)) - 1)
    return 1.5 + 1.4 * with_spares(rank) / width + 0.6 * -math.log(task.tolerance) / rate
