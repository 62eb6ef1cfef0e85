"""Centring: subtracting a mean that is found from the snapshots themselves, as they are swept.

A mean is subtracted in two steps, since the rounding of a single step would be a mode of its own.
"""

from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array, double


class Centred(NamedTuple):
    values: Array
    means: Array  # a column


def centre_rows(values: Array, in_place: bool = False, repeatably: bool = False) -> Centred:
    """Subtract each row's own mean.

    With `repeatably`, a row is rounded alike in whichever block it is met. In single precision one step is made, which
    leaves a small multiple of the constant vector in each row.
    """
    means = _row_means(values, repeatably)
    values = _subtract(values, means, in_place)
    if values.dtype != double(values.dtype):
        return Centred(values, means)
    corrections = _row_means(values, repeatably)
    values -= corrections
    return Centred(values, means + corrections)


class MeanSnapshot(NamedTuple):
    """The mean of snapshots that are held as rows: a rough mean, and the small correction that makes it exact."""

    rough: Array
    correction: Array

    @property
    def values(self) -> Array:
        return np.asarray(self.rough + self.correction)

    def scaled(self, factor: float) -> "MeanSnapshot":
        return MeanSnapshot(self.rough * factor, self.correction * factor)

    def centre(self, snapshots: Array, in_place: bool = False) -> Array:
        """Subtract the mean from each row."""
        if snapshots.dtype != double(snapshots.dtype):  # this step's rounding changes X X* only by its square
            return _subtract(snapshots, self.values.astype(snapshots.dtype), in_place)
        anomalies = _subtract(snapshots, self.rough, in_place)
        anomalies -= self.correction
        return anomalies


def share_of_correction(snapshots: Array, rough: Array, count: int) -> Array:
    """Return what these rows, among `count` snapshots, add to the correction of a rough mean."""
    return np.asarray(np.full(len(snapshots), 1 / count) @ (snapshots - rough))


def _row_means(values: Array, repeatably: bool) -> Array:
    if repeatably:
        return np.asarray(np.ascontiguousarray(values).mean(axis=1, keepdims=True))
    count = values.shape[1]
    return np.asarray(values @ np.full(count, 1 / count, values.dtype))[:, None]  # several times faster


def _subtract(values: Array, means: Array, in_place: bool) -> Array:
    """Subtract in place where the caller owns `values`, which saves a third of the time."""
    return np.asarray(np.subtract(values, means, out=values if in_place else None))


def centre_given(values: Array, given: Array) -> Centred:
    """Subtract from each row the mean of its given values. The other entries become zero."""
    values = np.where(given, values, 0)
    means = values.sum(axis=1, keepdims=True) / np.maximum(given.sum(axis=1, keepdims=True), 1)
    return Centred(np.where(given, values - means, 0), means)


def centre_by_phase(values: Array, phases: Array, is_known: Array) -> Array:
    """Subtract from each column the mean of the known columns of its phase, or of all known ones if that has none."""
    centred = np.empty_like(values)
    for phase in np.unique(phases):
        own = phases == phase
        averaged = own & is_known if (own & is_known).any() else is_known
        centred[:, own] = values[:, own] - values[:, averaged].mean(axis=1, keepdims=True)
    return centred
