"""Freezing each factor at the fitted rows, and choosing its columns in each term.

No column may repeat the intercept or another column, and the rule is that of patsy and Formulaic.
A factor whose columns add up to 1 is the sum of the intercept and a reduced part. Multiplied out,
a term is then a set of pieces. It keeps those that no earlier term has, and joins them again where
it can.
"""

import itertools
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.transforms import C

from torchcure.columns.file_formats import before_widening
from torchcure.columns.reading import Label
from torchcure.formulas import transforms
from torchcure.formulas.design import Factor, Interaction
from torchcure.formulas.evaluation import (
    Rows,
    as_table,
    blaming,
    is_scalar,
    plain,
    spread,
    step,
    unwrapped,
)
from torchcure.formulas.parsing import Atom, Product, spelt, suggested_ridge
from torchcure.formulas.transforms import KINDS, State
from torchcure.formulas.tree import MAX_COLUMNS, Budget, Node, check_levels, constant
from torchcure.formulas.user_code import Snippet, is_stateful

# From a transform's node, its column and its other arguments, to its state.
Learner = Callable[[Node, Any, State], State | list[State]]

Coded = tuple[Factor, list[str]]  # with the names of its columns
_Piece = tuple[tuple[Atom, bool], ...]  # each factor, and whether it is reduced


def freeze(node: Node, rows: Rows, learn: Learner, budget: Budget) -> tuple[Node, Any]:
    """Learn each transform's state and fold constants. Returns the frozen tree and its value."""
    budget.spend_node()
    args = [freeze(arg, rows, learn, budget) for arg in node.args]
    named = {name: freeze(arg, rows, learn, budget) for name, arg in node.keywords.items()}
    values = [value for _, value in args]
    keywords = spread({name: value for name, (_, value) in named.items()})
    node = node._replace(
        args=tuple(tree for tree, _ in args),
        keywords={name: tree for name, (tree, _) in named.items()},
    )
    if node.op in KINDS:
        x, settings = transforms.bind(node.op, values, keywords)
        source = next(tree for tree, value in (*args, *named.values()) if value is x)
        node = Node(KINDS[node.op], (source,), value=learn(node, x, settings))
        values, keywords = [x], {}
        budget.spend_basis(node.value)
    elif node.op == "snippet":
        node = node._replace(value=Snippet(node.value))
    elif node.op == "call" and is_stateful(values[0]):
        node = node._replace(value={})
        values[0](*values[1:], **keywords, _state=node.value)
    value = step(node, values, keywords, rows)
    if is_scalar(plain(value)) and not node.columns:
        return constant(plain(value)), plain(value)
    return node, value


def coded_column(tree: Node) -> str | None:
    """The name of the column in C(column, ...), or None for any other tree."""
    return tree.args[0].column if tree.op == "C" and tree.args else None


def without_coding(tree: Node) -> Node:
    """The tree without its C() and I(), once the levels and contrasts have been read."""
    if tree.op in ("C", "I"):
        return without_coding(tree.args[0] if tree.args else tree.keywords["data"])
    return tree.with_operands(without_coding)


def with_written_constants(node: Node) -> Node:
    """The tree with each constant read as a float32 column's values are.

    A threshold such as the column's own median then still equals the rows at it.
    """
    if node.op == "constant":
        return constant(before_widening(node.value))
    return node.with_operands(with_written_constants)


def typed(
    node: Node, whole: Collection[str], orders: Mapping[str, list[Label]], parent: str = ""
) -> Node:
    """The tree with the `whole` columns read as integers, and `orders` as ordered labels."""
    if node.op == "column" and node.value in whole:
        return Node("whole", (node,))
    if node.op == "column" and node.value in orders:
        if parent in ("<", "<=", ">", ">=", ".between", ".lt", ".le", ".gt", ".ge"):
            return Node("ordered", (node,), value=orders[node.value])
        return node
    role = f".{node.value}" if node.op == "attribute" else node.op
    return node.with_operands(lambda arg: typed(arg, whole, orders, role))


@dataclass(frozen=True)
class Codings:
    """A factor's full and reduced codings. `code(reduced)` builds one when it is needed."""

    spans_intercept: bool
    width: int  # when reduced
    code: Callable[[bool], Coded]


def codings_of(
    name: str, tree: Node, value: Any, count: int, levels: list[Any] | None = None
) -> Codings:
    """The codings of a frozen tree that has this value. The levels default to the value's."""
    if not _is_categorical(value):
        return _of_numbers(name, tree, value, count)
    return _of_labels(name, tree, value, levels)


def _is_categorical(value: Any) -> bool:
    notes = getattr(value, "__formulaic_metadata__", None)
    if notes is not None and notes.kind.value != "unknown":
        return bool(notes.kind.value == "categorical")
    return isinstance(value, pd.Series | pd.Categorical) and value.dtype.kind == "O"


def of_column(name: str, tree: Node, levels: list[Any] | None) -> Codings:
    """The codings of a plain column. Labels get treatment contrasts against the first level."""
    if levels is None:
        return Codings(False, 1, lambda _: (Factor(name, tree, None, [0]), [name]))

    def code(reduced: bool) -> Coded:
        kept = list(range(reduced, len(levels)))
        names = [f"{name}[{'T.' * reduced}{levels[k]}]" for k in kept]
        return Factor(name, tree, levels, kept), names

    return Codings(True, len(levels) - 1, code)


def _of_numbers(name: str, tree: Node, value: Any, count: int) -> Codings:
    _, fields = as_table(value, count)
    names = [name] if fields is None else [f"{name}[{field}]" for field in fields]
    spans = getattr(getattr(value, "__formulaic_metadata__", None), "spans_intercept", False)

    def code(reduced: bool) -> Coded:
        kept = list(range(reduced, len(names)))
        return Factor(name, without_coding(tree), None, kept), names[reduced:]

    return Codings(bool(spans), len(names) - bool(spans), code)


def _of_labels(name: str, tree: Node, value: Any, levels: list[Any] | None) -> Codings:
    """The codings of labels, under the contrasts that their C() asks Formulaic for."""
    notes = getattr(value, "__formulaic_metadata__", None)
    notes = notes if notes and notes.encoder else C(value).__formulaic_metadata__

    def encode(labels: list[Any], reduced: bool, state: dict[str, Any]) -> Any:
        spec = ModelSpec(formula=[], output="numpy")
        return notes.encoder(pd.Series(labels), reduced, [], state, spec)

    if levels is None:
        levels = pd.Series(unwrapped(value)).astype("category").cat.categories.tolist()
    check_levels(len(levels))
    state = {"categories": levels}
    encode([], False, state)  # A levels= in the formula takes their place.
    known = pd.Index(state["categories"]).tolist()

    def code(reduced: bool) -> Coded:
        with blaming(name):
            encoded = encode(known, reduced, state)
            matrix, about = np.asarray(encoded), encoded.__formulaic_metadata__
            names = [about.format.format(name=name, field=field) for field in about.column_names]
        factor = Factor(name, without_coding(tree), known, list(range(len(names))))
        if matrix.dtype == bool and (matrix.sum(0) == 1).all():
            return factor._replace(kept=matrix.argmax(0).tolist()), names
        return factor._replace(contrasts=(matrix + 0).tolist()), names

    return Codings(bool(notes.spans_intercept), max(len(known) - 1, 1), code)


def expand(
    terms: list[Product], codings: Mapping[Atom, Codings], *, compounding: bool = False
) -> tuple[list[Factor], list[Interaction], list[str]]:
    """Expand terms into factors, interactions and column names, given an intercept.

    Args:
        compounding: Multiply by a term's number once for each piece joined, as format 1 did.
    """
    check_size({spelt(term): math.prod(_widths(term, codings)) for term in terms})
    coded: dict[tuple[Atom, bool], Coded] = {}
    interactions, columns = [], list[str]()
    spanned: set[frozenset[tuple[Atom, bool]]] = {frozenset()}
    for term in terms:
        pieces = [piece for piece in _pieces(term, codings) if frozenset(piece) not in spanned]
        spanned.update(map(frozenset, pieces))
        for piece in _joined(pieces):
            coded |= {use: codings[use[0]].code(use[1]) for use in piece if use not in coded}
            names = [coded[use][1] for use in reversed(piece)]
            check_size({"other terms": len(columns), spelt(term): math.prod(map(len, names))})
            columns += [":".join(reversed(parts)) for parts in itertools.product(*names)]
            joins = sum(codings[atom].spans_intercept and not reduced for atom, reduced in piece)
            multiplier = _multiplier(term, 2**joins if compounding else 1)
            interactions.append(Interaction(list(map(list(coded).index, piece)), multiplier))
    return [factor for factor, _ in coded.values()], interactions, columns


def _multiplier(term: Product, power: int) -> float:
    """The product of a term's numbers, such as the 2 of 2:x, raised to a power."""
    numbers = [atom.text for atom in term if atom.kind == "number"]
    with blaming(spelt(term)):
        return plain(math.prod(float(x) if "." in x else int(x) for x in numbers) ** power)


def _widths(term: Product, codings: Mapping[Atom, Codings]) -> list[int]:
    return [codings[atom].width for atom in term if atom in codings]


def _pieces(term: Product, codings: Mapping[Atom, Codings]) -> list[_Piece]:
    choices: list[list[_Piece]] = [
        [((atom, True),), ()] if codings[atom].spans_intercept else [((atom, False),)]
        for atom in term
        if atom in codings
    ]
    check_size({spelt(term): math.prod(map(len, choices)) - 1})
    return [tuple(itertools.chain(*parts)) for parts in itertools.product(*choices)]


def _joined(pieces: list[_Piece]) -> list[_Piece]:
    """Join each piece to one that lacks only a reduced factor, which is then coded in full."""
    done: list[_Piece] = []
    for piece in sorted(pieces, key=len):
        for other in done:
            extra = set(piece).difference(other) if len(piece) == len(other) + 1 else set()
            if len(extra) == 1 and all(reduced for _, reduced in extra):
                full = tuple((use[0], use[1] and use not in extra) for use in piece)
                done = _joined([*(kept for kept in done if kept is not other), full])
                break
        else:
            done.append(piece)
    return done


def check_size(widths: Mapping[str, int]) -> None:
    """Refuse terms whose widths add up to more than the limit on design columns."""
    if (total := sum(widths.values())) > MAX_COLUMNS:
        widest = max(widths, key=lambda term: widths[term])
        culprit = f", {widths[widest]:,} of them from {widest!r}" if widths[widest] > 1 else ""
        remedy = (
            "(1 | a:b) for crossed labels" if widths[widest] > 1 else suggested_ridge(list(widths))
        )
        raise ValueError(
            f"A part would have {total:,} design columns or more{culprit}. The limit is "
            f"{MAX_COLUMNS}: leave out identifiers, merge levels, or write {remedy}."
        )
