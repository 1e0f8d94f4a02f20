"""The saved form of a design. A file may hold only listed operations, and no text is parsed."""

import math
from typing import Any

import numpy as np

from torchcure._records import saved
from torchcure.columns.reading import listed
from torchcure.formulas import transforms
from torchcure.formulas.design import Design, Variables, no_rows
from torchcure.formulas.evaluation import as_table, blaming, evaluate, is_listed
from torchcure.formulas.expressions import LISTED_TRANSFORMS
from torchcure.formulas.factors import Factor, Interaction
from torchcure.formulas.operations import OPERATIONS, is_scalar
from torchcure.formulas.tree import MAX_COLUMNS, MAX_DEPTH, Budget, Node
from torchcure.formulas.user_code import Snippet

ONLY_LISTED = (
    "A saved fit must not run code, so its formulas may hold only columns, constants, arithmetic "
    f"and {', '.join(sorted(LISTED_TRANSFORMS))}."
)


def require(holds: object, rule: str) -> None:
    if not holds:
        raise ValueError(f"A design's {rule}.")


def are_levels(levels: Any, most: int = MAX_COLUMNS + 1) -> bool:
    """Whether this is a list of distinct labels."""
    return (
        isinstance(levels, list)
        and len(levels) <= most
        and all(type(level) in (str, int, float, bool) for level in levels)
        and 0 < len(set(levels)) == len(levels)
        and all(x == x and (type(x) is not int or abs(x) < 2**1000) for x in levels)
    )


def check_variables(variables: Any) -> None:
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
    for own, multiplier in interactions:
        is_known = 0 < len(own) <= MAX_COLUMNS and all(0 <= k < len(factors) for k in own)
        require(is_known, "interactions must be of its factors")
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
    """Evaluate it on no rows, which shows its shapes."""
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
    """No node that could run code leaves this check, wherever in a file it stands."""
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
