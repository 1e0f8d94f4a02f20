"""Turning a factor's Python syntax into a tree, with each name resolved. Nothing is evaluated."""

import ast
import builtins
import contextlib
import copy
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from torchcure.formulas.evaluation import CONTRASTS, FUNCTIONS, plain
from torchcure.formulas.parsing import BACKTICKS_ADVICE, LOGIC_ADVICE, Atom, Code, advice_on_r_name
from torchcure.formulas.transforms import KINDS
from torchcure.formulas.tree import MAX_DEPTH, Node, check_levels, column, constant
from torchcure.formulas.user_code import USER_OPERATIONS, Scope, as_plain_data

LISTED_TRANSFORMS = frozenset({"C", *FUNCTIONS, *CONTRASTS, *KINDS})

_SYMBOLS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.MatMult: "@",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
    ast.LShift: "<<",
    ast.RShift: ">>",
    ast.USub: "negative",
    ast.BitAnd: "&",
    ast.BitOr: "|",
    ast.BitXor: "^",
    ast.Invert: "~",
    ast.UAdd: "positive",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}


def _hashed(data: Any, levels: int, *args: Any, **options: Any) -> Any:
    """Formulaic's `hashed`, with a limit on the number of levels."""
    check_levels(levels)
    return TRANSFORMS["hashed"](data, levels, *args, **options)


def _exp10(x: Any) -> Any:
    """10 to the power x. Formulaic's own `exp10` raises x to the tenth power."""
    return 10.0**x


def tree_of(atom: Atom, labels: Collection[str], scope: Mapping[str, Any]) -> Node:
    """Build a factor's tree.

    A name is a column if it can be. Otherwise it is Formulaic's, the caller's or Python's.
    """
    if atom.kind == "group":
        raise ValueError(f"({atom.text}) is a group, which must be a term of its own.")
    if atom.code is None:
        return column(atom.text)
    tree = _Builder(atom.code, labels, scope).build(atom.code.body, 0)
    if not Scope.of(scope).may_run_code and any(map(_may_run_code, tree.walk())):
        raise ValueError(
            "The fit was loaded from a file, and nothing in a file is ever run, so its formulas "
            "can be learnt again only if they use listed transforms alone. Call tc.fit again."
        )
    return tree


def _may_run_code(node: Node) -> bool:
    if node.op != "constant":
        return node.op in USER_OPERATIONS
    is_contrast = any(node.value is contrast for contrast in CONTRASTS.values())
    return not (node.value is None or is_contrast or as_plain_data(node.value) is not None)


@dataclass
class _Builder:
    code: Code
    labels: Collection[str]
    scope: Mapping[str, Any]

    def build(self, node: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise ValueError(f"A factor is nested over {MAX_DEPTH} deep.")

        def over(op: str, *operands: ast.expr, value: Any = None) -> Node:
            return Node(op, tuple(self.build(item, depth + 1) for item in operands), value=value)

        match node:
            case ast.Constant(value=value):
                return constant(value)
            case ast.Name(id=name) if name in self.code.quoted:
                return column(self.code.quoted[name])
            case ast.Name() | ast.Attribute() if _dotted(node) in self.labels:
                return column(_dotted(node))
            case ast.Name() | ast.Attribute() if _dotted(node) in CONTRASTS:
                return constant(CONTRASTS[_dotted(node)])
            case ast.Name(id=name):
                return self._object_or_column(name)
            case ast.Attribute(value=owner, attr=name):
                if not hasattr(pd.Series, name) and (module := self._module(owner)):
                    return Node("attribute", (module,), value=name)
                return over("attribute", owner, value=name)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)], keywords=[]):
                return column(str(name))
            case ast.Call(args=args) if not any(isinstance(arg, ast.Starred) for arg in args):
                return self._call(node, depth + 1)
            case ast.BinOp(op=op) if type(op) in _SYMBOLS:
                operands = []
                while isinstance(node, ast.BinOp) and type(node.op) is type(op):
                    operands.append(node.right)
                    node = node.left
                return over(_SYMBOLS[type(op)], node, *reversed(operands))
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _SYMBOLS:
                return over(_SYMBOLS[type(sign)], operand)
            case ast.Compare(left=a, ops=[test], comparators=[b]) if type(test) in _SYMBOLS:
                return over(_SYMBOLS[type(test)], a, b)
            case ast.List(elts=items) | ast.Tuple(elts=items) if not any(
                isinstance(item, ast.Starred) for item in items
            ):
                return over(type(node).__name__.lower(), *items)
        source, operands = _as_function(node)
        return over("snippet", *operands, value=source)

    def _call(self, call: ast.Call, depth: int) -> Node:
        head, name = call.func, _dotted(call.func)
        if self._is_undefined(head):
            remedy = advice_on_r_name(name, self.code.text(call.args[0]) if call.args else "x")
            remedy = remedy or f"Define or import it before the fit. {BACKTICKS_ADVICE}"
            raise ValueError(f"There is no function {self.code.text(head)!r}. {remedy}")
        args = tuple(self.build(arg, depth) for arg in call.args)
        keywords = {
            keyword.arg or f"**{position}": self.build(keyword.value, depth)
            for position, keyword in enumerate(call.keywords)
        }
        # Beside a column np, np.clip(0) is its method, and np.clip(x, 0, 1) is NumPy's.
        is_method = (
            isinstance(head, ast.Attribute)
            and _dotted(head.value) in self.labels
            and hasattr(pd.Series, head.attr)
            and not (args and args[0].columns and self._module(head.value))
        )
        has_options = name.startswith(("np.", "log", "exp")) and keywords and name != "np.clip"
        if name in LISTED_TRANSFORMS and not is_method and not has_options:
            return Node(name, args, keywords, self.code.text(call) if name in KINDS else None)
        module = isinstance(head, ast.Attribute) and not is_method and self._module(head.value)
        if isinstance(head, ast.Name):  # A column is never called, so it hides no function.
            function = self._object_or_column(name)
        elif module:
            function = Node("attribute", (module,), value=name.rpartition(".")[2])
        else:
            function = self.build(head, depth)
        return Node("call", (function, *args), keywords)

    def _is_undefined(self, function: ast.expr) -> bool:
        if not isinstance(function, ast.Name):
            is_frailty = _dotted(function).startswith("frailty.")
            return is_frailty and "frailty" not in self.labels and not self._object("frailty")
        found = self._object(function.id)
        return found is None or not callable(found.value)

    def _object(self, name: str) -> Node | None:
        for names in ({"exp10": _exp10, "hashed": _hashed}, TRANSFORMS, self.scope, vars(builtins)):
            if name in names:
                return _captured(names[name])
        return None

    def _module(self, node: ast.expr) -> Node | None:
        found = self._object(node.id) if isinstance(node, ast.Name) else None
        return found if found and found.op == "module" else None

    def _object_or_column(self, name: str) -> Node:
        if found := self._object(name):
            return found
        if name in ("TRUE", "FALSE", "T", "F", "NULL"):
            raise ValueError(f"There is no column {name!r}. {advice_on_r_name(name)}")
        return column(name)  # Reading it will name the nearest.


def _captured(value: Any) -> Node:
    """A node for one of the caller's objects. Data is copied, so later changes move no fit."""
    if isinstance(value, ModuleType) and sys.modules.get(value.__name__) is value:
        return Node("module", value=value.__name__)
    if isinstance(value, list | dict | set | np.ndarray | pd.Series):
        with contextlib.suppress(TypeError):
            value = copy.deepcopy(value)
    return constant(plain(value))


def _dotted(node: ast.expr) -> str:
    """The text of a dotted name such as np.log. Other syntax gets text that matches no name."""
    if isinstance(node, ast.Attribute):
        return f"{_dotted(node.value)}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else "\0"


def _as_function(root: ast.expr) -> tuple[str, list[ast.expr]]:
    """Other syntax as the text of a lambda, and its operands: the names and calls inside it."""
    bound = {node.arg for node in ast.walk(root) if isinstance(node, ast.arg)}
    bound |= {n.id for n in ast.walk(root) if isinstance(n, ast.Name) and type(n.ctx) is ast.Store}
    root, operands = copy.deepcopy(root), list[ast.expr]()
    # These are read before any name is bound, as is the second x of [x**2 for x in x].
    outside = [loop.iter for loop in getattr(root, "generators", [])[:1]]
    outside += root.args.defaults if isinstance(root, ast.Lambda) else []

    class Hoist(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            names = {name.id for name in ast.walk(node) if isinstance(name, ast.Name)}
            is_free = isinstance(node, ast.Name | ast.Attribute | ast.Call) and not bound & names
            if isinstance(node, ast.expr) and (is_free or node in outside):
                operands.append(node)
                return ast.Name(f"_operand{len(operands)}", ast.Load())
            return self.generic_visit(node)

    body = ast.unparse(Hoist().generic_visit(root))
    parameters = ", ".join(f"_operand{k + 1}" for k in range(len(operands)))
    return f"lambda {parameters}: ({body})", operands


def check_parentheses(code: Code) -> None:
    """Refuse `a & b == 0`, which Python, unlike R, reads as `(a & b) == 0`."""
    for node in ast.walk(code.body):
        if isinstance(node, ast.Compare) and any(
            isinstance(side, ast.BinOp)
            and isinstance(side.op, ast.BitAnd | ast.BitOr)
            and (len(node.ops) > 1 or _shares_an_end(side, node))
            for side in (node.left, *node.comparators)
        ):
            raise ValueError(f"& and | bind before a comparison does. {LOGIC_ADVICE}")


def _shares_an_end(part: ast.expr, whole: ast.expr) -> bool:
    """Whether a part starts or ends with the whole, and so is not in parentheses."""
    return part.col_offset == whole.col_offset or part.end_col_offset == whole.end_col_offset
