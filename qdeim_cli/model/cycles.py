"""A model's cycle: its place in the file, the dates of new snapshots, and whether a model without one needs one."""

import math
import threading
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..engine.team import Team
from ..errors import QdeimError
from ..fields.dates import covered_days, label_dates
from ..fields.layout import Layout
from ..formats.entry import Entry, held
from ..preprocessing.offset import CYCLES, Cycle
from .model import Model

_LONG_NAMES = {"month": "calendar month", "hour": "hour of the day"}
_MONTHS = "January February March April May June July August September October November December"
_LABELS = 24  # no month or hour reaches this
_TWO_YEARS = 720  # days, in the shortest calendar
_WORTH_SAYING = 0.5  # of the variance


def read_labels(layout: Layout, unit: str, name: str, purpose: str) -> Array:
    """Return the month or the hour of each snapshot. `name` and `purpose` say who lacks and who needs dates."""
    times = layout.series()
    labels = label_dates(times, unit) if times else None
    if labels is None:
        raise QdeimError(
            f"{name}: {purpose} needs a date for every snapshot, and finds none or not all; give them as a table's "
            "column of dates, or as a time coordinate with units such as 'days since 2000-01-01'"
        )
    return labels


def find_phases(cycle: Cycle, labels: Array, name: str) -> Array:
    """Find the phases of the snapshots called `name`. Refuse a label for which the cycle has no mean."""
    matches = labels[:, None] == cycle.labels
    is_unseen = ~matches.any(axis=1)
    if is_unseen.any():
        unseen = ", ".join(_show_label(cycle.unit, label) for label in np.unique(labels[is_unseen]))
        raise QdeimError(
            f"{name}: the model has no mean for {unseen}, since it was fitted to no such snapshot; "
            f"the first one here is snapshot {is_unseen.argmax()} (counted from 0)"
        )
    return np.asarray(matches.argmax(axis=1))


def _show_label(unit: str, label: int) -> str:
    if unit == "month":
        return f"month {label} ({_MONTHS.split()[label - 1]})"
    return f"hour {label}"


def at_dates(model: Model, layout: Layout, name: str) -> Model:
    """Return the model ready for the snapshots or readings called `name`, whose times `layout` has."""
    cycle = model.offset.cycle
    if cycle is None:
        return model
    labels = read_labels(layout, cycle.unit, name, f"a model made with --cycle {cycle.unit}")
    return replace(model, offset=replace(model.offset, phases=find_phases(cycle, labels, name)))


def refuse_cycle(model: Model, consequence: str) -> None:
    """Refuse a model with a cycle, for work that has one mean at most."""
    cycle = model.offset.cycle
    if cycle:
        raise QdeimError(f"{model.basis.name}: has a mean for each {cycle.unit} (--cycle), so {consequence}")


def describe_cycle(cycle: Cycle, layout: Layout) -> Entry:
    """Return the coordinate of the means. It is named as the unit, unless the variables use that name."""
    taken = set()
    for variable in layout.variables:
        taken.update([variable.name, *variable.dimensions])
        for companion in variable.companions():
            taken.update([companion.name, *companion.dimensions])
    name = cycle.unit
    while name in taken:
        name = f"cycle_{name}"
    return held(name, cycle.labels.astype(np.int32), (name,), {"long_name": _LONG_NAMES[cycle.unit]})


class CycleHint(NamedTuple):
    """A cycle that was left in the snapshots, if it is most of their variance."""

    unit: str | None = None
    share: float | None = None  # of the variance. Only the kept modes count towards it, so it is a lower bound


class CycleDetector:
    """A sink for the N x m coefficients, which sums them by month and by hour."""

    def __init__(self, times: Entry, singular_values: Array, dtype: np.dtype) -> None:
        self._sigma = singular_values
        found = {unit: label_dates(times, unit) for unit in CYCLES}
        self._labels = {unit: labels for unit, labels in found.items() if labels is not None}
        self._sums = {unit: np.zeros((_LABELS, len(singular_values)), dtype) for unit in self._labels}
        self._lock = threading.Lock()

    @classmethod
    def open(cls, layout: Layout, singular_values: Array, dtype: np.dtype) -> "CycleDetector | None":
        """Make a detector, if the snapshots are dated and cover two years."""
        times = layout.series()
        if times is None or covered_days(times) < _TWO_YEARS:
            return None
        return cls(times, singular_values, dtype)

    def write(self, start: int, values: Array) -> None:
        scaled = values / self._sigma[0]  # so that squares stay in range
        for unit, labels in self._labels.items():
            sums = (np.arange(_LABELS)[:, None] == labels[start : start + len(values)]) @ scaled
            with self._lock:
                self._sums[unit] += sums

    def find_hint(self, team: Team, discarded: float) -> CycleHint:
        """Name the cycle that explains most of the variance, if that is over half. All ranks must ask."""
        energy = (math.hypot(*self._sigma, discarded) / self._sigma[0]) ** 2
        hint = CycleHint()
        for unit, labels in self._labels.items():
            sums = team.combine(self._sums[unit], np.add)
            share = _find_share(sums, np.bincount(labels, minlength=_LABELS), energy)
            if share > (hint.share or _WORTH_SAYING):
                hint = CycleHint(unit, share)
        return hint


def _find_share(sums: Array, counts: Array, energy: float) -> float:
    """Find the share of the variance that lies between the labels' means, given each label's sum of coefficients."""
    total = counts.sum()
    is_seen = counts > 0
    if total < 2 * is_seen.sum():  # the mean of a single snapshot explains it, with no cycle at all
        return 0.0
    mean = sums.sum(axis=0) / total
    departures = sums[is_seen] / counts[is_seen, None] - mean
    between = float(counts[is_seen] @ (abs(departures) ** 2).sum(axis=1))
    variance = energy - total * float(np.vdot(mean, mean).real)
    if variance <= 1e-12 * energy:  # it was lost beside the mean
        return 0.0
    return min(1.0, float(between / variance))
