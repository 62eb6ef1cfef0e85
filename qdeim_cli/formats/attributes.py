"""The attributes that say how stored values are to be decoded, in the same terms for every format."""

from typing import Any

import numpy as np

from ..engine.matrix import Array

RANGES = ("valid_range", "valid_min", "valid_max")
DECODING = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", *RANGES}

# What NetCDF leaves where nothing was written. Its conventions exempt bytes.
NETCDF_FILLS = {
    "i2": 1 - 2**15,
    "u2": 2**16 - 1,
    "i4": 1 - 2**31,
    "u4": 2**32 - 1,
    "i8": 2 - 2**63,
    "u8": 2**64 - 2,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_SMALLEST_SENTINEL = 999  # a fill value of less magnitude, such as 0, may well be data
# The key of an attribute of our own. It is true where `_FillValue` is only NetCDF's default for integers.
UNDECLARED = "the fill value is a default"


def with_native_fill(attributes: dict[str, Any], fill: Any) -> dict[str, Any]:
    """Add the format's own fill value as `_FillValue`, if it is plainly a sentinel and no attribute names another."""
    if fill is None or "_FillValue" in attributes:
        return attributes
    is_sentinel = abs(complex(fill)) >= _SMALLEST_SENTINEL  # false for NaN
    if not is_sentinel:
        return attributes
    # A measurement can reach the default for integers, which lies at the end of the type's range.
    is_reachable = isinstance(fill, int | np.integer) and int(fill) in NETCDF_FILLS.values()
    return attributes | {"_FillValue": fill, UNDECLARED: is_reachable}


def as_complex(values: Array) -> Array:
    """Join (real, imag) records into complex numbers. Return any other values as they are."""
    if values.dtype.names is None:
        return values
    real, imaginary = values.dtype.names
    joined = values[real].astype(np.complex128)
    joined.imag = values[imaginary]
    return joined
