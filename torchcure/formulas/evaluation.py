"""Evaluating an expression's tree on some rows, and the listed operations that it may use.

Only listed operations may be saved. Each acts on every row alone, and is harmless whatever it is
given.
"""

import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from torchcure.columns.reading import BadRows
from torchcure.formulas import transforms
from torchcure.formulas.parsing import LOGIC_ADVICE, POWER_ADVICE
from torchcure.formulas.tree import Node, check_levels
from torchcure.formulas.user_code import USER_OPERATIONS

_MAX_REPEATS = 1_000

# Each column as an array of floats or as a Categorical.
Rows = Mapping[str, Any]


def chained(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """Extend a binary function to many operands, so that a long sum is not a deep tree."""
    return lambda first, second, *rest: reduce(function, (second, *rest), first)


def _bounded(value: Any) -> Any:
    """Turn a huge integer into a float. Python's own grow without limit, as in 9**9**9."""
    return float(value) if isinstance(value, int) and abs(value) >= 2**63 else value


def _times(a: Any, b: Any) -> Any:
    for items, count in ((a, b), (b, a)):
        if isinstance(items, str | list | tuple) and not (
            isinstance(count, int)
            and len(items) * count <= _MAX_REPEATS
            and not any(isinstance(item, list | tuple) for item in items)
        ):
            raise ValueError("Text or a list cannot be multiplied like this.")
    return _bounded(a * b)


def _remainder(a: Any, b: Any) -> Any:
    if isinstance(a, str):
        raise ValueError("Text has no remainder.")
    return a % b


def _power(a: Any, b: Any) -> Any:
    return float(a) ** b if isinstance(a, int) and isinstance(b, int) and b > 63 else _bounded(a**b)


def _shift(a: Any, b: Any) -> Any:
    return _times(a, _power(2, b)) if isinstance(a, int) and isinstance(b, int) else a << b


def _truth(x: Any, remedy: str = LOGIC_ADVICE) -> Any:
    """Booleans, from a column of them that was read as numbers."""
    if not np.all((x == 0) | (x == 1)):
        raise ValueError(f"A logical operator needs booleans, or 0 and 1. {remedy}")
    return x == 1


def _bits(x: Any) -> Any:
    return x if np.asarray(x).dtype.kind in "iu" else _truth(x)


def _equal(a: Any, b: Any) -> Any:
    if all(isinstance(getattr(x, "dtype", None), pd.CategoricalDtype) for x in (a, b)):
        a, b = a.astype(object), b.astype(object)  # They need not have the same levels.
    return a == b


def _whole(x: pd.Series) -> pd.Series:
    """Whole numbers as integers, so that stage 2 is called C(stage)[T.2] in any dtype."""
    values = x.to_numpy()
    return x.astype(np.int64) if ((values % 1 == 0) & (abs(values) < 2**63)).all() else x


def _categorical(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
    check_levels(0 if levels is None else len(levels))
    return TRANSFORMS["C"](data, contrasts, levels=levels, **options)


def _unary(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Allow a ufunc only one operand. NumPy would write into a second."""

    def of_one_operand(x: Any) -> Any:
        return function(x)

    of_one_operand.__qualname__ = function.__name__
    return of_one_operand


_UNARY = ("log", "log2", "log10", "exp", "log1p", "sqrt", "abs")
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": lambda data: data,
    **{name: _unary(getattr(np, name)) for name in _UNARY[:4]},
    **{f"np.{name}": _unary(getattr(np, name)) for name in _UNARY},
    "np.minimum": lambda a, b: np.minimum(a, b),
    "np.maximum": lambda a, b: np.maximum(a, b),
    "np.clip": lambda a, a_min=None, a_max=None, *, min=None, max=None: np.clip(
        a, a_min if min is None else min, a_max if max is None else max
    ),
}
OPERATIONS: dict[str, Callable[..., Any]] = FUNCTIONS | {
    "+": chained(operator.add),
    "-": chained(operator.sub),
    "*": chained(_times),
    "/": chained(operator.truediv),
    "//": chained(operator.floordiv),
    "%": chained(_remainder),
    "**": chained(_power),
    "<<": chained(_shift),
    ">>": chained(operator.rshift),
    "&": chained(lambda a, b: _bits(a) & _bits(b)),
    "|": chained(lambda a, b: _bits(a) | _bits(b)),
    "^": chained(lambda a, b: _truth(a, POWER_ADVICE) ^ _truth(b, POWER_ADVICE)),
    "~": lambda x: _truth(x) ^ True,
    "==": _equal,
    "!=": lambda a, b: _equal(a, b) ^ True,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "negative": operator.neg,
    "positive": operator.pos,
    "whole": _whole,
}

_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly", "SAS", "custom")
CONTRASTS: dict[str, Callable[..., Any]] = {
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
    **{f"contr.{name}": getattr(TRANSFORMS["contr"], name) for name in _CONTRASTS},
}
# These set a factor up, and freezing turns them into levels, contrasts and states. A tree that
# still holds one after that may mix its rows, and is not listed.
SETTINGS: dict[str, Callable[..., Any]] = CONTRASTS | {
    "C": _categorical,
    "@": chained(operator.matmul),
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
}


def is_scalar(value: Any) -> bool:
    """Whether a value is None, or a bool, int, float or str of Python's own."""
    return value is None or type(value) in (bool, int, float, str)


def plain(value: Any) -> Any:
    """A scalar as one of Python's own, of bounded size. Anything else stays as it is."""
    return _bounded(value.item() if isinstance(value, np.float64 | np.int64 | np.str_) else value)


def evaluate(node: Node, rows: Rows) -> Any:
    """The value of a frozen tree."""
    args = [evaluate(arg, rows) for arg in node.args]
    keywords = {name: evaluate(arg, rows) for name, arg in node.keywords.items()}
    return step(node, args, spread(keywords), rows)


def step(node: Node, args: list[Any], keywords: dict[str, Any], rows: Rows) -> Any:
    """The value of one node, from those of its operands."""
    if node.op == "constant":
        return node.value
    if node.op == "column":
        # A copy, which the user's own function may change, and without the frame's labels.
        return pd.Series(rows[node.value], name=node.value, copy=True)
    if node.op == "ordered":
        return args[0].cat.set_categories(node.value, ordered=True)
    if node.op in transforms.KINDS:
        return transforms.apply(node.op, args[0], node.value)
    if node.op in USER_OPERATIONS:
        return USER_OPERATIONS[node.op](node, *args, **keywords)
    if node.op in SETTINGS:
        return SETTINGS[node.op](*args, **keywords)
    shapes = {getattr(x, "shape", ()) for x in (*args, *keywords.values())} - {(1,)}
    if any((*shape, 1) in shapes for shape in shapes if shape):
        # NumPy would pair every row with every other.
        raise ValueError("A column cannot be combined with a matrix of one column.")
    return OPERATIONS[node.op](*args, **keywords)


def spread(keywords: dict[str, Any]) -> dict[str, Any]:
    """Keyword arguments, with each `**options` among them unpacked."""
    groups = (value if name[:2] == "**" else {name: value} for name, value in keywords.items())
    return {name: value for group in groups for name, value in group.items()}


def is_listed(tree: Node) -> bool:
    """Whether a frozen tree has only listed operations, and none of the user's code."""
    return all(
        is_scalar(node.value)
        if node.op == "constant"
        else node.op in OPERATIONS or node.op in ("column", "ordered", *transforms.KINDS)
        for node in tree.walk()
    )


def as_table(value: Any, count: int) -> tuple[np.ndarray, list[Any] | None]:
    """A factor's numbers, (rows, columns), and the names of its fields if it has any."""
    fields = getattr(getattr(value, "__formulaic_metadata__", None), "column_names", None)
    value = unwrapped(value)
    if isinstance(value, dict | pd.DataFrame):
        fields = [name for name in value if not str(name).startswith("__")]
        value = np.column_stack([value[name] for name in fields])
    table = np.asarray(value)
    if table.ndim not in (1, 2) or len(table) != count:
        raise ValueError(
            "It does not give one value for each row. Make it a column of the frame, or if it "
            "is one, put its name in backticks."
        )
    if table.dtype.kind in "UScmM":
        raise ValueError("It does not give real numbers. Put C() around labels.")
    table = table if table.dtype.kind in "biuf" else table.astype(np.float64)
    if table.ndim == 1:
        return table[:, None], None
    return table, list(fields or range(table.shape[1]))


def unwrapped(value: Any) -> Any:
    """The value inside Formulaic's wrapper of metadata, if it has one."""
    return value.__wrapped__ if hasattr(value, "__formulaic_metadata__") else value


@contextmanager
def blaming(factor: str) -> Iterator[None]:
    """Raise any error in a factor, even from the user's code, as a ValueError that names it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        is_plain = type(error) in (ValueError, BadRows)
        reason = str(error) if is_plain else f"{type(error).__name__}: {error}."
        if "truth value" in reason:
            reason = LOGIC_ADVICE
        elif "Unordered Categoricals" in reason:
            reason = "Only ordered labels compare: use pd.Categorical(x, levels, ordered=True)."
        elif "Invalid comparison between dtype=category" in reason:
            reason = "Ordered labels compare only with one of their own levels."
        raise ValueError(f"The term {factor[:200]!r} cannot be evaluated. {reason}") from error
