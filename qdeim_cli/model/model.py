"""A basis with all that belongs to it. A bare basis is a model with most parts absent."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..engine.matrix import Array, Matrix, precision_of
from ..engine.staging import stage
from ..engine.sweep import Engine
from ..errors import QdeimError
from ..fields.layout import Layout
from ..linalg.inner_product import IDENTITY, InnerProduct
from ..preprocessing.offset import NO_OFFSET, Offset


class History(NamedTuple):
    """What a model remembers of the N snapshots that it was fitted to, so that it can be validated without them."""

    basis: Matrix  # with all its m modes, however many are used
    residuals: Matrix  # n x 1: each row's root mean square of what those miss
    read_coefficients: Callable[[], Array]  # m x N
    read_phases: Callable[[], Array | None]  # for each snapshot, the number of its own mean; None if it was not centred


@dataclass(frozen=True)
class Model:
    """The fields `offset` + `basis` a, for any coefficients a. The n x m basis is orthonormal under `inner`."""

    basis: Matrix
    layout: Layout
    offset: Offset = NO_OFFSET
    inner: InnerProduct = IDENTITY
    singular_values: Array | None = None  # a bare basis has none
    attributes: Mapping[str, Any] = field(default_factory=dict)
    omitted: tuple[str, ...] = ()  # "mean" and "weights", if it was made with them and does not hold them
    history: History | None = None
    why_no_history: str = "this model does not hold what its modes miss; make it again with pod"

    @property
    def is_bare(self) -> bool:
        return self.singular_values is None

    @property
    def snapshots(self) -> int:
        """How many it was fitted to."""
        return int(self._number("snapshots"))

    @property
    def is_centred(self) -> bool:
        """Whether its offset is the mean of those snapshots."""
        return bool(self._number("centered"))

    @property
    def discarded(self) -> float:
        """The root of the sum of the squared singular values that were cut."""
        return self._number("discarded")

    @property
    def stored_precision(self) -> float:
        """The relative rounding of its modes and mean, or of those of a model that it grew from, if coarser."""
        return max(self._number("stored_precision"), precision_of(self.basis.stored_dtype))

    @property
    def precision(self) -> float:
        """The relative rounding of the snapshots that it was fitted to, or its own if that is coarser."""
        return max(self._number("input_precision"), self.stored_precision)

    @property
    def variable_sizes(self) -> Array | None:
        """The size of each variable in those snapshots, if it was recorded. See `measure_variables`."""
        sizes = np.ravel(self.attributes.get("variable_sizes", ()))
        return sizes if len(sizes) == len(self.layout.variables) else None

    @property
    def matrix_shape(self) -> tuple[int, int] | None:
        """The shape of the sparse matrices whose entries its rows are, if `pod --nonzeros` made it."""
        if "matrix_shape" not in self.attributes:
            return None
        rows, columns = np.ravel(self.attributes["matrix_shape"])
        return int(rows), int(columns)

    def _number(self, key: str) -> float:
        return float(np.ravel(self.attributes.get(key, 0))[0])

    def deviations(self, purpose: str) -> Array:
        """Return the standard deviation of each mode's coefficient. `purpose` names who asks, for the error."""
        if self.singular_values is None:
            raise QdeimError(f"{self.basis.name}: {purpose} needs a model; write one with: qdeim pod ... -o model.nc")
        return np.asarray(self.singular_values[: self.basis.shape[1]] / np.sqrt(self.snapshots))

    def staged(self, engine: Engine, reread: bool = True) -> "Model":
        """Return the model with its basis in a form fit for sweeps."""
        return replace(self, basis=stage(engine, self.basis, reread))
