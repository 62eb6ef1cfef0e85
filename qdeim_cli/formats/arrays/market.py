"""Matrix Market files. The *banner* is the first line, and says how the values are listed.

SciPy's reader is not used: it reads `1.5D+02` and `1,5` as far as it understands them, without a word, and crashes
the process on some damaged files.
"""

import os
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ...engine.matrix import Array, split
from ...errors import QdeimError
from ..entry import Container, Entry, Reader, require_length
from ..tables.body import parse_body
from ..tables.columns import ParsedTable
from ..tables.dialect import Line, line_error, uncommented
from ..tables.source import TextSource

_NUMBERS_IN_A_VALUE = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_MIRRORS = {"general": None, "symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}
_LINES_AT_ONCE = 1 << 15


class _MarketHeader(NamedTuple):
    sparse: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    listed: int  # values, each on a line
    first_row: Line | None

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.complex128 if self.field == "complex" else np.float64)


class _Listed(NamedTuple):
    indices: Array  # 2 x values, from 0; a dense matrix has none
    values: Array


class MatrixMarket(Container):
    format = "Matrix Market"

    def entries(self) -> list[Entry]:
        header = _read_header(self.path)
        # Every listed value takes a digit and a separator.
        require_length(self.path, 2 * header.listed, os.path.getsize(self.path))
        load = self._load_sparse if header.sparse else self._load_dense
        return [Entry("", header.shape, header.dtype, partial(load, header), sparse=header.sparse)]

    def _require_room(self, header: _MarketHeader, values: int) -> None:
        """Refuse a matrix whose loading takes the room of more values than fit the budget."""
        size = values * header.dtype.itemsize + 8 * header.shape[0]
        self.files.require_room(self.path, size, "a dense matrix can be, as .npy or HDF5")

    def _load_dense(self, header: _MarketHeader) -> Reader:
        """Load a matrix that is listed by columns: whole, or as its lower triangle."""
        rows, columns = header.shape
        self._require_room(header, 2 * rows * columns)
        values = self._read_lines(header).values
        mirror = _MIRRORS[header.symmetry]
        if mirror is None:
            return self.files.keep(values.reshape(header.shape, order="F"))
        matrix = np.zeros(header.shape, header.dtype)
        start = 0
        for column in range(columns):
            first_row = column + 1 if header.symmetry == "skew-symmetric" else column
            stop = start + rows - first_row
            matrix[column, first_row:] = mirror(values[start:stop])
            matrix[first_row:, column] = values[start:stop]
            start = stop
        return self.files.keep(matrix)

    def _load_sparse(self, header: _MarketHeader) -> Any:
        from scipy.sparse import coo_array

        self._require_room(header, 6 * header.listed)
        indices, values = self._read_lines(header)
        mirror = _MIRRORS[header.symmetry]
        if mirror is not None:
            is_off_diagonal = indices[0] != indices[1]
            indices = np.hstack([indices, indices[::-1, is_off_diagonal]])
            values = np.concatenate([values, mirror(values[is_off_diagonal])])
        return coo_array((values, tuple(indices)), shape=header.shape)

    def _read_lines(self, header: _MarketHeader) -> _Listed:
        """Read the values as they are listed, with their indices if they have any."""
        axes = 2 if header.sparse else 0
        index_type = np.int32 if max(header.shape) < 2**31 else np.int64
        listed = _Listed(np.empty((axes, header.listed), index_type), np.ones(header.listed, header.dtype))
        if header.first_row is None:
            self._require_count(header, 0)
            return listed

        table = self._parse(header, header.first_row, axes + _NUMBERS_IN_A_VALUE[header.field])
        read = table.parser.table.load()
        for lines in split(slice(0, header.listed), _LINES_AT_ONCE):
            numbers = read((lines, slice(0, table.width)))
            for axis in range(axes):
                listed.indices[axis, lines] = _check_indices(table, lines.start, numbers[:, axis], header.shape[axis])
            if header.field != "pattern":
                listed.values.real[lines] = numbers[:, axes]
            if header.field == "complex":
                listed.values.imag[lines] = numbers[:, axes + 1]
        return listed

    def _parse(self, header: _MarketHeader, first_row: Line, width: int) -> ParsedTable:
        """Parse the lines of values, and check them against the header. A pattern's further columns are ignored."""
        number, text = first_row
        found = len(text.split())
        if found < width or (found > width and header.field != "pattern"):
            raise line_error(self.path, number, f"has {found} numbers, but the banner calls for {width}")
        table = parse_body(TextSource(self.path), self.files, first_row)
        self._require_count(header, table.parser.table.shape[0])
        if table.parser.table.dtype.kind == "c":
            raise QdeimError(f"{self.path}: writes a complex number as one word; its parts must be two numbers")
        return table

    def _require_count(self, header: _MarketHeader, count: int) -> None:
        if count != header.listed:
            raise QdeimError(
                f"{self.path}: lists {count:,} values, but its header calls for {header.listed:,}; "
                "the file is cut short or damaged"
            )


def _check_indices(table: ParsedTable, first_row: int, numbers: Array, extent: int) -> Array:
    """Turn indices that count from 1 to `extent` into ones from 0. Refuse the line of any other number."""
    is_index = (numbers >= 1) & (numbers <= extent) & (numbers == np.floor(numbers))
    if not is_index.all():
        row = int(is_index.argmin())
        problem = f"has the index {numbers[row]:.15g}, but indices are whole numbers from 1 to {extent}"
        raise table.parser.refuse(first_row + row, problem)
    return numbers - 1


def _read_header(path: str) -> _MarketHeader:
    """Read the banner, the line of sizes, and the line after that."""
    lines = TextSource(path).lines()
    banner_line, banner = next(line for line in lines if line[1].strip())
    match banner.lower().partition("matrixmarket")[2].split():
        case ["matrix", "coordinate" | "array" as storage, field, symmetry, *_]:
            sparse = storage == "coordinate"
        case _:
            problem = "is no banner of a matrix, such as '%%MatrixMarket matrix coordinate real general'"
            raise line_error(path, banner_line, problem)
    if field not in _NUMBERS_IN_A_VALUE or symmetry not in _MIRRORS or (field == "pattern" and not sparse):
        raise line_error(path, banner_line, f"names an unknown kind of matrix, '{storage} {field} {symmetry}'")

    top = list(islice(uncommented(lines), 2))
    if not top:
        raise QdeimError(f"{path}: ends before the matrix's size; the file is cut short")
    size_line, text = top[0]
    words = text.split()
    wanted = "rows, columns and values" if sparse else "rows and columns"
    if len(words) != (3 if sparse else 2) or not all(map(str.isdecimal, words)):
        raise line_error(path, size_line, f"must give the numbers of {wanted}")
    rows, columns = map(int, words[:2])
    if symmetry != "general" and rows != columns:
        raise line_error(path, size_line, f"gives {rows} x {columns}, but a {symmetry} matrix is square")
    listed = int(words[2]) if sparse else _count_dense_values(rows, columns, symmetry)
    return _MarketHeader(sparse, field, symmetry, (rows, columns), listed, top[1] if len(top) > 1 else None)


def _count_dense_values(rows: int, columns: int, symmetry: str) -> int:
    if symmetry == "general":
        return rows * columns
    below_diagonal = rows * (rows - 1) // 2
    return below_diagonal if symmetry == "skew-symmetric" else below_diagonal + rows
