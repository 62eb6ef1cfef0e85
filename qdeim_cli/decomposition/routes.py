"""Plans the routes to a spectrum, and tries them in turn."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..linalg.geometry import unit_scale
from ..linalg.inner_product import InnerProduct
from . import gram16
from .forecast import draw_sample, forecast_read_cost, forecast_spectrum
from .goal import COARSE_ACCURACY, FULL_ACCURACY, Accuracy, Goal, HandOver
from .gram import find_by_gram
from .lanczos import find_by_lanczos
from .plan import SHORT_SIDE, Route, Task, plan_routes
from .randomized import find_randomized_spectrum
from .spectrum import Spectrum
from .tall import OutOfRange, Tall
from .truncation import Truncation
from .verify import Inaccurate
from .whole import find_whole_spectrum

_LEADING_SOLVERS = {"gram": find_by_gram, "lanczos": find_by_lanczos}

_LEAST_TAIL = 1e-10  # a smaller share of the energy is lost in the rounding of the trace
_LEAST_SINGLE_TAIL = 5e-5
_SAFE_ENTRIES = (2.0**-20, 2.0**30)  # for single precision


@dataclass(frozen=True)
class Request:
    """What the user asks of a POD."""

    truncation: Truncation
    method: str = "exact"
    seed: int = 0
    whole_spectrum: bool = False  # all singular values must be accurate, not only the kept ones
    measures_rows: bool = False  # each row's residual will be asked for


class Solution(NamedTuple):
    route: Route
    tall: Tall  # with the scale that the spectrum has
    spectrum: Spectrum


def solve(tall: Tall, request: Request, inner: InnerProduct) -> Solution:
    """Find the spectrum by the first route that can. `inner` is the snapshots' own, on whichever side it acts."""
    with suppress(OutOfRange):
        return _plan_and_solve(tall, request, inner)
    return _plan_and_solve(replace(tall, scale=unit_scale(tall.engine, tall.matrix), is_scaled=True), request, inner)


def scale_truncation(truncation: Truncation, tall: Tall) -> Truncation:
    """Bring the truncation into the units of A."""
    return replace(truncation, lost=truncation.lost * tall.scale)


def _plan_and_solve(tall: Tall, request: Request, inner: InnerProduct) -> Solution:
    truncation = request.truncation
    if request.method == "randomized":
        assert truncation.rank is not None
        return Solution(
            Route("randomized", tall.dtype), tall, find_randomized_spectrum(tall, truncation.rank, request.seed)
        )
    if _needs_whole_spectrum(tall, request):
        return _solve_whole(tall, request)

    sample = draw_sample(tall)
    tall = _scale_by_sample(tall, sample)
    accuracy = COARSE_ACCURACY if tall.matrix.is_coarse else FULL_ACCURACY
    task = _describe_task(tall, sample, truncation, accuracy, inner)
    del sample
    goal = Goal(scale_truncation(truncation, tall), accuracy)

    failed_types = []
    for route in plan_routes(task):
        if route.solver == "whole" or route.dtype in failed_types:
            continue
        try:
            return Solution(route, tall, _LEADING_SOLVERS[route.solver](tall, goal, route))
        except Inaccurate:
            if not route.integer_path:
                failed_types.append(route.dtype)
        except HandOver:
            continue
    return _solve_whole(tall, request)


def _needs_whole_spectrum(tall: Tall, request: Request) -> bool:
    truncation = request.truncation
    if request.whole_spectrum or tall.matrix.shape[1] <= SHORT_SIDE:
        return True
    return truncation.rank is None and truncation.rtol is None and _tail_share(truncation) < _LEAST_TAIL


def _tail_share(truncation: Truncation) -> float:
    """Return the share of the energy that --energy lets go, or 1 without it."""
    return 1.0 if truncation.energy is None else 1 - truncation.energy


def _scale_by_sample(tall: Tall, sample: Array) -> Tall:
    """Scale values that are too large or too small for single precision, as trace gases and particle counts are."""
    peak = float(np.abs(sample).max(initial=0))
    if tall.is_scaled or _SAFE_ENTRIES[0] < peak < _SAFE_ENTRIES[1]:
        return tall
    if not 1e-36 < peak < 1e36:
        return tall
    return replace(tall, scale=2.0 ** -math.frexp(peak)[1])


def _describe_task(tall: Tall, sample: Array, truncation: Truncation, accuracy: Accuracy, inner: InnerProduct) -> Task:
    rows, order = tall.matrix.shape
    allows_single = not inner.couples_rows and _tail_share(truncation) >= _LEAST_SINGLE_TAIL
    return Task(
        rows=rows,
        order=order,
        dtype=tall.dtype,
        forecast=forecast_spectrum(sample, truncation),
        memory=tall.engine.memory,
        tolerance=accuracy.residual,
        allows_single=allows_single,
        integer_path=gram16.chosen_path(),
        read_cost=forecast_read_cost(tall),
    )


def _solve_whole(tall: Tall, request: Request) -> Solution:
    truncation = scale_truncation(request.truncation, tall)

    def count_wanted(sigma: Array) -> int:
        return len(sigma) if request.whole_spectrum else truncation.count(sigma)

    return Solution(Route("whole", tall.dtype), tall, find_whole_spectrum(tall, count_wanted))
