"""An expression as a tree of plain data, and the limits on its size."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

MAX_COLUMNS = 500
MAX_DEPTH = 100


class Node(NamedTuple):
    """An operation and its operands.

    Attributes:
        op: "column", "constant", a listed operation or transform, or one of the user's own.
        value: A column's name, a constant, or a transform's state.
    """

    op: str
    args: tuple["Node", ...] = ()
    keywords: Mapping[str, "Node"] = {}
    value: Any = None

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all below it, from left to right."""
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting += reversed([*node.args, *node.keywords.values()])

    def with_operands(self, change: Callable[["Node"], "Node"]) -> "Node":
        """A copy of the node, with `change` applied to each operand."""
        keywords = {name: change(arg) for name, arg in self.keywords.items()}
        return self._replace(args=tuple(map(change, self.args)), keywords=keywords)

    @property
    def columns(self) -> list[str]:
        """The distinct columns that the expression reads."""
        return list(dict.fromkeys(node.value for node in self.walk() if node.op == "column"))

    @property
    def column(self) -> str | None:
        """The column's name, if the expression only reads it."""
        if self.op in ("whole", "ordered"):
            return self.args[0].column
        return self.value if self.op == "column" else None


def column(name: str) -> Node:
    """The node that reads a column."""
    return Node("column", value=name)


def constant(value: Any) -> Node:
    """The node that holds a constant."""
    return Node("constant", value=value)


def polynomial_degree(node: Node, index: int = 0) -> tuple[int, bool]:
    """The degree of a frozen expression in the frame's columns, and whether it is a polynomial.

    Any other function has the degree of its argument, so that log(x)**2 is above log(x).

    Args:
        index: Which of its columns, if the expression gives several, as poly(x, 3) does.
    """
    if node.column is not None or not node.columns:
        return len(node.columns), True
    op, args = node.op, [*node.args, *node.keywords.values()]
    if op == "call" and args[0].op == "attribute" and args[0].value in ("power", "pow", "square"):
        owner = [arg for arg in args[0].args if arg.columns]  # the x of x.pow(2)
        op, args = "**", owner + args[1:] + [constant(2)] * (args[0].value == "square")
    degrees, are_exact = zip(*(polynomial_degree(arg, index) for arg in args), strict=True)
    if op == "*":
        return sum(degrees), all(are_exact)
    if op == "poly":
        return degrees[0] * (index + 1), all(are_exact)
    if op == "**" and len(args) == 2 and args[1].op == "constant":
        power = args[1].value
        if isinstance(power, int | float) and power >= 1 and power % 1 == 0:
            return degrees[0] * int(power), all(are_exact)
    is_linear = op in ("+", "-", "negative", "positive", "I", "scale")
    return max(degrees), all(are_exact) and (is_linear or (op == "/" and not any(degrees[1:])))


def check_levels(count: int) -> None:
    """Refuse a categorical factor with more levels than a design may have columns."""
    if count > MAX_COLUMNS + 1:
        raise ValueError(
            f"It has {count:,} levels. The limit is {MAX_COLUMNS + 1}. For more, make it a column "
            "g, and write (1 | g)."
        )


class Budget:
    """Counts a design's nodes and basis columns, so that a huge one is refused quickly."""

    def __init__(self) -> None:
        self.nodes = self.basis_columns = 0

    def spend_node(self) -> None:
        """Count one node, and raise a ValueError past the limit."""
        self.nodes += 1
        if self.nodes > 10_000:
            raise ValueError("The formula has over 10,000 operations.")

    def spend_basis(self, state: Any) -> None:
        """Count a transform's basis columns, and raise a ValueError past the limit."""
        for one in state if isinstance(state, list) else [state]:
            self.basis_columns += len(one.get("knots", ())) or one.get("degree", 0)
        if self.basis_columns > 3 * MAX_COLUMNS:
            raise ValueError(
                f"The formula has too many design columns. The limit is {MAX_COLUMNS}."
            )
