"""The comparisons that a table of effects reports, each with its label and its subjects.

Most are one coefficient. But no coefficient of a smooth, a basis, a network or a factor with other
contrasts than treatment means anything alone. Such a variable, and any that interacts with it, is
compared at two of its values instead, with the other variables held fixed.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torchcure.formulas.design import Design, Factor
from torchcure.formulas.tree import column
from torchcure.terms.base import MOST_LEVELS
from torchcure.terms.nets import NetColumns
from torchcure.terms.smooths import SmoothColumns

# Of a numeric column: a low, a middle and a high value, or both if it has only two.
Values = Mapping[str, list[float]]
Profile = dict[str, Any]  # a value for each of some variables

_LOG_STEPS = {"log": "2.72-fold increase", "log2": "doubling", "log10": "tenfold increase"}


class Contrast(NamedTuple):
    """One row of the table. With no `coefficient` and no `profiles`, it has no estimate.

    Attributes:
        varied: The variables of each factor that changes. Two factors make a ratio of ratios.
        cell: The factors and levels that define whom the row counts.
        coefficient: The fixed effect's name, and what to multiply it by.
        profiles: The two sets of values whose predictors are compared.
    """

    term: str
    label: str
    varied: list[list[str]]
    cell: Sequence[tuple[Factor, Any]] = ()
    coefficient: tuple[str, float] | None = None
    profiles: tuple[Profile, Profile] | None = None
    is_reference: bool = False


def curves(design: Design) -> list[SmoothColumns | NetColumns]:
    return [x for x in design.extras if isinstance(x, SmoothColumns | NetColumns)]


def compared_by_value(design: Design) -> dict[str, list[str]]:
    """The variables whose coefficients mean nothing alone, each with those it interacts with."""
    readers: dict[str, set[str]] = {name: set() for name in design.variables}
    found = {name for term in curves(design) for name in term.variables}
    for factor in design.factors:
        if factor.contrasts is not None or (factor.levels is None and factor.kept != [0]):
            found.update(factor.tree.columns)
        for name in factor.tree.columns:
            readers[name].add(factor.name)
    found.update(name for name, factors in readers.items() if len(factors) > 1)
    products = [variables_of(design, x.factors) for x in design.interactions]
    while linked := {name for names in products if found & {*names} for name in names} - found:
        found |= linked
    return {
        name: [*dict.fromkeys(x for names in products if name in names for x in names if x != name)]
        for name in design.variables
        if name in found
    }


def variables_of(design: Design, factors: list[int]) -> list[str]:
    return [name for k in factors for name in design.factors[k].tree.columns]


def contrasts(design: Design, values: Values) -> list[Contrast]:
    """One part's rows, in the order of its formula."""
    partners, names = compared_by_value(design), iter(design.columns)
    rows, done = list[Contrast](), set[str]()
    for interaction in design.interactions:
        factors = [design.factors[k] for k in interaction.factors]
        # The first factor's columns vary fastest.
        columns = [x[::-1] for x in itertools.product(*(f.kept for f in reversed(factors)))]
        terms = list(itertools.islice(names, len(columns)))
        variables = variables_of(design, interaction.factors)
        if not partners.keys() & variables:
            rows += _of_coefficients(
                design,
                factors,
                dict(zip(terms, columns, strict=True)),
                interaction.multiplier,
                values,
            )
        for name in variables:
            if name in partners and name not in done:
                rows += _of_values(design, name, partners, values)
                done.add(name)
    return [row._replace(label=row.label + _besides(design, row)) for row in rows]


def _of_coefficients(
    design: Design,
    factors: list[Factor],
    columns: dict[str, tuple[int, ...]],
    multiplier: float,
    values: Values,
) -> Iterator[Contrast]:
    """A row for each column of a product of factors, after any reference level's."""
    # A factor with a column for every level says where the others' effect is measured.
    changed = [x for x in factors if x.levels is None or len(x.kept) < len(x.levels)]
    varied, own = [x.tree.columns for x in changed], {x.name for x in factors}
    others = {
        other.name: _origin(other)
        for product in ([design.factors[k] for k in x.factors] for x in design.interactions)
        if {x.name for x in changed} <= {x.name for x in product}
        for other in product
        if other.name not in own
    }
    if len(factors) == 1 and changed and (factor := factors[0]).levels:
        yield _reference(factor, _first_level(factor), varied)
    for term, positions in columns.items():
        steps, held, cell = [], [], []
        for factor, k in zip(factors, positions, strict=True):
            if factor.levels is None:
                steps.append(_step(factor, values))
                continue
            cell.append((factor, level := factor.levels[k]))
            if len(factor.kept) < len(factor.levels):
                steps.append(f"{_name(factor)}: {_shown(level)} vs {_shown(_first_level(factor))}")
            else:
                held.append(f"{_name(factor)} = {_shown(level)}")
        label = " × ".join(f"({x})" if steps[1:] else x for x in steps)
        label += _at([*held, *others.values()])
        yield Contrast(term, label, varied, cell, (term, multiplier))


def _of_values(
    design: Design, name: str, partners: dict[str, list[str]], values: Values
) -> Iterator[Contrast]:
    """A variable's upper against its lower quartile, or each of its levels against the first."""
    points = {x: _levels(design, x) or values.get(x, []) for x in partners}
    is_number = {x: not _levels(design, x) and len(points[x]) != 2 for x in points}
    holders = [x for x in curves(design) if name in x.variables]
    inputs = [x for term in holders if isinstance(term, NetColumns) for x in term.variables]
    own = {x.name: x.tree.columns for x in design.factors if name in x.tree.columns}
    term = holders[0].name if holders else " + ".join(own)
    if inputs or any(columns[1:] for columns in own.values()):  # It has several variables' rows.
        term += f"[{name}]"
    if not all(points[x] for x in (name, *partners[name], *inputs)):
        yield Contrast(
            term if is_number[name] else name, f"{name} (not saved with this fit)", [[name]]
        )
        return
    typical = {x: p[1] if is_number[x] else p[0] for x, p in points.items() if p}
    split = [x for x in partners[name] if not is_number[x]]
    if math.prod(len(points[x]) for x in split) > MOST_LEVELS:
        split = []
    first, *rest = points[name]
    if not is_number[name]:
        yield _reference(_plain(name), first, [[name]])
    for levels in itertools.product(*(points[x] for x in split)):
        base = typical | dict(zip(split, levels, strict=True))
        held = [f"{x} = {_shown(base[x])}" for x in partners[name]]
        held += ["typical other inputs"] * (len(inputs) > 1)
        suffix = "".join(f":{x}[{_shown(base[x])}]" for x in split)
        for value in rest[-1:] if is_number[name] else rest:
            cell = [(_plain(x), base[x]) for x in split]
            step = f"{_shown(value)} vs {_shown(first)}"
            if is_number[name]:
                key, label = term, f"{name}: {step}" + " (quartiles)" * (first < rest[0] < value)
            else:
                key, label = f"{name}[{step}]", f"{name}: {step}"
                cell.append((_plain(name), value))
            profiles = base | {name: value}, base | {name: first}
            yield Contrast(key + suffix, label + _at(held), [[name]], cell, profiles=profiles)


def _levels(design: Design, name: str) -> list[Any]:
    """A variable's levels with the reference first, or none if it is read only as a number."""
    for factor in (x for x in design.factors if x.tree.column == name and x.levels):
        return sorted(factor.levels or [], key=lambda x: bool(x != _first_level(factor)))
    return design.variables[name] or []


def _reference(factor: Factor, level: Any, varied: list[list[str]]) -> Contrast:
    term, label = f"{factor.name}[{_shown(level)}]", f"{_name(factor)}: {_shown(level)} (reference)"
    return Contrast(term, label, varied, [(factor, level)], is_reference=True)


def _first_level(factor: Factor) -> Any:
    """The reference level of treatment contrasts, and otherwise the first."""
    levels = factor.levels or []
    left_out = [x for k, x in enumerate(levels) if k not in factor.kept]
    return (levels if factor.contrasts or not left_out else left_out)[0]


def _step(factor: Factor, values: Values) -> str:
    """What one unit of a numeric factor is, in terms of its column."""
    tree = factor.tree
    if tree.column is not None:
        is_flag = values.get(tree.column) == [0, 1]
        return f"{tree.column}: 1 vs 0" if is_flag else f"{tree.column}, per unit"
    if name := tree.args[0].column if len(tree.args) == 1 else None:
        if tree.op == "scale" and not isinstance(scale := tree.value["scale"], list):
            is_sd = factor.name in (f"scale({name})", f"standardize({name})")
            step = "unit" if scale is None else f"SD ({scale:.3g})" if is_sd else f"{scale:.3g}"
            return f"{name}, per {step}"
        if increase := _LOG_STEPS.get(tree.op.removeprefix("np.")):
            return f"{name}, per {increase}"
    if tree.op in ("<", "<=", ">", ">=", "==", "!="):
        return f"{_name(factor)}: True vs False"
    return f"{_name(factor)}, per unit"


def _origin(factor: Factor) -> str:
    """Where a factor's columns are 0."""
    tree = factor.tree
    if factor.levels:
        return f"{_name(factor)} = {_shown(_first_level(factor))}"
    if tree.op == "scale" and (name := tree.args[0].column):
        return f"{name} = {tree.value['center'] or 0:.4g}"
    return f"{_name(factor)} = 0"


def _besides(design: Design, row: Contrast) -> str:
    """Name the offsets and ridges through which the row's variables also act."""
    terms = [x for x in design.extras if x.name.startswith(("offset(", "ridge"))]
    names = [x.name for x in terms if x.variables.keys() & itertools.chain(*row.varied)]
    return f", apart from {' and '.join(names)}" if names and not row.is_reference else ""


def _plain(name: str) -> Factor:
    return Factor(name, column(name), None, [0])


def _name(factor: Factor) -> str:
    name = factor.name
    return factor.tree.column or (name[2:-1] if name[:2] in ("I(", "C(") else name)


def _at(held: list[str]) -> str:
    return f", at {' and '.join(held)}" if held else ""


def _shown(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)
