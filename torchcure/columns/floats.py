"""Restoring the numbers that were written, where a file's format has changed their last digits."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# pandas.read_sas gives this, 5.4e-79, for each 0 in a SAS transport file.
SAS_ZERO = 2.0**-260

_POWERS_OF_TEN = np.array([float(10**k) for k in range(23)])  # all that float64 holds exactly
_VALUES_AT_ONCE = 2**15


def is_narrow(dtype: Any) -> bool:
    """Whether a NumPy, nullable, sparse or Arrow dtype holds floats below double precision."""
    return precision_of(dtype) != "f8"


def precision_of(dtype: Any) -> str:
    """The NumPy float type in which to read such a column: its own if narrow, or else "f8"."""
    size = getattr(dtype, "subtype", dtype).itemsize if dtype.kind == "f" else 8
    return f"f{min(size, 8)}"


def as_written(values: NDArray[np.floating], *, copy: bool = False) -> NDArray[np.float64]:
    """The floats in double precision, with float32's 1.2 as 1.2 and SAS's zero as 0.

    A plain cast would give 1.20000005, which falls on the wrong side of `x > 1.2`. Each value
    becomes the short decimal that rounds to it, if it has one, so order and ties are kept.
    """
    if not is_narrow(values.dtype):
        wide = values.astype(np.float64, copy=copy)
        is_zero = wide == SAS_ZERO
        return np.where(is_zero, 0.0, wide) if is_zero.any() else wide
    flat, wide = values.ravel(), np.empty(values.size)
    for first in range(0, len(flat), _VALUES_AT_ONCE):
        some = slice(first, first + _VALUES_AT_ONCE)
        wide[some] = _decimals(flat[some])
    return wide.reshape(values.shape)


def _decimals(narrow: NDArray[np.floating]) -> NDArray[np.float64]:
    exact = found = narrow.astype(np.float64)
    digits = np.finfo(narrow.dtype).precision  # So many always survive, and one more often does.
    with np.errstate(all="ignore"):
        exponent = np.floor(np.log10(np.abs(exact))).astype(np.intp)
        for places in (digits - exponent, digits - exponent - 1):
            scale = _POWERS_OF_TEN.take(places, mode="clip")
            rounded = np.rint(exact * scale) / scale
            found = np.where(rounded.astype(narrow.dtype) == narrow, rounded, found)
    return found


def before_widening(value: Any) -> Any:
    """A float as it was written, if it may have been cast from float32 or read from SAS.

    Lists and arrays are treated by element, and anything else is returned as it is.
    """
    if type(value) in (list, tuple, set):
        return type(value)(map(before_widening, value))
    if not isinstance(value, float) and getattr(getattr(value, "dtype", None), "kind", "") != "f":
        return value
    if not isinstance(value, float | np.generic | np.ndarray):  # A Series keeps its labels.
        return value.map(before_widening) if hasattr(value, "map") else value
    wide = np.asarray(value, np.float64)
    with np.errstate(over="ignore"):
        narrow = wide.astype(np.float32)
    found = np.where(narrow == wide, as_written(narrow), as_written(wide))
    return found if found.ndim else found.item()
