"""Reading a design of format 1, which kept its formula as text and its states by their spelling.

The text is parsed without being evaluated, and must hold only listed operations. Those are then
walked over no rows, with the saved states, which shows every shape. Its formulas had NumPy's
meaning of every operator and option, so this file also adds operations that no new formula gets.
"""

import ast
import functools
import operator
import re
from collections import defaultdict
from typing import Any

import numpy as np

from torchcure._records import expect_names
from torchcure.formulas import transforms
from torchcure.formulas.coding import (
    Codings,
    Learner,
    check_size,
    coded_column,
    codings_of,
    expand,
    freeze,
    of_column,
    typed,
)
from torchcure.formulas.design import (
    ONLY_LISTED,
    Design,
    Variables,
    are_levels,
    check_variables,
    no_rows,
    require,
)
from torchcure.formulas.evaluation import (
    CONTRASTS,
    OPERATIONS,
    SETTINGS,
    blaming,
    chained,
    evaluate,
    is_scalar,
)
from torchcure.formulas.expressions import tree_of
from torchcure.formulas.parsing import Atom, Code, Product, parse, spelt
from torchcure.formulas.transforms import State
from torchcure.formulas.tree import Budget, Node, column, constant

_FIELDS = ("variables", "formula", "columns", "transforms", "categories")
_BITWISE = {"~": "invert", "^": "xor", "&": "and", "|": "or"}
_CLIP = (("a",), ("a_min", "min"), ("a_max", "max"))
_TRUE = constant(True)
_MOST_NUMBERS = 5_000
_ONE_OPERAND = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
# The number of operands that come before `out`.
_UFUNCS = dict.fromkeys(_ONE_OPERAND, 1) | {"minimum": 2, "maximum": 2, "clip": 3}
_UFUNC_OPTIONS = ("dtype", "casting", "signature")


def design_from(record: Any) -> Design:
    """The design of a record, or a ValueError that says what is wrong with it."""
    require(isinstance(record, dict), "record must be an object")
    variables, text = record.get("variables"), record.get("formula")
    check_variables(variables)
    require(text is None or isinstance(text, str), "formula must be text")
    try:
        terms, trees = _read_formula(text, variables)
        expect_names("a design", record, _FIELDS)
        codings = _codings(trees, variables, record["transforms"], record["categories"])
    except ValueError as error:
        raise ValueError(f"{error} {ONLY_LISTED}") from error
    factors, interactions, names = expand(terms, codings, compounding=True)
    require(record["columns"] == names, "columns must be those of its formula")
    return Design(variables, factors, interactions, names)


def _read_formula(text: str | None, variables: Variables) -> tuple[list[Product], dict[Atom, Node]]:
    if text is None:
        trees = {Atom("name", name): column(name) for name in variables}
        return [(atom,) for atom in trees], trees
    formula, trees = parse(text), {}
    check_size({spelt(term): 1 for term in formula.terms})
    for atom in formula.factors:
        with blaming(atom.text):
            trees[atom] = _as_numpy(tree_of(atom, variables, {}))
            if not all(_is_listed(node, variables) for node in trees[atom].walk()):
                raise ValueError("It uses what is not listed.")
            trees[atom] = _with_arrays(trees[atom])
    whole = {
        name for tree in trees.values() if (name := coded_column(tree)) and not variables[name]
    }
    return formula.terms, {a: typed(tree, whole, {}) for a, tree in trees.items()}


def _is_listed(node: Node, variables: Variables) -> bool:
    if node.op == "constant":
        return is_scalar(node.value) or any(node.value is known for known in CONTRASTS.values())
    return node.value in variables if node.op == "column" else node.op in _LISTED


def _as_numpy(node: Node) -> Node:
    """The tree with the bitwise operators' old meanings, and with NumPy's options."""
    match node:
        case Node("call", (Node("attribute", (Node("module", value="numpy"),), _, name), *args)):
            node = _ufunc(node, name, args)
        case Node("call", (Node("constant", value=np.ufunc() as function), *args)):
            node = _ufunc(node, function.__name__, args)
        case Node(op, args) if op.removeprefix("np.") in _UFUNCS:
            node = _ufunc(node, op.removeprefix("np."), list(args))
    return node._replace(op=_BITWISE.get(node.op, node.op)).with_operands(_as_numpy)


def _ufunc(call: Node, name: str, args: list[Node]) -> Node:
    """Options that cannot change a value are left out. Writing into a column stays unlisted."""
    if name not in _UFUNCS:
        return call
    given = {key: x for key, x in call.keywords.items() if x != constant(None)}
    args, outs = args[: _UFUNCS[name]], [*args[_UFUNCS[name] :], given.pop("out", constant(None))]
    if any(x.column or x.op == "tuple" for x in outs) or given.pop("where", _TRUE) != _TRUE:
        return call._replace(op="call")
    options = {key: given.pop(key) for key in _UFUNC_OPTIONS if key in given}
    operands = {key: x for key, x in given.items() if key not in ("order", "subok")}
    if not options:
        return Node(f"np.{name}", tuple(args), operands)
    for spellings in _CLIP[len(args) :] if name == "clip" else ():
        args.append(next((operands.pop(x) for x in spellings if x in operands), constant(None)))
    return Node("ufunc", (constant(name), *args), options | operands)


def _with_arrays(node: Node) -> Node:
    """The tree with the constant lists that meet a column worked out."""
    if not node.columns:
        return node
    if node.op == "@":
        return functools.reduce(_product, map(_with_arrays, node.args))
    node = node.with_operands(_with_arrays)
    return node.with_operands(_array) if node.op in OPERATIONS else node


def _array(node: Node) -> Node:
    if node.columns or node.op == "constant":
        return node
    values = np.asarray(evaluate(node, {}))
    if values.ndim == 0:
        return constant(values.item())
    return Node("array", _numbers(values[0] if values.shape[:-1] == (1,) else values))


def _product(left: Node, right: Node) -> Node:
    if not right.columns:
        if not left.columns:
            return Node("@", (left, right))
        values = np.asarray(evaluate(right, {}))
        width = constant(values.shape[1] if values.ndim > 1 else None)
        return Node("matrix product", (left, width, *_numbers(values.ravel())))
    if right.op in ("list", "tuple"):
        return Node("weighted sum", (_array(left), *right.args))
    return Node("inner product", (left, right))


def _numbers(values: np.ndarray) -> tuple[Node, ...]:
    require(values.size <= _MOST_NUMBERS, "lists must be short")
    return tuple(map(constant, values.tolist()))


def _codings(
    trees: dict[Atom, Node], variables: Variables, states: Any, categories: Any
) -> dict[Atom, Codings]:
    require(isinstance(categories, dict), "categories must be named")
    require(all(map(are_levels, categories.values())), "categories must be distinct labels")
    with blaming("transforms"):
        saved = _States(states, variables)
    codings, budget, rows = {}, Budget(), no_rows(variables)
    for atom, tree in trees.items():
        if atom.code is None or tree.op == "column":
            codings[atom] = of_column(atom.text, tree, variables[tree.columns[0]])
            continue
        with blaming(atom.text):
            frozen, value = freeze(tree, rows, saved.learner(atom.code), budget)
            codings[atom] = codings_of(atom.text, frozen, value, 0, categories.get(atom.text))
    return codings


class _States:
    """The saved states, by the call that each belongs to.

    A state's key is the call's text, with each sign of a quoted name turned to "_". So `CD4+` and
    `CD4-` shared a state, as did the repeats of one call. Where that spelling was taken, within the
    factor or by a column, the name got ten random letters more.
    """

    def __init__(self, record: Any, variables: Variables) -> None:
        self.states, self.variables = dict(_decode(record)), variables
        self.random: dict[str, list[str]] = defaultdict(list)
        for key in self.states:
            self.random[_stem(key)].append(key)

    def learner(self, code: Code) -> Learner:
        """What freezes one factor with its saved states."""
        keys = self._keys(code)

        def recall(node: Node, x: Any, settings: State) -> State | list[State]:
            kind, learnt = transforms.KINDS[node.op], _leaves(self.states[keys[node.value]])
            if kind == "scale" and isinstance(x, dict):
                joined = {name: [own[name] for own in learnt] for name in ("center", "scale")}
                learnt = [{name: None if v[0] is None else v for name, v in joined.items()}]
            states = [transforms.state_from(kind, settings, own) for own in learnt]
            state = states if isinstance(x, dict) and kind != "scale" else states[0]
            transforms.check_state(kind, state)
            return state

        return recall

    def _keys(self, code: Code) -> dict[str, str]:
        owners: dict[str, str] = {}
        for name in code.quoted.values():
            spelling = _spelling(name)
            owners.setdefault(spelling, spelling if spelling in self.variables else name)
        keys: dict[str, str] = {}
        # In the order in which the keys were written.
        for node in (node for node in ast.walk(code.body) if isinstance(node, ast.Call)):
            if getattr(node.func, "id", "") not in transforms.KINDS:
                continue
            parts = (call := code.text(node)).split("`")
            is_usual = all(owners.get(_spelling(name)) == name for name in parts[1::2])
            parts[1::2] = map(_spelling, parts[1::2])
            usual = "".join(parts)
            if call not in keys:
                others = [] if is_usual and usual in self.states else self.random[_stem(usual)]
                keys[call] = next((key for key in others if key != usual), usual)
                if keys[call] != usual:
                    others.remove(keys[call])
        return keys


def _leaves(learnt: dict[Any, Any]) -> list[State]:
    """A transform of a basis had a state for each column, under its number."""
    if learnt and all(type(key) is int for key in learnt):
        return [state for own in learnt.values() for state in _leaves(own)]
    return [learnt]


def _spelling(name: str) -> str:
    return name if name.isidentifier() else re.sub(r"\W|^(?=\d)", "_", name)


def _stem(key: str) -> str:
    return re.sub(r"(_[a-z]{10})\b", "", key)


def _decode(state: Any) -> Any:
    """Arrays and dicts were tagged, since JSON would lose their types and integer keys."""
    if isinstance(state, list):
        return [_decode(item) for item in state]
    if not isinstance(state, dict):
        return state
    if "array" in state:
        return np.array(state["array"], dtype=np.float64)
    return {key: _decode(value) for key, value in state["dict"]}


def _apply_ufunc(name: str, *operands: Any, **options: Any) -> Any:
    is_plain = all(re.fullmatch(r"[\w<=>-]{1,12}", value) for value in options.values())
    if _UFUNCS.get(name) != len(operands) or not is_plain or options.keys() - _UFUNC_OPTIONS:
        raise ValueError("A NumPy function is given what is not listed.")
    if np.dtype(options.get("dtype")).kind not in "biufcO":
        raise ValueError("A dtype must be one of numbers.")
    return getattr(np, name)(*operands, **options)


def _vector(*numbers: Any) -> Any:
    """One number for each column of a matrix."""
    if not numbers or not all(type(x) in (bool, int, float) for x in numbers):
        raise ValueError("A list in arithmetic must hold numbers.")
    return np.array(numbers)


def _matrix_product(matrix: Any, width: int | None, *numbers: Any) -> Any:
    """With a constant vector, or a constant matrix of this width."""
    if np.ndim(matrix) != 2:
        raise ValueError("@ with a list needs a matrix on its left.")
    return matrix @ _vector(*numbers).reshape(-1 if width is None else (-1, width))


def _weighted_sum(weights: Any, *columns: Any) -> Any:
    return _vector(*weights.tolist()) @ list(columns)


def _inner_product(a: Any, b: Any) -> Any:
    """The one operation that reads other rows. A fit that has it carries a warning."""
    if (np.ndim(a), np.ndim(b)) != (1, 1):
        raise ValueError("@ needs two columns, or a list.")
    return np.asarray(a) @ np.asarray(b)


# A fit of format 1 keeps these operations when it is saved or pickled again.
OPERATIONS.update(
    {
        "ufunc": _apply_ufunc,
        "array": _vector,
        "matrix product": _matrix_product,
        "weighted sum": _weighted_sum,
        "inner product": _inner_product,
        "invert": operator.invert,
        "and": chained(operator.and_),
        "or": chained(operator.or_),
        "xor": chained(operator.xor),
    }
)
_LISTED = {"column", "constant", *OPERATIONS, *SETTINGS, *transforms.KINDS}
