"""Open what the user names, or hands over as an array, as matrices."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..engine.matrix import Matrix, Sparse
from ..engine.staging import stage
from ..engine.views import View, leading_columns
from ..errors import QdeimError, UsageError, require_positive
from .address import Address, existing
from .axes import Axes, as_matrix, snapshot_axes, time_axis
from .detect import open_container
from .entry import Entry, is_numeric, reading
from .files import Files
from .joining import COLUMNS, ROWS, joined
from .lookup import look_up

Source = str | os.PathLike[str] | ArrayLike
Named = tuple[str, Entry]


def _array_entry(role: str, source: Any) -> Entry:
    if hasattr(source, "tocsr"):
        return Entry("", source.shape, source.dtype, lambda: source, sparse=True)
    try:
        masked = hasattr(source, "filled") and hasattr(source, "mask")
        values = (source * 1.0).filled(np.nan) if masked else np.asarray(source)
    except (TypeError, ValueError) as error:
        raise QdeimError(f"{role}: is neither an address nor an array ({error})") from None
    if not is_numeric(values.dtype):
        raise QdeimError(f"{role}: holds values of type {values.dtype}, not numbers")
    return Entry(
        "", values.shape, values.dtype, lambda: values.__getitem__, dimensions=tuple(getattr(source, "dims", ()))
    )


class Inputs:
    """`opened` hears of every array that is read, so that no output replaces it."""

    def __init__(self, files: Files, opened: Callable[[Address], None]) -> None:
        self.files = files
        self._opened = opened

    def _arrays(self, source: Source, role: str, variables: Sequence[str] = ()) -> list[list[list[Named]]]:
        """For each file, for each variable, the steps."""
        if not isinstance(source, str | os.PathLike):
            if variables:
                raise UsageError(f"{role}: variables can be picked from files only, not from an array")
            return [[[(role, _array_entry(role, source))]]]
        found = []
        for address in existing(os.fspath(source)):
            with reading(str(address)):
                container = open_container(address.path, self.files)
                series = [look_up(container, address.name, variable) for variable in variables or [""]]
            for steps in series:
                for entry in steps:
                    self._opened(Address(address.path, entry.name))
            found.append([[(str(Address(address.path, entry.name)), entry) for entry in steps] for steps in series])
        return found

    def single(self, source: Source, role: str) -> Named:
        arrays = [named for file in self._arrays(source, role) for named in file[0]]
        if len(arrays) > 1:
            raise QdeimError(f"{source!s}: stands for {len(arrays)} arrays, but the {role} must be one")
        return arrays[0]

    def snapshots(
        self,
        sources: Source | Sequence[Source],
        axes: Axes | None = None,
        variables: Sequence[str] = (),
        role: str = "snapshots",
        warn_if_wide: bool = False,
    ) -> Matrix:
        listed = isinstance(sources, list | tuple) and all(
            isinstance(s, str | os.PathLike | np.ndarray) for s in sources
        )
        each: Any = sources if listed else [sources]
        files = [file for source in each for file in self._arrays(source, role, variables)]
        if not files:
            raise UsageError(f"no {role} were given")
        for variable in zip(*files, strict=True):
            _require_one_grid([named for steps in variable for named in steps], axes)
        matrix = joined(
            [
                joined([joined([as_matrix(*named, axes) for named in steps], COLUMNS) for steps in file], ROWS)
                for file in files
            ],
            COLUMNS,
        )
        name, first = files[0][0][0]
        if axes is None and time_axis(first) is None and warn_if_wide:
            rows, count = matrix.shape
            if first.long_axes > 1 and len(files[0][0]) > 1:
                self.files.warn(
                    f"{name}: the last axis counts snapshots; if each array is one, use --snapshot-axis none"
                )
            elif count > rows:
                self.files.warn(f"{name}: {count} snapshots of only {rows} rows; --snapshot-axis 0 may be meant")
        return matrix

    def basis(self, source: Source, rank: int | None = None, role: str = "basis") -> Matrix:
        require_positive("--rank", rank)
        matrix = self.snapshots(source, role=role)
        rows, modes = matrix.shape
        if rank and rank > modes:
            raise QdeimError(f"{matrix.name}: --rank {rank} is too high; the {role} has {modes} columns")
        if (rank or modes) > rows:
            raise QdeimError(
                f"{matrix.name}: {rank or modes} columns of only {rows} rows are rank-deficient; "
                f"a {role} has a row per unknown, so it may need transposing"
            )
        return leading_columns(matrix, rank or modes)

    def column(self, name: str, entry: Entry, rows: int) -> Matrix:
        """An array of any shape with one value per row, flattened as a snapshot is."""
        if entry.size != rows:
            raise QdeimError(f"{name}: has {entry.size} values (shape {entry.shape}), but there are {rows} rows")
        return stage(self.files.engine, View(as_matrix(name, entry, ())))

    def mean(self, source: Source | None, rows: int) -> Matrix | None:
        return None if source is None else self.column(*self.single(source, "mean"), rows)

    def weights(self, source: Source | None, rows: int, allow_mass_matrix: bool = False) -> Matrix | None:
        """A column of weights, or a `Sparse` mass matrix."""
        if source is None:
            return None
        name, entry = self.single(source, "weights")
        if entry.shape == (rows, rows) and rows > 1:
            if not allow_mass_matrix:
                raise QdeimError(f"{name}: only `pod` takes a mass matrix; give a vector here, such as its row sums")
            return self._sparse(as_matrix(name, entry, (1,)))
        weights = self.column(name, entry, rows)
        if weights.dtype.kind == "c":
            raise QdeimError(f"{name}: weights must be real and positive, not complex")
        return weights

    def _sparse(self, matrix: Matrix) -> Matrix:
        if isinstance(matrix, Sparse):
            return matrix
        from scipy.sparse import csr_array

        self.files.require_room(matrix.name, 4 * matrix.shape[0] * matrix.row_bytes, "store it as a sparse matrix")
        return Sparse(csr_array(matrix.read_rows(slice(0, matrix.shape[0]))), matrix.name)


def _require_one_grid(arrays: list[Named], axes: Axes | None) -> None:
    """Arrays of 20 x 30 and 30 x 20 flatten to equal lengths, but their rows are not the same unknowns."""

    def grid(name: str, entry: Entry) -> tuple[int, ...]:
        counting = snapshot_axes(name, entry, axes)
        return tuple(extent for axis, extent in enumerate(entry.shape) if axis not in counting and extent != 1)

    grids = [grid(*named) for named in arrays]
    usual = Counter(grids).most_common(1)[0][0]
    for (name, entry), own in zip(arrays, grids, strict=True):
        if own != usual and min(len(own), len(usual)) > 1:
            other, typical = arrays[grids.index(usual)]
            raise QdeimError(f"{name}: has shape {entry.shape}, but {other} has {typical.shape}; they cannot be joined")
