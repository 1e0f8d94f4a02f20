"""A frozen factor, and the products of factors that make a design's columns."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchcure.columns.reading import BadRows, recoded
from torchcure.formulas.evaluation import Rows, as_table, blaming, evaluate, unwrapped
from torchcure.formulas.tree import Node


class Factor(NamedTuple):
    """An expression, and how its values become columns.

    Attributes:
        levels: None for numbers.
        kept: Which of its columns, or of its levels' indicators, enter the design.
        contrasts: (levels, columns), to stand in for the indicators.
    """

    name: str
    tree: Node
    levels: list[Any] | None
    kept: list[int]
    contrasts: list[list[float]] | None = None

    def table(self, rows: Rows, count: int) -> np.ndarray:
        """(rows, kept columns)"""
        if self.levels is None and self.tree.op == "column":
            return rows[self.tree.value][:, None]
        if self.levels is None:
            with blaming(self.name):
                return as_table(evaluate(self.tree, rows), count)[0][:, self.kept]
        codes = self.codes(rows, count)
        if self.contrasts is None:
            return codes[:, None] == np.array(self.kept)
        return np.array(self.contrasts)[:, self.kept][codes]

    def codes(self, rows: Rows, count: int) -> np.ndarray:
        """The position of each row's label among the levels."""
        read = rows[self.tree.value] if self.tree.op == "column" else None
        if isinstance(read, pd.Categorical) and read.categories.tolist() == self.levels:
            return read.codes
        with blaming(self.name):
            values = unwrapped(evaluate(self.tree, rows))
            if np.shape(values) != (count,):
                raise ValueError("It does not give one label for each row.")
            codes, found = pd.Series(values).factorize()
        source = f"Column {self.tree.column!r}" if self.tree.column else f"The term {self.name!r}"
        if missing := int((codes < 0).sum()):
            raise BadRows(
                f"{source} has no level in {missing:,} rows, which are out of its range.",
                f"{self.name!r} has no level",
                codes < 0,
            )
        return recoded(codes, list(found), list(self.levels or ()), self.name, source)


class Interaction(NamedTuple):
    """Every product of one column from each of some factors, times a number."""

    factors: list[int]
    multiplier: float = 1

    def table(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        """The first factor's columns vary fastest."""
        # Formulaic's order of multiplying, since a fit knows its rows by their very bits.
        mine = [tables[index] for index in self.factors]
        single = [table for table in mine if table.shape[1] == 1]
        wide = [table for table in mine if table.shape[1] != 1]
        product = reduce(_outer, wide + ([reduce(np.multiply, single)] if single else []))
        return product if self.multiplier == 1 else self.multiplier * product


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a[:, None, :] * b[:, :, None]).reshape(len(a), a.shape[1] * b.shape[1])
