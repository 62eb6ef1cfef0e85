"""What every input format provides: a container of named arrays.

A *container* is an open input. An *entry* describes one of its arrays, without reading the values.
A *reader* returns the values in a *box*, which is a slice for each axis.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..engine.matrix import Array
from ..engine.rawfile import Box
from ..errors import QdeimError
from .files import Files

Reader = Callable[[Box], Array]

KEYS = "dict_key"  # the dimension along the keys of a Python dict
_COMPLEX_FIELDS = {("real", "imag"), ("r", "i"), ("re", "im")}
# NetCDF has no complex type; by convention a last dimension with one of these names holds the two parts.
_COMPLEX_DIMENSIONS = {"_pfnc_complex", "complex", "ri"}
_LONGEST_DETAIL = 200  # characters of a library's message


@dataclass(frozen=True)
class Entry:
    """An array as a file describes it. `load` gives a `Reader`, or for a sparse entry the SciPy array.

    `companions` gives the arrays that describe this one, on its dimensions. Its *coordinates* are those that are named
    as a dimension or in the attribute `coordinates`, as CF has it. One of type object holds labels, as `str`.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], Any]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    dimensions: tuple[str, ...] = ()
    chunks: tuple[int, ...] | None = None
    fortran: bool = False  # the first axis varies fastest in storage
    matlab: bool = False  # axes flatten in column order, and a 1 x n array is a vector
    sparse: bool = False
    companions: Callable[[], list["Entry"]] | None = None  # None leaves it to the container, and CF's rules
    unlimited: int | None = None  # the axis of NetCDF's record dimension
    snapshot_axes: tuple[int, ...] | None = None  # the default, where the format knows it
    identity: Hashable = None  # coordinates with the same one are equal, and need not be read to tell
    title: str = ""  # the variable's name, where `name` is only that of a step or of the whole table
    plain_chunks: bool = False  # the chunks are stored as they are, so any part of one reads as from a plain file

    def __post_init__(self) -> None:
        """Present a last dimension of real and imaginary parts as one (real, imag) record."""
        if not self._ends_in_complex_dimension():
            return
        pair = np.dtype([("real", self.dtype), ("imag", self.dtype)])
        vars(self).update(  # the fields are frozen
            shape=self.shape[:-1],
            dtype=pair,
            load=partial(_load_pairs, self.load, pair),
            dimensions=self.dimensions[:-1],
            chunks=None if self.chunks is None else self.chunks[:-1],
        )

    def _ends_in_complex_dimension(self) -> bool:
        if len(self.shape) < 2 or len(self.dimensions) != len(self.shape):
            return False
        return self.dimensions[-1] in _COMPLEX_DIMENSIONS and self.shape[-1] == 2 and self.dtype.kind == "f"

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def long_axes(self) -> int:
        """Count the axes that have more than one element."""
        return sum(extent > 1 for extent in self.shape)


def held(
    name: str, values: Array, dimensions: tuple[str, ...] = (), attributes: Mapping[str, Any] | None = None
) -> Entry:
    """Make an entry for an array in memory. It can be pickled, as a result must be to leave a worker process."""
    return Entry(name, values.shape, values.dtype, partial(_load_held, values), attributes or {}, dimensions)


def _load_held(values: Array) -> Reader:
    return values.__getitem__


def whole(entry: Entry) -> Array:
    """Read all of an entry's values, as they are stored."""
    read = entry.load()
    box = tuple(slice(0, extent) for extent in entry.shape)
    return np.asarray(read(box))


def _load_pairs(load: Callable[[], Reader], pair: np.dtype) -> Reader:
    """Turn a reader of (..., 2) real numbers into one of (...) records of the type `pair`."""
    read_parts = load()

    def read_pairs(box: Box) -> Array:
        parts = np.ascontiguousarray(read_parts((*box, slice(0, 2))), pair["real"])
        return parts.view(pair)[..., 0]

    return read_pairs


def is_complex_pair(dtype: np.dtype) -> bool:
    """Tell whether a record type holds a real and an imaginary part."""
    names = tuple(name.lower() for name in dtype.names or ())
    return names in _COMPLEX_FIELDS and all(dtype[index].kind in "iuf" for index in (0, 1))


def is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "biufc" or is_complex_pair(dtype)


def text_of(value: Any) -> str:
    """Return an attribute's value as text. NetCDF 4 stores one of string type as a list, even of one."""
    if isinstance(value, list | tuple):
        return " ".join(map(text_of, value))
    if isinstance(value, np.ndarray):
        return " ".join(map(text_of, np.ravel(value)))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class Container(ABC):
    """An open input. Each format has a subclass."""

    format: str  # its name, as users see it
    plain = False  # set for a basis or an index set, in which no column or array is taken for a coordinate
    sites: str | None = None  # set to the column that names each line's site, in a long table

    def __init__(self, path: str, files: Files) -> None:
        self.path = path
        self.files = files

    def accepts(self) -> bool:
        """Take a second look at the file, for a format that its first bytes cannot tell from another."""
        return True

    @abstractmethod
    def entries(self) -> list[Entry]:
        """Return all numeric arrays."""

    def find(self, name: str) -> list[Entry]:
        """Return the array of this name, or all arrays in the group of this name, or all if it is empty."""
        if not name:
            return list(self.entries())
        return [entry for entry in self.entries() if entry.name == name or entry.name.startswith(f"{name}/")]

    def entries_for_patterns(self) -> list[Entry]:
        """Return the arrays whose names a pattern is matched against."""
        return self.entries()

    def attributes(self) -> Mapping[str, Any]:
        """Return the attributes of the file itself."""
        return {}

    def labels(self, group: str) -> list[Entry]:
        """Return the arrays of text in a group."""
        return []

    def text(self, name: str) -> Entry | None:
        """Return the array of this name with its values as they are stored, if it holds text."""
        return None

    def records(self) -> dict[str, list[str]] | None:
        """Return each column's fields as text, if this is a small table with a header, and otherwise None."""
        return None

    def split_lines(self) -> Iterator[list[str]]:
        """Yield each line's fields as text, if this is a text table."""
        return iter(())

    def names(self) -> list[str]:
        """Return the names to offer when one is not found."""
        return [entry.name for entry in self.entries() if entry.name]


class NeverWritten(QdeimError):
    """An array was declared, but holds no values."""


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Give the file's name and the likely cause to whatever a library raises for a damaged file."""
    try:
        yield
    except (QdeimError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename and error.strerror:
            raise QdeimError(f"{name}: {error.strerror}") from error
        detail = " ".join(str(error).split())[:_LONGEST_DETAIL] or type(error).__name__
        raise QdeimError(f"{name}: cannot be read ({detail}); the file may be cut short or damaged") from error


def require_length(name: str, claimed: int, held: int) -> None:
    """Refuse a file that holds fewer bytes than its header claims."""
    if claimed > held:
        raise QdeimError(
            f"{name}: the header claims {claimed:,} bytes but there are only {held:,}; the file is cut short or damaged"
        )


def checked_sparse(values: Any) -> Any:
    """Verify the indices of a sparse array from a file, since SciPy's kernels trust them. Return the array."""
    if hasattr(values, "check_format"):
        values.check_format(full_check=True)
    return values
