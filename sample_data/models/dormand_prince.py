"""Dormand-Prince 5(4) under the step control of MATLAB's ode45 with its default tolerances.

The paper's RC ladder errors are largely this integrator's; SciPy's RK45 controls its steps differently.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

RTOL = 1e-3
THRESHOLD = 1e-3  # atol / rtol

NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
STAGES = (
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
)
ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
DENSE = np.array(
    [
        [1, -183 / 64, 37 / 12, -145 / 128],
        [0, 0, 0, 0],
        [0, 1500 / 371, -1000 / 159, 1000 / 371],
        [0, -125 / 32, 125 / 12, -375 / 64],
        [0, 9477 / 3392, -729 / 106, 25515 / 6784],
        [0, -11 / 7, 11 / 3, -55 / 28],
        [0, 3 / 2, -4, 5 / 2],
    ]
)

Derivative = Callable[[float, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Step:
    """One step from the time `start`, where the solution is `state`."""

    start: float
    size: float
    state: np.ndarray
    slopes: np.ndarray  # 7 x n, one for each stage
    end_state: np.ndarray
    error: float  # estimated, and relative

    def at(self, time: float) -> np.ndarray:
        """Interpolate the state at a time within the step."""
        powers = ((time - self.start) / self.size) ** np.arange(1, 5)
        return self.state + self.size * (DENSE @ powers) @ self.slopes


def attempt(derivative: Derivative, t: float, h: float, y: np.ndarray, f: np.ndarray) -> Step:
    """Take a step of size h from the state y at the time t, where the derivative is f."""
    slopes = np.vstack([f, np.empty((6, len(y)))])
    with np.errstate(all="ignore"):  # a step that is too long overflows, and is then rejected
        for stage, weights in enumerate(STAGES, 1):
            end = y + h * (weights @ slopes[:stage])
            slopes[stage] = derivative(t + NODES[stage] * h, end)
        scale = np.maximum(np.maximum(np.abs(y), np.abs(end)), THRESHOLD)
        error = h * np.max(np.abs(ERROR @ slopes) / scale)
    return Step(start=t, size=h, state=y, slopes=slopes, end_state=end, error=float(error))


def shrink_factor(error: float, rejections: int) -> float:
    """Choose the factor on the size of a rejected step, after this many earlier rejections of it."""
    if rejections:
        return 0.5
    if not np.isfinite(error):
        return 0.1
    return max(0.1, 0.8 * (RTOL / error) ** 0.2)


def integrate(derivative: Derivative, y: np.ndarray, end: float, first_span: float) -> list[Step]:
    """Return the accepted steps from time 0 to `end`. `first_span` is the first interval of the output times."""
    t = 0.0
    f = derivative(t, y)
    longest = end / 10
    fastest_rate = np.max(np.abs(f) / np.maximum(np.abs(y), THRESHOLD))
    h = min(longest, first_span, 0.8 * RTOL**0.2 / fastest_rate)
    steps = []
    while end - t > 1e-12:
        h = min(h, longest)
        if 1.1 * h >= end - t:  # stretch the last step to the end
            h = end - t
        step = attempt(derivative, t, h, y, f)
        rejections = 0
        while not step.error <= RTOL:  # which also rejects NaN
            h *= shrink_factor(step.error, rejections)
            rejections += 1
            step = attempt(derivative, t, h, y, f)
        steps.append(step)
        t += h
        y = step.end_state
        f = step.slopes[-1]
        if not rejections:
            h /= max(0.2, 1.25 * (step.error / RTOL) ** 0.2)
    return steps


def sample(steps: list[Step], times: np.ndarray) -> np.ndarray:
    """Interpolate the states, with a column for each time."""
    starts = [step.start for step in steps]
    numbers = np.maximum(np.searchsorted(starts, times) - 1, 0)
    return np.column_stack([steps[number].at(time) for number, time in zip(numbers, times, strict=True)])
