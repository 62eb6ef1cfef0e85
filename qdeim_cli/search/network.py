"""What is known of the sensors, as plain matrices and functions of row numbers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array, Matrix


class Network(NamedTuple):
    """A sensor reads one row, or all c rows of a site."""

    deviations: Array  # the prior standard deviations of the m coefficients
    noise: Matrix | None = None  # n x 1 standard deviations
    costs: Matrix | None = None  # n x 1
    budget: float = np.inf
    positions: Callable[[Array], Array] | None = None  # the k x d coordinates of k rows
    spacing: float = 0.0  # the least distance between two sensors
    site_rows: Callable[[Array], Array] | None = None  # the k x c rows of k sites, if a sensor reads a whole site
    site_of: Callable[[Array], Array] | None = None  # the sites of k rows
    # Under weights that are not the model's own: the m x m F such that the coefficients c give a field of norm ||F c||.
    norm_factor: Array | None = None
