"""From stored values to numbers: the CF conventions for packing and missing data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.matrix import Array, double, precision_of, single
from ..errors import QdeimError, UsageError
from ..formats.attributes import DECODING, RANGES, UNDECLARED, as_complex
from ..formats.entry import Entry, text_of

_GIVEN = "--missing"


def _numbers(value: Any) -> Array | None:
    """An attribute as a vector, which is empty if it has no value. None if it is not numeric."""
    if value is None or getattr(value, "shape", ()) is None:  # HDF5's empty attributes have no shape
        return np.empty(0)
    try:
        found = as_complex(np.atleast_1d(value).ravel())
        return found if found.dtype.kind in "biufc" else np.array(text_of(found).replace(",", " ").split(), float)
    except (TypeError, ValueError):
        return None


def with_missing(entry: Entry, values: float | Sequence[float]) -> Entry:
    """The entry with the user's fill values declared."""
    if not np.size(values):
        return entry
    if (marks := _numbers(values)) is None:
        raise UsageError(f"--missing takes a number, such as -9999, not {values}")
    return replace(entry, attributes={**entry.attributes, _GIVEN: marks})


def descriptive(entry: Entry) -> dict[str, Any]:
    """The attributes that still hold once some of its values are decoded."""
    stale = {*DECODING, UNDECLARED, "actual_range"}
    return {key: value for key, value in entry.attributes.items() if key not in stale and not key.startswith("_")}


class Decoder:
    """Declared marks become NaN. Values that are only *suspect* stay: `screening` judges them by their whole row."""

    def __init__(self, name: str, stored: np.dtype, attributes: Mapping[str, Any], warn: Callable[[str], None]) -> None:
        self.dtype = double(np.complex128 if stored.names else stored)
        self._name, self._attributes, self._warn = name, attributes, warn
        self._stored = stored
        flipped = {("i", "true"): "u", ("u", "false"): "i"}.get(
            (stored.kind, text_of(attributes.get("_Unsigned")).strip().lower())
        )
        self._meant = np.dtype(f"{flipped}{stored.itemsize}") if flipped else stored
        self._scale, self._offset = self._packing("scale_factor", 1.0), self._packing("add_offset", 0.0)
        self._packed = (self._scale, self._offset) != (1, 0)
        fills, self._marks = self._marks_in("_FillValue"), self._marks_in("missing_value")
        self.default_fill = fills.pop() if fills and attributes.get(UNDECLARED) else None
        self._marks += fills + self._marks_in(_GIVEN)
        self._low, self._high = self._valid_range()
        self.is_coarse = self._packed or precision_of(stored) > precision_of(self.dtype)
        self.exact_dtype = self.dtype  # the narrowest type that holds every decoded value
        if not self._packed and np.can_cast(stored[0] if stored.names else stored, single(self.dtype)):
            self.exact_dtype = single(self.dtype)

    def _packing(self, key: str, default: float) -> float:
        found = _numbers(self._attributes.get(key))
        if found is None:
            raise QdeimError(f"{self._name}: the attribute {key} is not a number")
        if found.size > 1:
            raise QdeimError(f"{self._name}: scale_factor and add_offset must be single numbers")
        return float(found[0].real) if found.size else default

    def _exactly(self, number: Any) -> Any:
        """The number in the data's type, or None. Under `_Unsigned` it may be written with either sign."""
        number = number.real.item()
        for dtype in (self._meant, self._stored):
            with np.errstate(all="ignore"):
                cast = np.array(number).astype(dtype.newbyteorder("="))
            if cast.item() == number:
                return cast.view(self._meant.newbyteorder("="))[()]
        return None

    def _marks_in(self, key: str) -> list[Any]:
        found = _numbers(self._attributes.get(key))
        if found is None:
            self._warn(f"{self._name}: the attribute {key} is not a number, and is ignored")
            return []
        found = found[~np.isnan(found)]
        stored = self._stored
        if stored.kind in "biu":
            return [mark for mark in map(self._exactly, found) if mark is not None]
        with np.errstate(all="ignore"):  # a mark written in double precision must match data in single
            if stored.names is None:
                return list((found if stored.kind == "c" else found.real).astype(stored))
            real, imaginary = (part.astype(stored[0]).astype(float) for part in (found.real, found.imag))
        return [*(real + 1j * imaginary), *(() if found.dtype.kind == "c" else real + 1j * real)]

    def _valid_range(self) -> tuple[Any, Any]:
        both, low, high = (self._limits(key) for key in RANGES)
        least, most = both if len(both) == 2 else (low[0] if low else None, high[0] if high else None)
        return (None, None) if least is not None and most is not None and least > most else (least, most)

    def _limits(self, key: str) -> list[Any]:
        """Only limits of the data's own type count: on packed data, others are often in unpacked units."""
        found = np.atleast_1d(self._attributes.get(key, [])).ravel()
        if found.dtype.kind not in "iuf" or self._stored.kind not in "iuf":
            return []
        if self._packed and (found.dtype.kind == "f") != (self._stored.kind == "f"):
            return []
        limits = [self._exactly(number) for number in found]
        return [] if any(limit is None for limit in limits) else limits

    def _as_meant(self, stored: Array) -> Array:
        if self._meant.kind == self._stored.kind:
            return as_complex(stored)
        return stored.view(self._meant.newbyteorder(stored.dtype.byteorder))

    def __call__(self, stored: Array) -> Array:
        return self.decode_exactly(stored).astype(self.dtype, copy=False)

    def decode_exactly(self, stored: Array) -> Array:
        """Decode to `exact_dtype`. Values that need no change are not copied."""
        stored = self._as_meant(stored)
        values = stored.astype(self.exact_dtype, copy=self._packed)
        if self._packed:
            values *= self._scale
            values += self._offset
            for mark in self._attributes.get(_GIVEN, ()):  # the user may have seen it unpacked
                values[np.abs(values - mark) < abs(self._scale) / 2] = np.nan
        for mark in self._marks:
            missing = stored == mark
            if missing.any():
                if values is stored:
                    values = stored.copy("K")
                np.copyto(values, np.nan, where=missing)
        return values

    def unwritten(self, stored: Array) -> Array:
        """Where the values equal a default fill value that nobody declared."""
        if self.default_fill is None:
            return np.zeros(stored.shape, bool)
        return np.asarray(self._as_meant(stored) == self.default_fill)

    @property
    def has_suspects(self) -> bool:
        return any(rule is not None for rule in (self.default_fill, self._low, self._high))

    def suspects(self, stored: Array) -> Array:
        """Where the values are outside the valid range or may be unwritten, and no mark settles it."""
        found, stored = self.unwritten(stored), self._as_meant(stored)
        if self._low is not None:
            found |= stored < self._low
        if self._high is not None:
            found |= stored > self._high
        for mark in self._marks:
            found &= stored != mark
        return found
