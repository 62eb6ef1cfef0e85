"""The error for models and snapshots that do not mask the same rows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ..engine.blocks import NotANumber
from ..engine.matrix import Matrix, split
from ..errors import QdeimError

_PIECE_BYTES = 2 << 20


@contextmanager
def explaining_masks(parts: Sequence[Matrix]) -> Iterator[None]:
    """Name the true cause if a sweep over the parts, side by side, meets a row that only some of them mask.

    The sweep takes that row for a gap, but leaving snapshots out would not help. Only a failed run pays for the search.
    """
    try:
        yield
    except NotANumber:
        if len(parts) > 1:
            _require_same_masks(parts)
        raise


def _require_same_masks(parts: Sequence[Matrix]) -> None:
    piece_rows = 1 + _PIECE_BYTES // max(part.row_bytes for part in parts)
    for rows in split(slice(0, parts[0].shape[0]), piece_rows):
        masks = np.array([np.isnan(part.read_rows(rows)).all(axis=1) for part in parts])
        differing = np.flatnonzero(masks.any(axis=0) & ~masks.all(axis=0))
        if differing.size:
            row = int(differing[0])
            lacking = parts[int(masks[:, row].argmax())]
            having = parts[int(masks[:, row].argmin())]
            raise QdeimError(
                f"{lacking.locate(rows.start + row, 0)} (counted from 0) is missing, as is all of that row, but "
                f"{having.name} has values there. A model keeps its masked rows as it grows; "
                "give the row values in both or in neither, or make a new model from all the snapshots"
            )
