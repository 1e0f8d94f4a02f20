"""A part's design: its factors and interactions as plain data, its matrix, and its saved form.

Fitting, predicting and saving all share it. A file may hold only listed operations, and no text
in it is parsed.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from torchcure._records import saved
from torchcure.columns.reading import (
    Array,
    BadRows,
    Label,
    as_categorical,
    find_column,
    finite_numbers,
    level_codes,
    listed,
    recoded,
)
from torchcure.formulas import transforms
from torchcure.formulas.evaluation import (
    OPERATIONS,
    Rows,
    as_table,
    blaming,
    evaluate,
    is_listed,
    is_scalar,
    unwrapped,
)
from torchcure.formulas.expressions import LISTED_TRANSFORMS
from torchcure.formulas.tree import MAX_COLUMNS, MAX_DEPTH, Budget, Node, polynomial_degree
from torchcure.formulas.user_code import Snippet
from torchcure.model.terms import Part, Term

Variables = dict[str, list[Label] | None]

_ROWS_IN_CACHE = 4_096

ONLY_LISTED = (
    "A saved fit must not run code, so its formulas may hold only columns, constants, arithmetic "
    f"and {', '.join(sorted(LISTED_TRANSFORMS))}."
)


class Factor(NamedTuple):
    """A frozen expression, with the coding that turns its values into columns.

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
        """The factor's columns for some rows, (rows, kept columns)."""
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
        """The product's columns, from all factors' tables. The first factor's vary fastest."""
        # Formulaic's order of multiplying, since a fit knows its rows by their very bits.
        mine = [tables[index] for index in self.factors]
        single = [table for table in mine if table.shape[1] == 1]
        wide = [table for table in mine if table.shape[1] != 1]
        product = reduce(_outer, wide + ([reduce(np.multiply, single)] if single else []))
        return product if self.multiplier == 1 else self.multiplier * product


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a[:, None, :] * b[:, :, None]).reshape(len(a), a.shape[1] * b.shape[1])


class Extra(Protocol):
    """What a design needs of a term beside its fixed effects, such as a group or a smooth."""

    @property
    def name(self) -> str:
        """The term's name in summaries."""

    @property
    def variables(self) -> Variables:
        """The frame's columns that it reads."""

    def term(self, part: Part) -> Term:
        """The tensor-level term that holds the prior of its coefficients."""

    def matrix(self, frame: pd.DataFrame) -> Array:
        """The term's columns, (rows, width)."""


@dataclass(frozen=True)
class Design:
    """A frozen recipe that turns a frame into a design matrix with no intercept column.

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

    @property
    def column_factors(self) -> list[list[Factor]]:
        """For each fixed column, the factors of which it is a product."""
        products = ([self.factors[k] for k in x.factors] for x in self.interactions)
        return [xs for xs in products for _ in range(math.prod(len(x.kept) for x in xs))]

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
            degree = sum(power for power, _ in degrees)
            is_polynomial = all(is_exact for _, is_exact in degrees)
            yield variables, (0, degree) if is_polynomial else (1, degree, length, position)

    def matrix(self, frame: pd.DataFrame) -> Array:
        """The frame's design matrix, (rows, columns)."""
        fixed = self.evaluate(read_rows(frame, self.variables), len(frame))
        return self.completed(self.checked(fixed, frame.index), frame)

    def completed(self, fixed: Array, frame: pd.DataFrame) -> Array:
        """The fixed effects' matrix, with the other terms' columns appended."""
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
        """Return the matrix, or raise `BadRows` for the first column that is not finite."""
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
    """Read a design's variables as floats or categoricals. The floats may be views."""

    def read(column: pd.Series, levels: list[Label] | None) -> Any:
        if levels is None:
            return finite_numbers(column, copy=False)
        return as_categorical(level_codes(column, levels), levels)

    return {name: read(find_column(frame, name), levels) for name, levels in variables.items()}


def no_rows(variables: Variables) -> Rows:
    """Empty columns of the variables' types, on which to check a design's shapes."""
    return {
        name: np.empty(0) if levels is None else as_categorical(np.empty(0, np.intp), levels)
        for name, levels in variables.items()
    }


def require(holds: object, rule: str) -> None:
    """Raise a ValueError that names the rule unless a saved design keeps it."""
    if not holds:
        raise ValueError(f"A design's {rule}.")


def are_levels(levels: Any, most: int = MAX_COLUMNS + 1) -> bool:
    """Whether a saved value is a list of distinct labels."""
    return (
        isinstance(levels, list)
        and len(levels) <= most
        and all(type(level) in (str, int, float, bool) for level in levels)
        and 0 < len(set(levels)) == len(levels)
        and all(x == x and (type(x) is not int or abs(x) < 2**1000) for x in levels)
    )


def check_variables(variables: Any) -> None:
    """Refuse saved variables unless they map names to levels or to None."""
    is_named = isinstance(variables, dict) and len(variables) <= 10 * MAX_COLUMNS
    require(is_named, "variables must be named")
    for name, levels in variables.items():
        require(levels is None or are_levels(levels), f"levels of {name!r} must be distinct labels")


def _check_design(design: Design) -> None:
    factors, interactions, budget = design.factors, design.interactions, Budget()
    if unlisted := [factor.name for factor in factors if not _can_be_saved(factor)]:
        raise ValueError(
            f"The formula uses {listed(dict.fromkeys(unlisted))}. {ONLY_LISTED} Compute that term "
            "as a column, and fit again."
        )
    check_variables(design.variables)
    require(len(design.columns) <= MAX_COLUMNS, f"columns must be at most {MAX_COLUMNS}")
    require(max(len(factors), len(interactions)) <= 10 * MAX_COLUMNS, "terms must be few")
    for factor in factors:
        _check_tree(factor.tree, design.variables, budget, 0)
        _check_factor(factor, design.variables)
    for positions, multiplier in interactions:
        are_known = all(0 <= k < len(factors) for k in positions)
        require(
            are_known and 0 < len(positions) <= MAX_COLUMNS, "interactions must be of its factors"
        )
        require(math.isfinite(multiplier), "multipliers must be finite numbers")
    used = {index for interaction in interactions for index in interaction.factors}
    require(len(used) == len(factors), "factors must each be in an interaction")
    widths = [[len(factors[k].kept) for k in interaction.factors] for interaction in interactions]
    require(all(math.prod(filter(None, w)) <= MAX_COLUMNS for w in widths), "terms must be narrow")
    is_counted = sum(map(math.prod, widths)) == len(design.columns)
    require(is_counted, "columns must be those of its factors")


def _can_be_saved(factor: Factor) -> bool:
    return is_listed(factor.tree) and all(map(is_scalar, factor.levels or ()))


def _check_factor(factor: Factor, variables: Variables) -> None:
    """Check a saved factor's levels, contrasts and columns by evaluating it on no rows."""
    name, tree, levels, kept, contrasts = factor
    require(levels is None or are_levels(levels), f"levels of {name!r} must be distinct labels")
    require(tree.columns, f"factor {name!r} must read a column")
    rows = no_rows({column: variables[column] for column in tree.columns})
    with blaming(name):
        value = evaluate(tree, rows)
        width = len(levels) if levels else as_table(value, 0)[0].shape[1]
    has_labels = getattr(getattr(value, "dtype", None), "name", "") == "category"
    require(np.ndim(value) == 1 if levels else not has_labels, f"levels must suit {name!r}")
    if contrasts is not None:
        shape = transforms.shape_of(contrasts) or ()
        require(levels and len(shape) == 2 and shape[0] == width, "contrasts need a row per level")
        width = shape[1]
    is_among = len(set(kept).intersection(range(width))) == len(kept)
    require(is_among, f"kept columns of {name!r} must be among its {width}")


def _check_tree(node: Node, variables: Variables, budget: Budget, depth: int) -> None:
    budget.spend_node()
    require(depth <= MAX_DEPTH + 1, f"trees must be at most {MAX_DEPTH} deep")
    _check_node(node)
    require(node.op != "column" or node.value in variables, "columns must be known")
    if node.op in transforms.KINDS.values():
        budget.spend_basis(node.value)
    for operand in (*node.args, *node.keywords.values()):
        _check_tree(operand, variables, budget, depth + 1)


def _check_node(node: Node) -> None:
    """Refuse a node that is malformed or could run code, wherever in a file it stands."""
    op, value, count = node.op, node.value, len(node.args) + 2 * len(node.keywords)
    if op == "column":
        require(not count and type(value) is str, "columns must be known")
    elif op == "constant":
        require(not count and is_scalar(value), "constants must be single values")
        require(type(value) is not int or abs(value) < 2**63, "integers must fit in 64 bits")
    elif op == "ordered":
        require(count == 1 and are_levels(value, 100_000), "orders must be distinct labels")
    elif op in transforms.KINDS.values():
        require(count == 1, f"{op} must have one operand")
        transforms.check_state(op, value)
    elif op in OPERATIONS:
        require(value is None, f"{op!r} must have no value")
    else:
        raise ValueError(f"A design uses {op[:50]!r}. {ONLY_LISTED}")


saved("design", check=_check_design)(Design)
saved("factor")(Factor)
saved("interaction")(Interaction)
saved("node", check=_check_node)(Node)
saved("snippet", in_files=False)(Snippet)
