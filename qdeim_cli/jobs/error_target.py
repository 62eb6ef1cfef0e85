"""The search for the fewest sensors that reach a validated error."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..errors import QdeimError, UsageError
from ..model.validation import Validated
from ..selection.problem import Outcome

_GROWTH = 1.3  # small, since the error can rise again as the sensors come near the modes in number
_MOST_SENSORS_PER_MODE = 5


class ErrorTarget(NamedTuple):
    """The value of --target-error or of --target-rmse."""

    flag: str
    limit: float

    def measure(self, validated: Validated) -> float:
        figure = validated.error if self.flag == "--target-error" else validated.rmse
        if figure is None:
            reason = validated.obstacle or "several variables have no common unit; use --target-error"
            raise QdeimError(f"{self.flag} cannot be validated: {reason}")
        return figure


class Attempt(NamedTuple):
    outcome: Outcome
    validated: Validated


def parse_target(error: float | None, rmse: float | None) -> ErrorTarget | None:
    if error is not None and rmse is not None:
        raise UsageError("give --target-error or --target-rmse, not both")
    for flag, limit in (("--target-error", error), ("--target-rmse", rmse)):
        if limit is not None:
            if not 0 < limit < math.inf:
                raise UsageError(f"{flag} must be a positive number, not {limit}")
            return ErrorTarget(flag, limit)
    return None


class _Search:
    """The attempts that have been made, by their number of sensors."""

    def __init__(self, target: ErrorTarget, attempt: Callable[[int], Attempt], fewest: int) -> None:
        self._target = target
        self._attempt = attempt
        self.tried = {fewest: attempt(fewest)}

    def measure(self, count: int) -> float:
        """Return the error with so many sensors, or NaN if there is no room for them."""
        if count not in self.tried:
            try:
                self.tried[count] = self._attempt(count)
            except QdeimError:
                return math.nan
        return self._target.measure(self.tried[count].validated)

    def meets_target(self, count: int) -> bool:
        return self.measure(count) <= self._target.limit

    def find_best(self) -> int:
        return min(sorted(self.tried), key=self.measure)

    def climb(self, fewest: int, most: int) -> None:
        """Try ever more sensors, in growing steps, until the target is met or no more are allowed."""
        missed = fewest - 1  # the largest count known to miss the target
        count = fewest
        while not self.meets_target(count):
            if count in self.tried:
                missed = count
            else:  # there is no room for so many, so look among fewer
                most = count - 1
            if missed >= most:
                return
            count = min(math.ceil(_GROWTH * missed), (missed + most + 1) // 2)


def find_fewest(target: ErrorTarget, attempt: Callable[[int], Attempt], fewest: int, modes: int) -> Attempt:
    """Climb to the target or to the least error, and then try each count that was skipped on either side of it.

    `attempt` places and validates a number of sensors, and raises `QdeimError` if there is no room for so many.
    """
    search = _Search(target, attempt, fewest)
    search.climb(fewest, fewest + _MOST_SENSORS_PER_MODE * modes)
    best = search.find_best()
    below = max((count for count in search.tried if count < best), default=best)
    above = min((count for count in search.tried if count > best), default=best)
    for count in range(below, above + 1):
        if search.meets_target(count):
            return search.tried[count]
    best = search.find_best()
    raise QdeimError(
        f"no number of sensors reaches {target.flag} {target.limit:g}; the least is {search.measure(best):.4g}, "
        f"with {best}. A model of more modes or more snapshots may do better"
    )
