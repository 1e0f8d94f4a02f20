"""Building a design from the fitted rows, and refusing one that cannot work."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcure.columns.file_formats import is_narrow
from torchcure.columns.reading import (
    Array,
    Label,
    find_column,
    find_levels,
    kind_of,
    listed,
    refuse_numbers_as_text,
)
from torchcure.formulas import transforms
from torchcure.formulas.coding import (
    Codings,
    check_size,
    coded_column,
    codings_of,
    expand,
    freeze,
    of_column,
    typed,
    with_written_constants,
)
from torchcure.formulas.design import Design, Factor, Variables, read_rows
from torchcure.formulas.evaluation import Rows, blaming, evaluate, is_listed
from torchcure.formulas.expressions import check_parentheses, tree_of
from torchcure.formulas.parsing import (
    Atom,
    Formula,
    absent_term_error,
    parse,
    spelt,
    suggested_group,
    suggested_ridge,
)
from torchcure.formulas.tree import MAX_COLUMNS, Budget, Node
from torchcure.nn.start import residualizer

Terms = str | Iterable[Any] | None

_MANY_LEVELS = 20
# The least eigenvalue of a correlation matrix that rounding cannot account for.
_COLLINEAR = 1e-11
_ENOUGH_FOR_RANK = 20_000

_SINGLE_ROWS = 1_000
_PARTS = 50


@dataclass(frozen=True)
class Sample:
    """The rows that a design learns from.

    Attributes:
        reserved: Outcome columns, which "." leaves out.
        scope: The caller's variables, for a formula that names its own functions or constants.
        weights: How often each row counts, or None for once.
        whole: The frame with its rows of no weight, whose labels a group also keeps.
    """

    frame: pd.DataFrame
    reserved: Collection[str]
    scope: Mapping[str, Any]
    weights: Array | None = None
    whole: pd.DataFrame | None = None

    @property
    def labels(self) -> list[str]:
        """The names of the frame's columns, as text."""
        return [str(label) for label in self.frame.columns]


def read_terms(terms: Terms, part: str, sample: Sample, taken: Collection[str] = ()) -> Formula:
    """A part's terms, from a formula or a list of columns. A "." leaves out those `taken`."""
    labels, reserved = sample.labels, {*sample.reserved, *taken}
    if not isinstance(terms, str) or terms in labels:
        return Formula("", [], [(Atom("name", name),) for name in _column_names(terms, part)])
    formula = parse(terms, [label for label in labels if label not in reserved])
    if part == "incidence" and not formula.has_intercept:
        numbered = " A column named by a number needs backticks." * bool({"0", "1"} & {*labels})
        raise ValueError(
            f"The incidence formula {terms!r} removes the intercept, which sets the overall cure "
            f"probability. Leave out the '0' or '- 1'.{numbered}"
        )
    for term in map(spelt, formula.absent):
        if term not in reserved or ("operator", ".") not in formula.tokens:
            raise absent_term_error(terms, term, list(map(spelt, formula.terms)), labels)
    return formula


def learn_design(formula: Formula, sample: Sample) -> tuple[Design, Array]:
    """Learn one part's design from the sample. Returns it with the sample's matrix."""
    frame, labels = sample.frame, set(sample.labels)
    check_size({spelt(term): 1 for term in formula.terms})
    trees = {atom: _tree(atom, labels, sample.scope) for atom in formula.factors}
    coded = {coded_column(tree) for tree in trees.values()}
    names = dict.fromkeys(name for tree in trees.values() for name in tree.columns)
    columns = {name: find_column(frame, name) for name in names}
    variables = {name: _levels(column, name in coded) for name, column in columns.items()}
    rows = read_rows(frame, variables)
    whole = {name for name in coded if name and variables[name] is None}
    orders = {name: _order(column) for name, column in columns.items() if _is_ordered(column)}
    narrow = {name for name, column in columns.items() if is_narrow(column.dtype)}
    for atom, tree in trees.items():
        restored = with_written_constants(tree) if narrow.intersection(tree.columns) else tree
        trees[atom] = typed(restored, whole, orders)

    codings = _codings(trees, variables, rows, sample)
    design = Design(variables, *expand(formula.terms, codings))
    if len(set(design.columns)) < len(design.columns):
        # A column's name reads as another term, as `a:b` does beside a:b.
        for atom, tree in trees.items():
            if atom.kind == "name" and not atom.text.isidentifier():
                codings[atom] = of_column(f"`{atom.text}`", tree, variables[atom.text])
        design = Design(variables, *expand(formula.terms, codings))
    if repeated := _repeated(design.columns):
        raise ValueError(f"Two design columns are called {listed(repeated)}. Rename their labels.")
    for factor in design.factors:
        if not factor.kept:
            raise ValueError(f"The term {factor.name!r} is constant. Leave it out.")
        check_rows_stand_alone(factor, rows, len(frame))
    return design, design.checked(design.evaluate(rows, len(frame)), frame.index)


def _tree(atom: Atom, labels: Collection[str], scope: Mapping[str, Any]) -> Node:
    with blaming(atom.text):
        if atom.code:
            check_parentheses(atom.code)
        return tree_of(atom, labels, scope)


def _codings(
    trees: Mapping[Atom, Node], variables: Variables, rows: Rows, sample: Sample
) -> dict[Atom, Codings]:
    def learn(node: Node, x: Any, settings: transforms.State) -> transforms.State:
        return transforms.learn(node.op, x, settings, sample.weights)

    codings, budget = {}, Budget()
    for atom, tree in trees.items():
        if tree.op == "column":
            codings[atom] = of_column(atom.text, tree, variables[tree.value])
            continue
        with blaming(atom.text):
            frozen, value = freeze(tree, rows, learn, budget)
            codings[atom] = codings_of(atom.text, frozen, value, len(sample.frame))
    return codings


def _column_names(terms: Terms, part: str) -> list[str]:
    if terms is None or isinstance(terms, str):
        return [] if terms is None else [terms]
    is_listing = isinstance(terms, Iterable) and not isinstance(terms, pd.DataFrame | set | Mapping)
    names = list(terms) if is_listing else [terms]
    if not is_listing or not all(isinstance(name, str | int | np.integer) for name in names):
        raise TypeError(
            f"{part} must be a formula or a list of column names; got {type(terms).__name__}."
        )
    names = [str(name) for name in names]
    if repeated := _repeated(names):
        raise ValueError(f"{part} lists {listed(repeated)} more than once.")
    return names


def _repeated(names: list[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def _is_ordered(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.dtype.ordered)


def _order(column: pd.Series) -> list[Label]:
    """All of an ordered column's labels: one that no row has may still be compared with."""
    return find_levels(pd.Series(column.cat.categories).astype(column.dtype))


def _levels(column: pd.Series, is_coded: bool) -> list[Label] | None:
    """A label column's levels, or None for numbers."""
    if kind_of(column) not in (("label", "date") if is_coded else ("label",)):
        if is_coded:
            _refuse_identifier(column, column.nunique())
        return None
    if not is_coded and not isinstance(column.dtype, pd.CategoricalDtype):
        refuse_numbers_as_text(column)
    _refuse_identifier(column, column.nunique())
    levels = find_levels(column)
    if len(levels) == 1:
        raise ValueError(f"Column {column.name!r} is constant, at {levels[0]!r}. Leave it out.")
    return levels


def _refuse_identifier(column: pd.Series, levels: int) -> None:
    if levels > max(_MANY_LEVELS, len(column) / 2) or levels > MAX_COLUMNS + 1:
        raise ValueError(
            f"Column {column.name!r} has {levels:,} levels in {len(column):,} rows, and each would "
            f"get a design column (the limit is {MAX_COLUMNS}, and fewer than half the rows). If "
            "it is an identifier, leave it out; otherwise merge its levels, or write "
            f"{suggested_group(str(column.name))} for a random effect of each."
        )


def check_rank(matrix: Array, design: Design, part: str) -> None:
    """Refuse columns that are constant, or that others and the intercept add up to."""
    if len(columns := design.columns) >= len(matrix):
        raise ValueError(
            f"The {part} part has {len(columns):,} design columns for {len(matrix):,} rows. "
            f"Use fewer covariates, or shrink them with {suggested_ridge(columns)}."
        )
    # Columns that are distinct in some of the rows are so in all.
    some = matrix[:: max(len(matrix) // _ENOUGH_FOR_RANK, 1)]
    fault = columns and _redundancy(some, columns) and _redundancy(matrix, columns)
    if fault and _redundancy(_residuals(matrix, design.lower_order()), columns):
        raise ValueError(f"In the {part} part, {fault}")


def _residuals(matrix: Array, lower_order: list[list[int]]) -> Array:
    """Each column less its regression on those of lower order.

    Products and powers of a number that is far from 0 only look redundant until this is done.
    """
    if not any(lower_order) or not np.ptp(matrix, axis=0).all():
        return matrix
    standard = torch.from_numpy((matrix - matrix.mean(0)) / matrix.std(0))
    return (standard @ residualizer(standard, standard.new_ones(len(matrix)), lower_order)).numpy()


def _redundancy(matrix: Array, columns: list[str]) -> str | None:
    """A message that names the constant or collinear columns, or None if there are none."""
    low, high = matrix.min(0), matrix.max(0)
    size = np.maximum(-low, high)
    if constant := np.array(columns)[high - low <= 1e-14 * size].tolist():
        return f"{listed(constant)} is constant. Leave it out."
    centred = matrix / size
    centred -= centred.mean(0)
    gram = centred.T @ centred
    scale = np.sqrt(gram.diagonal())
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    involved = np.linalg.norm(vectors[:, values < _COLLINEAR], axis=1) > 1e-4
    if names := np.array(columns)[involved].tolist():
        # These bases sum to 1, like the intercept, and no single column can be left out of them.
        is_full_basis = all(
            name.startswith(("cr(", "cc(")) and "constraints" not in name for name in names
        )
        remedy = "Give the spline constraints='center'." if is_full_basis else "Leave one out."
        return (
            f"{listed(names, 10)} repeat one another: one is a linear combination of the others, "
            f"so their effects cannot be told apart. {remedy}"
        )
    return None


def check_rows_stand_alone(factor: Factor, rows: Rows, count: int) -> None:
    """Refuse a factor whose value in one row depends on the other rows.

    Listed operations cannot do that. The user's own code can, so it is tried: on each distinct row
    alone, or past a thousand on the likeliest and a sample; on the rest in parts; and beside
    outliers. Its warnings are not silenced meanwhile, because the filters belong to all threads.
    """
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
    """Whether a value is a count of some rows. That of all may be a shape, as in np.ones(n)."""
    return isinstance(value, int) and value != count


def _parts(rows: Rows, table: np.ndarray) -> Iterator[np.ndarray]:
    """Subsets of rows on which to try a factor, those most likely to disagree first."""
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
    """Whether a subset of the rows, evaluated alone, gets its values in the whole table."""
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
    """Whether adding an outlier makes a row's value depend on the other rows.

    A function that trims at so many sds may have found nothing to trim in the fitted rows.
    """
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
