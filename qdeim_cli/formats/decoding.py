"""From stored values to numbers: the CF conventions for packing and missing data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..engine.matrix import Array, double
from ..errors import QdeimError
from .entry import text_of

ATTRIBUTES = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", "bounds", "coordinates"}

_SENTINEL = 999


def with_native_fill(attributes: dict[str, Any], fill: Any, means_missing: bool = False) -> dict[str, Any]:
    """The format's own fill value marks missing data if it is plainly a sentinel. Zero is always data."""
    if fill is None or fill == 0 or not (means_missing or abs(float(fill)) >= _SENTINEL):
        return attributes
    return {"_FillValue": fill} | attributes


def as_complex(values: Array) -> Array:
    """Join (real, imag) records; other values pass."""
    if values.dtype.names is None:
        return values
    real, imaginary = values.dtype.names
    joined = values[real].astype(np.complex128)
    joined.imag = values[imaginary]
    return joined


class Decoder:
    def __init__(self, name: str, stored: np.dtype, attributes: Mapping[str, Any]) -> None:
        self.dtype = double(np.complex128 if stored.names else stored)

        def numbers(key: str) -> Array:
            try:
                found = np.atleast_1d(attributes.get(key, [])).ravel()
                return found if found.dtype.kind in "biufc" else found.astype(float)
            except (TypeError, ValueError):
                raise QdeimError(f"{name}: the attribute {key} is not a number") from None

        scale, offset = numbers("scale_factor"), numbers("add_offset")
        if scale.size > 1 or offset.size > 1:
            raise QdeimError(f"{name}: scale_factor and add_offset must be single numbers")
        self._scale = float(scale[0].real) if scale.size else 1.0
        self._offset = float(offset[0].real) if offset.size else 0.0
        self._unsigned = stored.kind == "i" and text_of(attributes.get("_Unsigned")).lower() == "true"
        marks = [mark for key in ("_FillValue", "missing_value") for mark in numbers(key) if not np.isnan(mark)]
        # A mark written in double precision must match data in single.
        self._marks = [stored.type(mark.real) if stored.kind == "f" else mark for mark in marks]

    def __call__(self, stored: Array) -> Array:
        stored = as_complex(stored)
        values = stored.view(stored.dtype.str.replace("i", "u")) if self._unsigned else stored
        packed = (self._scale, self._offset) != (1, 0)
        values = values.astype(self.dtype, copy=packed or bool(self._marks))
        if packed:
            values *= self._scale
            values += self._offset
        for mark in self._marks:
            values[stored == mark] = np.nan
        return values
