"""The user's limits on a selection, and how they are read. Shared by `select` and `compare`."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ..errors import require_positive
from ..fields.indices import read_indices, read_row_mask
from ..fields.inputs import Source
from ..model.model import Model
from ..option import Option
from ..selection.problem import Constraints
from .session import Session


@dataclass(frozen=True)
class Limits:
    heading = "Which rows may be selected"  # in the help

    points: Annotated[
        int | None, Option("-k --points K", "Select K rows. Default: one per mode. Only minerror allows fewer.")
    ] = None
    exclude: Annotated[
        Source | None, Option("--exclude FILE", "Rows never to select, as indices, a mask, or a table of sites.")
    ] = None
    keep: Annotated[
        Source | None, Option("--keep FILE", "Rows to select first, as indices, a mask, or a table of sites.")
    ] = None

    def __post_init__(self) -> None:
        require_positive("--points", self.points)

    def read(self, run: Session, model: Model, one_based: bool) -> Constraints:
        """Open the sets of rows, whose sites are those of the model."""
        excluded = None
        if self.exclude is not None:
            excluded = read_row_mask(run.files, self.exclude, "exclude", model.basis, model.layout, one_based)
        keep = np.empty(0, np.int64)
        if self.keep is not None:
            _, keep = read_indices(run.files, self.keep, "keep", model.basis, model.layout, one_based, excluded)
        return Constraints(self.points, keep, excluded, model.inner)
