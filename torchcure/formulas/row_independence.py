"""Refusing a factor that gives a row other values among other rows.

Listed operations cannot do that. The user's own code can, so it is tried: on each distinct row
alone, or past a thousand on the likeliest and a sample; on the rest in parts; and beside outliers.
Its own warnings are not silenced meanwhile, because the filters belong to all threads.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchcure.formulas.evaluation import Rows, evaluate, is_listed
from torchcure.formulas.factors import Factor
from torchcure.formulas.tree import Node

_SINGLE_ROWS = 1_000
_PARTS = 50


def check_rows_stand_alone(factor: Factor, rows: Rows, count: int) -> None:
    if factor.tree.columns and _is_elementwise(factor.tree):
        return
    rows = {name: rows[name] for name in factor.tree.columns}
    table = factor.table(rows, count)
    with np.errstate(all="ignore"):
        if (
            not rows
            or _holds_a_summary(factor, rows, count)
            or not all(_agrees(factor, rows, part, table) for part in _parts(rows, table))
            or _minds_outliers(factor, rows, count)
        ):
            raise ValueError(
                f"The term {factor.name!r} gives a row other values when it stands alone, so "
                "predictions would be wrong. Use center() or scale(), which remember the fitted "
                "rows, or compute the column beforehand."
            )


def _is_elementwise(node: Node) -> bool:
    """Whether a tree needs no trial: each of its operations is known to act on single rows."""
    match node:
        case Node("call", (Node("attribute", (Node("module", _, _, "numpy"),), _, name), *args)):
            function = getattr(np, name)
            is_ufunc = isinstance(function, np.ufunc) and function.signature is None
            is_known = (is_ufunc or (name == "where" and len(args) == 3)) and not node.keywords
        case Node("call", (Node("attribute", (x,), _, "abs" | "clip" | "round"), *args)):
            is_known, args = True, [x, *args, *node.keywords.values()]
        case _:
            args = [*node.args, *node.keywords.values()]
            is_known = is_listed(node._replace(args=(), keywords={}))
    return is_known and all(map(_is_elementwise, args))


def _holds_a_summary(factor: Factor, rows: Rows, count: int) -> bool:
    """Whether a number such as x.std() is taken, even if it changes no fitted row."""
    calls = (node for node in factor.tree.walk() if node.op == "call" and node.columns)
    values = (evaluate(node, rows) for node in calls)
    return any(isinstance(value, float | np.number) or _is_count(value, count) for value in values)


def _is_count(value: object, count: int) -> bool:
    """A count of some rows. That of all may be only a shape, as in np.ones(len(x))."""
    return isinstance(value, int) and value != count


def _parts(rows: Rows, table: np.ndarray) -> Iterator[np.ndarray]:
    """Sets of row positions, those most likely to disagree first."""
    inputs = [x.codes if isinstance(x, pd.Categorical) else x for x in rows.values()]
    both = np.column_stack([*inputs, table[:, :20]]).astype(np.float64)
    order = np.argsort(both, axis=0)
    shuffled = np.random.default_rng(0).permutation(len(both))
    candidates = np.r_[order[:3].ravel(), order[-3:].ravel(), 0, len(both) - 1, shuffled]
    distinct = candidates[~pd.DataFrame(both[candidates]).duplicated().to_numpy()]
    yield from distinct[:_SINGLE_ROWS, None]
    yield shuffled
    yield np.repeat(shuffled[:100], 2)
    if len(distinct) > _SINGLE_ROWS:
        yield from np.array_split(shuffled, _PARTS)
        yield from np.array_split(order[:, 0], _PARTS)


def _agrees(factor: Factor, rows: Rows, part: np.ndarray, table: np.ndarray) -> bool:
    try:
        alone = factor.table({name: values[part] for name, values in rows.items()}, len(part))
    except ValueError:
        return False
    if (alone == table[part]).all():
        return True
    # Sums may round otherwise in a batch, and a network's in single precision.
    spread = np.nan_to_num(table[:1000].astype(np.float64).std(0))
    return bool(np.isclose(alone, table[part], 1e-6, 1e-5 * spread, equal_nan=True).all())


def _minds_outliers(factor: Factor, rows: Rows, count: int) -> bool:
    """A function that trims at so many sds may have found nothing to trim in the fitted rows."""
    for name, values in rows.items():
        for sign in (1, -1) if isinstance(values, np.ndarray) else ():
            moved = {**rows, name: values.copy()}
            moved[name][0] += sign * 100 * np.ceil(np.ptp(values))
            try:
                table = factor.table(moved, count)
            except ValueError:
                continue  # Such a row is refused, in any frame.
            if not all(_agrees(factor, moved, np.array([row]), table) for row in (0, count - 1)):
                return True
    return False
