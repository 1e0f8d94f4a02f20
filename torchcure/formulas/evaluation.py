"""Evaluating an expression's tree on some rows."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from torchcure.columns.reading import BadRows
from torchcure.formulas import advice, transforms
from torchcure.formulas.operations import OPERATIONS, SETTINGS, is_scalar
from torchcure.formulas.tree import Node
from torchcure.formulas.user_code import OWN

# Each column as an array of floats or as a Categorical.
Rows = Mapping[str, Any]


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
    if node.op in OWN:
        return OWN[node.op](node, *args, **keywords)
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
            reason = advice.LOGIC
        elif "Unordered Categoricals" in reason:
            reason = "Only ordered labels compare: use pd.Categorical(x, levels, ordered=True)."
        elif "Invalid comparison between dtype=category" in reason:
            reason = "Ordered labels compare only with one of their own levels."
        raise ValueError(f"The term {factor[:200]!r} cannot be evaluated. {reason}") from error
