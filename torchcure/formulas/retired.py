"""Listed operations that no new formula gets, and that fits of format 1 still need.

Its formulas were Python's, with NumPy's meaning of every operator and option.
"""

import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np

_ONE_OPERAND = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
# The number of operands that come before `out`.
UFUNCS = dict.fromkeys(_ONE_OPERAND, 1) | {"minimum": 2, "maximum": 2, "clip": 3}
UFUNC_OPTIONS = ("dtype", "casting", "signature")


def _ufunc(name: str, *operands: Any, **options: Any) -> Any:
    is_plain = all(re.fullmatch(r"[\w<=>-]{1,12}", value) for value in options.values())
    if UFUNCS.get(name) != len(operands) or not is_plain or options.keys() - UFUNC_OPTIONS:
        raise ValueError("A NumPy function is given what is not listed.")
    if np.dtype(options.get("dtype")).kind not in "biufcO":
        raise ValueError("A dtype must be one of numbers.")
    return getattr(np, name)(*operands, **options)


def _array(*numbers: Any) -> Any:
    """One number for each column of a matrix."""
    if not numbers or not all(type(x) in (bool, int, float) for x in numbers):
        raise ValueError("A list in arithmetic must hold numbers.")
    return np.array(numbers)


def _matrix_product(matrix: Any, width: int | None, *numbers: Any) -> Any:
    """With a constant vector, or a constant matrix of this width."""
    if np.ndim(matrix) != 2:
        raise ValueError("@ with a list needs a matrix on its left.")
    return matrix @ _array(*numbers).reshape(-1 if width is None else (-1, width))


def _weighted_sum(weights: Any, *columns: Any) -> Any:
    return _array(*weights.tolist()) @ list(columns)


def _inner_product(a: Any, b: Any) -> Any:
    """The one operation that reads other rows. A fit that has it carries a warning."""
    if (np.ndim(a), np.ndim(b)) != (1, 1):
        raise ValueError("@ needs two columns, or a list.")
    return np.asarray(a) @ np.asarray(b)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "ufunc": _ufunc,
    "array": _array,
    "matrix product": _matrix_product,
    "weighted sum": _weighted_sum,
    "inner product": _inner_product,
    "invert": operator.invert,
}
BITWISE = {"and": operator.and_, "or": operator.or_, "xor": operator.xor}
