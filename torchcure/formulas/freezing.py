"""Fixing all that a tree takes from the fitted rows."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from torchcure.columns.floats import before_widening
from torchcure.columns.reading import Label
from torchcure.formulas import transforms
from torchcure.formulas.evaluation import Rows, spread, step
from torchcure.formulas.operations import is_scalar, plain
from torchcure.formulas.transforms import KINDS, State
from torchcure.formulas.tree import Budget, Node, constant
from torchcure.formulas.user_code import Snippet, is_stateful

# From a transform's node, its column and its other arguments, to its state.
Learner = Callable[[Node, Any, State], State | list[State]]


def freeze(node: Node, rows: Rows, learn: Learner, budget: Budget) -> tuple[Node, Any]:
    """The tree with a state in each transform and its constants worked out, and its value."""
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
    """The column in C(column, ...)."""
    return tree.args[0].column if tree.op == "C" and tree.args else None


def without_coding(tree: Node) -> Node:
    """The tree of a factor whose levels and contrasts have been taken from its C()."""
    if tree.op in ("C", "I"):
        return without_coding(tree.args[0] if tree.args else tree.keywords["data"])
    return tree.with_operands(without_coding)


def with_written_constants(node: Node) -> Node:
    """The tree with its constants read as a float32 column is, so that its median still ties."""
    if node.op == "constant":
        return constant(before_widening(node.value))
    return node.with_operands(with_written_constants)


def typed(
    node: Node, whole: Collection[str], orders: Mapping[str, list[Label]], parent: str = ""
) -> Node:
    """The tree with some columns read as integers, and others as ordered labels."""
    if node.op == "column" and node.value in whole:
        return Node("whole", (node,))
    if node.op == "column" and node.value in orders:
        if parent in ("<", "<=", ">", ">=", ".between", ".lt", ".le", ".gt", ".ge"):
            return Node("ordered", (node,), value=orders[node.value])
        return node
    role = f".{node.value}" if node.op == "attribute" else node.op
    return node.with_operands(lambda arg: typed(arg, whole, orders, role))
