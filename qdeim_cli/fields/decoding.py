"""From stored values to numbers: the CF conventions for packing and missing data.

*Packed* values are multiplied by `scale_factor`, and `add_offset` is added. A *mark* is a stored value that is declared
to mean "missing". The *meant* type is the stored one, with the other sign if the attribute `_Unsigned` says so.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.matrix import Array, Sparse, double, precision_of, single
from ..errors import QdeimError, UsageError
from ..formats.attributes import DECODING, RANGES, UNDECLARED, as_complex
from ..formats.entry import Entry, text_of

_USER_MARKS = "--missing"  # the attribute that carries the user's own marks


def _parse_numbers(value: Any) -> Array | None:
    """Read an attribute as a vector, which is empty if it has no value. Return None if it is not numeric."""
    if value is None or getattr(value, "shape", ()) is None:  # HDF5's empty attributes have no shape
        return np.empty(0)
    try:
        found = as_complex(np.atleast_1d(value).ravel())
        if found.dtype.kind in "biufc":
            return found
        words = text_of(found).replace(",", " ").split()
        return np.array(words, float)
    except (TypeError, ValueError):
        return None


def with_missing(entry: Entry, values: float | Sequence[float]) -> Entry:
    """Return the entry with the user's fill values declared."""
    if not np.size(values):
        return entry
    marks = _parse_numbers(values)
    if marks is None:
        raise UsageError(f"--missing takes a number, such as -9999, not {values}")
    return replace(entry, attributes={**entry.attributes, _USER_MARKS: marks})


def refuse_marks(matrix: Sparse, values: float | Sequence[float]) -> None:
    """Refuse a sparse matrix that holds one of the user's fill values, since it is not decoded."""
    for mark in np.ravel(np.asarray(values, float)):
        is_left_out = mark == 0 and matrix.values.nnz < matrix.shape[0] * matrix.shape[1]
        if is_left_out or np.isclose(matrix.values.data, mark, rtol=matrix.precision, atol=0).any():
            raise QdeimError(f"{matrix.name}: is sparse, so --missing cannot mask its {mark:g}; store it as dense")


def descriptive(entry: Entry) -> dict[str, Any]:
    """Return the attributes that still hold once some of its values are decoded."""
    stale = {*DECODING, UNDECLARED, "actual_range"}
    return {key: value for key, value in entry.attributes.items() if key not in stale and not key.startswith("_")}


def _find_meant_type(stored: np.dtype, attributes: Mapping[str, Any]) -> np.dtype:
    unsigned = text_of(attributes.get("_Unsigned")).strip().lower()
    if stored.kind == "i" and unsigned == "true":
        return np.dtype(f"u{stored.itemsize}")
    if stored.kind == "u" and unsigned == "false":
        return np.dtype(f"i{stored.itemsize}")
    return stored


class Decoder:
    """Unpacks an array's values, and turns its marks into NaN.

    Values that are only *suspect* stay: `screening` judges them by their whole row.
    """

    def __init__(self, name: str, stored: np.dtype, attributes: Mapping[str, Any], warn: Callable[[str], None]) -> None:
        is_pair = bool(stored.names)  # of a real and an imaginary part
        self.dtype = double(np.complex128 if is_pair else stored)
        self._name = name
        self._attributes = attributes
        self._warn = warn
        self._stored = stored
        self._meant = _find_meant_type(stored, attributes)

        self._scale = self._read_packing("scale_factor", 1.0)
        self._offset = self._read_packing("add_offset", 0.0)
        self._packed = self._scale != 1 or self._offset != 0

        fills = self._read_marks("_FillValue")
        self.default_fill = None  # the format's own fill value, if nobody declared one
        if fills and attributes.get(UNDECLARED):
            self.default_fill = fills.pop()
        self._marks = self._read_marks("missing_value") + fills + self._read_marks(_USER_MARKS)
        self._low, self._high = self._read_valid_range()

        self.is_coarse = self._packed or precision_of(stored) > precision_of(self.dtype)
        self.exact_dtype = self.dtype  # the narrowest type that holds every decoded value
        if not self._packed and np.can_cast(stored[0] if is_pair else stored, single(self.dtype)):
            self.exact_dtype = single(self.dtype)

    def _read_packing(self, key: str, default: float) -> float:
        found = _parse_numbers(self._attributes.get(key))
        if found is None:
            raise QdeimError(f"{self._name}: the attribute {key} is not a number")
        if found.size > 1:
            raise QdeimError(f"{self._name}: scale_factor and add_offset must be single numbers")
        return float(found[0].real) if found.size else default

    def _cast_exactly(self, number: Any) -> Any:
        """Cast a number to the meant type, or return None if it changes. Under `_Unsigned` either sign will do."""
        number = number.real.item()
        for dtype in (self._meant, self._stored):
            with np.errstate(all="ignore"):
                cast = np.array(number).astype(dtype.newbyteorder("="))
            if cast.item() == number:
                return cast.view(self._meant.newbyteorder("="))[()]
        return None

    def _read_marks(self, key: str) -> list[Any]:
        """Read the marks in an attribute, as values that can be compared with the data."""
        found = _parse_numbers(self._attributes.get(key))
        if found is None:
            self._warn(f"{self._name}: the attribute {key} is not a number, and is ignored")
            return []
        found = found[~np.isnan(found)]
        stored = self._stored
        if stored.kind in "biu":
            return [mark for mark in map(self._cast_exactly, found) if mark is not None]
        with np.errstate(all="ignore"):  # a mark written in double precision must match data in single
            if stored.kind == "c":
                return list(found.astype(stored))
            if stored.names is None:
                return list(found.real.astype(stored))
            real = found.real.astype(stored[0]).astype(float)
            imaginary = found.imag.astype(stored[0]).astype(float)
            marks = list(real + 1j * imaginary)
            if found.dtype.kind != "c":
                marks += list(real + 1j * real)  # a real mark may fill both parts of a pair
        return marks

    def _read_valid_range(self) -> tuple[Any, Any]:
        """Read the least and the greatest valid value. Either may be None, and both are if they contradict."""
        valid_range, valid_min, valid_max = (self._read_limits(key) for key in RANGES)
        if len(valid_range) == 2:
            low, high = valid_range
        else:
            low = valid_min[0] if valid_min else None
            high = valid_max[0] if valid_max else None
        if low is not None and high is not None and low > high:
            return None, None
        return low, high

    def _read_limits(self, key: str) -> list[Any]:
        """Read limits, if they are of the data's own type. On packed data, others are often in unpacked units."""
        found = np.atleast_1d(self._attributes.get(key, [])).ravel()
        if found.dtype.kind not in "iuf" or self._stored.kind not in "iuf":
            return []
        if self._packed and (found.dtype.kind == "f") != (self._stored.kind == "f"):
            return []
        limits = [self._cast_exactly(number) for number in found]
        return [] if any(limit is None for limit in limits) else limits

    def _as_meant(self, stored: Array) -> Array:
        if self._meant.kind == self._stored.kind:
            return as_complex(stored)
        return stored.view(self._meant.newbyteorder(stored.dtype.byteorder))

    def __call__(self, stored: Array) -> Array:
        """Decode to double precision."""
        return self.decode_exactly(stored).astype(self.dtype, copy=False)

    def decode_exactly(self, stored: Array) -> Array:
        """Decode to `exact_dtype`. Values that need no change are not copied."""
        stored = self._as_meant(stored)
        values = stored.astype(self.exact_dtype, copy=self._packed)
        if self._packed:
            self._unpack(values)
        for mark in self._marks:
            missing = stored == mark
            if missing.any():
                if values is stored:
                    values = stored.copy("K")
                np.copyto(values, np.nan, where=missing)
        return values

    def _unpack(self, values: Array) -> None:
        """Scale and shift values in place."""
        # A mark may overflow before it is replaced. Any other value that does is refused when its block is checked.
        with np.errstate(over="ignore", invalid="ignore"):
            values *= self._scale
            values += self._offset
            for mark in self._attributes.get(_USER_MARKS, ()):  # the user may have seen it unpacked
                values[np.abs(values - mark) < abs(self._scale) / 2] = np.nan

    def find_unwritten(self, stored: Array) -> Array:
        """Find where the values equal a default fill value that nobody declared."""
        if self.default_fill is None:
            return np.zeros(stored.shape, bool)
        return np.asarray(self._as_meant(stored) == self.default_fill)

    @property
    def has_suspects(self) -> bool:
        return any(rule is not None for rule in (self.default_fill, self._low, self._high))

    def find_suspects(self, stored: Array) -> Array:
        """Find where the values are outside the valid range or may be unwritten, and no mark settles it."""
        found = self.find_unwritten(stored)
        stored = self._as_meant(stored)
        if self._low is not None:
            found |= stored < self._low
        if self._high is not None:
            found |= stored > self._high
        for mark in self._marks:
            found &= stored != mark
        return found
