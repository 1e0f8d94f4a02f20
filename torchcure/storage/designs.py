"""A design as JSON. Only listed operations cross, in either direction, and no text is parsed."""

import math
from typing import Any

import numpy as np

from torchcure.columns.reading import listed
from torchcure.formulas import transforms
from torchcure.formulas.design import Design, Variables, no_rows
from torchcure.formulas.evaluation import as_table, blaming, evaluate, is_listed
from torchcure.formulas.expressions import LISTED_TRANSFORMS
from torchcure.formulas.factors import Factor, Interaction
from torchcure.formulas.operations import OPERATIONS, is_scalar
from torchcure.formulas.tree import MAX_COLUMNS, MAX_DEPTH, Budget, Node
from torchcure.storage.rules import fields

ONLY_LISTED = (
    "A saved fit must not run code, so its formulas may hold only columns, constants, arithmetic "
    f"and {', '.join(sorted(LISTED_TRANSFORMS))}."
)
_FIELDS = ("variables", "factors", "interactions", "columns")


class UnlistedFormulaError(ValueError):
    pass


def design_record(design: Design) -> dict[str, Any]:
    if unlisted := [factor.name for factor in design.factors if not _can_be_saved(factor)]:
        raise UnlistedFormulaError(
            f"The formula uses {listed(dict.fromkeys(unlisted))}. {ONLY_LISTED} Compute that term "
            "as a column, and fit again."
        )
    return {
        "variables": design.variables,
        "factors": [f._asdict() | {"tree": _tree_record(f.tree)} for f in design.factors],
        "interactions": [interaction._asdict() for interaction in design.interactions],
        "columns": design.columns,
    }


def _can_be_saved(factor: Factor) -> bool:
    return is_listed(factor.tree) and all(map(is_scalar, factor.levels or ()))


def _tree_record(node: Node) -> dict[str, Any]:
    return {
        "op": node.op,
        "args": [_tree_record(arg) for arg in node.args],
        "keywords": {name: _tree_record(arg) for name, arg in node.keywords.items()},
        "value": node.value,
    }


def design_from(record: Any) -> Design:
    """The design of a record, or a ValueError that says what is wrong with it."""
    variables, factors, interactions, columns = fields("a design", record, _FIELDS)
    variables, budget = read_variables(variables), Budget()
    require(_is_list(columns, MAX_COLUMNS, str), "columns must be a list of names")
    require(_is_list(factors, 10 * MAX_COLUMNS, dict), "factors must be a list")
    require(_is_list(interactions, 10 * MAX_COLUMNS, dict), "interactions must be a list")
    factors = [_factor(item, variables, budget) for item in factors]
    interactions = [_interaction(item, len(factors)) for item in interactions]
    used = {index for interaction in interactions for index in interaction.factors}
    require(len(used) == len(factors), "factors must each be in an interaction")
    widths = [[len(factors[k].kept) for k in interaction.factors] for interaction in interactions]
    require(all(math.prod(filter(None, w)) <= MAX_COLUMNS for w in widths), "terms must be narrow")
    require(sum(map(math.prod, widths)) == len(columns), "columns must be those of its factors")
    return Design(variables, factors, interactions, columns)


def require(holds: object, rule: str) -> None:
    if not holds:
        raise ValueError(f"A design's {rule}.")


def read_variables(record: Any) -> Variables:
    require(isinstance(record, dict) and len(record) <= 10 * MAX_COLUMNS, "variables must be named")
    for name, levels in record.items():
        require(levels is None or are_levels(levels), f"levels of {name!r} must be distinct labels")
    return dict(record)


def are_levels(levels: Any, most: int = MAX_COLUMNS + 1) -> bool:
    return (
        _is_list(levels, most, str, int, float, bool)
        and 0 < len(set(levels)) == len(levels)
        and all(level == level and (isinstance(level, str) or _is_real(level)) for level in levels)
    )


def _is_real(number: Any) -> bool:
    return isinstance(number, float) or abs(number) < 2**1000


def _is_list(items: Any, most: int, *types: type) -> bool:
    return isinstance(items, list) and len(items) <= most and all(type(x) in types for x in items)


def _are_indices(items: Any, count: int) -> bool:
    return _is_list(items, count, int) and len(set(items).intersection(range(count))) == len(items)


def _factor(record: Any, variables: Variables, budget: Budget) -> Factor:
    name, tree, levels, kept, contrasts = fields("a factor", record, Factor._fields)
    require(isinstance(name, str), "factors must be named")
    require(levels is None or are_levels(levels), f"levels of {name!r} must be distinct labels")
    tree = _tree(tree, variables, budget, 0)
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
        require(np.array(contrasts).dtype.kind in "bif", "contrasts must be of ordinary size")
        width = shape[1]
    require(_are_indices(kept, width), f"kept columns of {name!r} must be among its {width}")
    return Factor(name, tree, levels, kept, contrasts)


def _tree(record: Any, variables: Variables, budget: Budget, depth: int) -> Node:
    budget.spend_node()
    require(depth <= MAX_DEPTH + 1, f"trees must be at most {MAX_DEPTH} deep")
    op, args, keywords, value = fields("a node", record, Node._fields)
    require(isinstance(op, str), "operations must be named")
    require(isinstance(args, list) and isinstance(keywords, dict), "operands must be listed")
    count = len(args) + 2 * len(keywords)
    if op == "column":
        require(not count and type(value) is str and value in variables, "columns must be known")
    elif op == "constant":
        require(not count and is_scalar(value), "constants must be single values")
        require(type(value) is not int or abs(value) < 2**63, "integers must fit in 64 bits")
    elif op == "ordered":
        require(count == 1 and are_levels(value, 100_000), "orders must be distinct labels")
    elif op in transforms.KINDS.values():
        require(count == 1, f"{op} must have one operand")
        transforms.check_state(op, value)
        budget.spend_basis(value)
    elif op in OPERATIONS:
        require(value is None, f"{op!r} must have no value")
    else:
        raise UnlistedFormulaError(f"A design uses {op[:50]!r}. {ONLY_LISTED}")
    return Node(
        op,
        tuple(_tree(arg, variables, budget, depth + 1) for arg in args),
        {name: _tree(arg, variables, budget, depth + 1) for name, arg in keywords.items()},
        value,
    )


def _interaction(record: Any, count: int) -> Interaction:
    factors, multiplier = fields("an interaction", record, Interaction._fields)
    require(_is_list(factors, MAX_COLUMNS, int), "interactions must list their factors")
    require(factors and all(0 <= k < count for k in factors), "interactions must be of its factors")
    require(transforms.shape_of(multiplier) == (), "multipliers must be finite numbers")
    require(isinstance(multiplier, float) or abs(multiplier) < 2**63, "multipliers must be small")
    return Interaction(factors, multiplier)
