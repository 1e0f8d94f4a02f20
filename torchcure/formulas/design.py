"""One part's covariates as plain data, which fitting, predicting and saving share."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from torchcure.columns.reading import (
    Array,
    BadRows,
    Label,
    as_categorical,
    find_column,
    finite_numbers,
    level_codes,
    listed,
)
from torchcure.formulas.evaluation import Rows
from torchcure.formulas.factors import Factor, Interaction
from torchcure.formulas.tree import polynomial_degree
from torchcure.model.terms import Part, Term

Variables = dict[str, list[Label] | None]

_ROWS_IN_CACHE = 4_096


class Extra(Protocol):
    """A group, a smooth, a ridge or an offset, frozen at the fit."""

    @property
    def name(self) -> str: ...

    @property
    def variables(self) -> Variables:
        """The frame's columns that it reads."""

    def term(self, part: Part) -> Term:
        """What the model makes of its columns."""

    def matrix(self, frame: pd.DataFrame) -> Array:
        """(rows, the term's width)"""


@dataclass(frozen=True)
class Design:
    """Turns a frame into a matrix with no intercept column.

    Attributes:
        variables: The columns that the fixed effects read, with their levels or None for numbers.
        factors: The expressions in them, each with its coding.
        interactions: The products of factors, whose columns stand side by side in the matrix.
        columns: The names of the fixed effects' columns.
        extras: The other terms, whose columns follow those.
    """

    variables: Variables
    factors: list[Factor]
    interactions: list[Interaction]
    columns: list[str]
    extras: tuple[Extra, ...] = ()

    @property
    def reads(self) -> list[str]:
        """Every column of the frame that it needs."""
        sources = [self.variables, *(extra.variables for extra in self.extras)]
        return list(dict.fromkeys(name for variables in sources for name in variables))

    def lower_order(self) -> list[list[int]]:
        """For each fixed column, the fixed columns of lower order in the same variables.

        Those read only some of its variables, as `arm` and `year` do for `arm:year`, or they are
        simpler functions of the same variables, as `x` is for `I(x**2)` and for `log(x)`. The
        columns of one categorical or spline basis are all of the same order. The relation is
        transitive and has no cycles, but a column's lower ones may stand after it in the matrix.
        """
        orders = [
            order for position in range(len(self.interactions)) for order in self._orders(position)
        ]
        return [
            [
                index
                for index, (others, other_rank) in enumerate(orders)
                if others < variables or (others == variables and other_rank < rank)
            ]
            for variables, rank in orders
        ]

    def _orders(self, position: int) -> Iterator[tuple[set[str], tuple[int, ...]]]:
        """Each column of one interaction, as its variables and its rank among their functions.

        Polynomials rank by degree. Other functions follow, by degree, length and then position.
        """
        factors = [self.factors[k] for k in reversed(self.interactions[position].factors)]
        variables = {name for factor in factors for name in factor.tree.columns}
        length = sum(1 for factor in factors for _ in factor.tree.walk())
        for columns in itertools.product(*(factor.kept for factor in factors)):
            degrees = [polynomial_degree(x.tree, k) for x, k in zip(factors, columns, strict=True)]
            degree = sum(own for own, _ in degrees)
            is_polynomial = all(is_exact for _, is_exact in degrees)
            yield variables, (0, degree) if is_polynomial else (1, degree, length, position)

    def matrix(self, frame: pd.DataFrame) -> Array:
        """The frame's design matrix, (rows, columns)."""
        fixed = self.evaluate(read_rows(frame, self.variables), len(frame))
        return self.completed(self.checked(fixed, frame.index), frame)

    def completed(self, fixed: Array, frame: pd.DataFrame) -> Array:
        """The fixed effects' columns, and then the other terms'."""
        others = [extra.matrix(frame) for extra in self.extras]
        return np.concatenate([fixed, *others], axis=1) if others else fixed

    def evaluate(self, rows: Rows, count: int) -> Array:
        """The fixed effects' matrix of rows that have been read. It may not be finite."""
        tables = [factor.table(rows, count) for factor in self.factors]
        with np.errstate(all="ignore"):
            blocks = [interaction.table(tables) for interaction in self.interactions]
        matrix = np.empty((count, len(self.columns)))
        for first in range(0, count if blocks else 0, _ROWS_IN_CACHE):
            some = slice(first, first + _ROWS_IN_CACHE)
            np.concatenate([block[some] for block in blocks], axis=1, out=matrix[some])
        return matrix

    def checked(self, matrix: Array, index: pd.Index) -> Array:
        if not (finite := np.isfinite(matrix)).all():
            position = int(finite.all(0).argmin())
            rows = index[~finite[:, position]]
            raise BadRows(
                f"The term {self.columns[position]!r} is not finite in {len(rows):,} rows (first "
                f"labels: {listed(rows[:5])}). Its column may be constant, or out of the term's "
                "range.",
                f"{self.columns[position]!r} is not finite",
                ~finite[:, position],
            )
        return matrix


def read_rows(frame: pd.DataFrame, variables: Variables) -> Rows:
    """Numbers may be views of the frame."""

    def read(column: pd.Series, levels: list[Label] | None) -> Any:
        if levels is None:
            return finite_numbers(column, copy=False)
        return as_categorical(level_codes(column, levels), levels)

    return {name: read(find_column(frame, name), levels) for name, levels in variables.items()}


def no_rows(variables: Variables) -> Rows:
    """Empty columns, on which a design shows its shapes."""
    return {
        name: np.empty(0) if levels is None else as_categorical(np.empty(0, np.intp), levels)
        for name, levels in variables.items()
    }
