"""Building a design from the fitted rows, and refusing one that cannot work."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchcure.exceptions import DataWarning
from torchcure.frames.columns import (
    Array,
    Label,
    find_column,
    find_levels,
    kind_of,
    listed,
    refuse_numbers_as_text,
)
from torchcure.frames.design import Design
from torchcure.frames.formulas import (
    MAX_COLUMNS,
    Factor,
    beyond_listed,
    is_built_in,
    lone_powers,
    parse,
)

Terms = str | Iterable[Any] | None

_MANY_LEVELS = 20
# The least eigenvalue of a correlation matrix that rounding cannot account for.
_COLLINEAR = 1e-11


def learn_design(
    frame: pd.DataFrame,
    terms: Terms,
    part: str,
    reserved: Collection[str],
    scope: Mapping[str, Any],
) -> tuple[Design, Array]:
    """The frozen design of one part, and its matrix.

    Args:
        reserved: Outcome columns, which "." leaves out.
        scope: The caller's variables, for a formula that names its own functions or constants.
    """
    labels = [str(label) for label in frame.columns]
    if not isinstance(terms, str) or terms in labels:
        return _learn_columns(frame, _column_names(terms, part), part)
    if not terms.strip():
        return _learn_columns(frame, [], part)
    if "." in terms:
        others = tuple(label for label in labels if label not in reserved)
        terms = _without_dot(terms, others)
    parsed = parse(terms)
    if part == "incidence" and not parsed.has_intercept:
        raise ValueError(
            f"The incidence formula {terms!r} removes the intercept, which sets the overall cure "
            "probability. Leave out the '0' or '- 1'."
        )
    plain = [term[0].column for term in parsed.terms if len(term) == 1]
    if plain == [str(term) for term in parsed.formula if str(term) != "1"]:
        return _learn_columns(frame, [str(name) for name in plain], part)

    names, own = _resolve(parsed.factors, labels, scope)
    coded = {factor.coded_column for factor in parsed.factors}
    variables = {name: _levels(find_column(frame, name), name in coded) for name in names}
    widths = {factor.text: _width(factor, frame, variables) for factor in parsed.factors}
    _check_size(
        {
            ":".join(f.text for f in term): math.prod(widths[f.text] for f in term)
            for term in parsed.terms
        },
        part,
    )
    matrix, design = Design(variables, terms, scope=own).evaluate(frame)
    _check_size(dict.fromkeys(design.columns, 1), part)
    if beyond_listed(parsed, variables):
        _check_rows_stand_alone(design, frame, matrix)
    return design, matrix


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
    if repeated := pd.Index(names)[pd.Index(names).duplicated()].tolist():
        raise ValueError(f"{part} lists {listed(repeated)} more than once.")
    return names


def _without_dot(text: str, others: tuple[str, ...]) -> str:
    """Spell out a formula's ".", so that it means the same for any later frame."""
    parsed = parse(text, others)
    if parsed.formula == parse(text, ("\0",)).formula:
        return text
    spelt = (
        ":".join(
            f"`{factor.text}`" if factor.column == factor.text else factor.text for factor in term
        )
        for term in parsed.terms
    )
    return " + ".join(["1" if parsed.has_intercept else "0", *spelt])


def _learn_columns(frame: pd.DataFrame, names: list[str], part: str) -> tuple[Design, Array]:
    variables = {name: _levels(find_column(frame, name), is_coded=False) for name in names}
    widths = {name: len(levels) - 1 if levels else 1 for name, levels in variables.items()}
    _check_size(widths, part)
    matrix, design = Design(variables).evaluate(frame)
    return design, matrix


def _resolve(
    factors: list[Factor], labels: list[str], scope: Mapping[str, Any]
) -> tuple[list[str], dict[str, Any]]:
    """Sort a formula's names into columns and the caller's own objects."""
    columns: dict[str, None] = {}
    own: dict[str, Any] = {}
    for factor in factors:
        own |= {
            name: scope[name]
            for name in factor.functions
            if name in scope and not is_built_in(name)
        }
        for name in factor.names:
            if name in labels or factor.column is not None:
                columns[name] = None
            elif name in scope and not is_built_in(name):
                own[name] = scope[name]
            elif not is_built_in(name):
                columns[name] = None
    return list(columns), own


def _levels(column: pd.Series, is_coded: bool) -> list[Label] | None:
    """A label column's levels, or None for numbers."""
    if kind_of(column) != "label":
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
            "it is an identifier, leave it out; otherwise merge its levels."
        )


def _width(factor: Factor, frame: pd.DataFrame, variables: Mapping[str, list[Label] | None]) -> int:
    """About how many columns a factor brings to a term."""
    if factor.coded_column in variables:
        return max(find_column(frame, str(factor.coded_column)).nunique() - 1, 1)
    levels = variables.get(str(factor.column))
    return factor.basis_size if levels is None else len(levels) - 1


def _check_size(widths: Mapping[str, int], part: str) -> None:
    if (total := sum(widths.values())) > MAX_COLUMNS:
        widest = max(widths, key=lambda term: widths[term])
        culprit = f", {widths[widest]:,} of them from {widest!r}" if widths[widest] > 1 else ""
        raise ValueError(
            f"The {part} part would have {total:,} design columns{culprit}. The limit is "
            f"{MAX_COLUMNS}: leave out identifiers, or merge levels."
        )


def _check_rows_stand_alone(design: Design, frame: pd.DataFrame, matrix: Array) -> None:
    """A term such as I(age - age.mean()) would mean something else for other rows."""
    for row in (0, len(frame) // 2, len(frame) - 1):
        try:
            same = np.allclose(design.matrix(frame.iloc[[row]]), matrix[row], atol=0)
        except ValueError:
            same = False
        if not same:
            raise ValueError(
                f"The formula {design.formula!r} gives a row other values when it stands alone, "
                "so predictions would be wrong. Use center() or scale(), which remember the "
                "fitted rows, or compute the column beforehand."
            )


def check_rank(matrix: Array, columns: list[str], part: str) -> None:
    """Refuse columns that are constant, or that others and the intercept add up to."""
    if len(columns) >= len(matrix):
        raise ValueError(
            f"The {part} part has {len(columns):,} design columns for {len(matrix):,} rows. "
            "Use fewer covariates."
        )
    if not columns:
        return
    size = np.abs(matrix).max(0)
    if constant := np.array(columns)[np.ptp(matrix, axis=0) <= 1e-14 * size].tolist():
        raise ValueError(f"In the {part} part, {listed(constant)} is constant. Leave it out.")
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
        raise ValueError(
            f"In the {part} part, {listed(names, 10)} repeat one another: one is a linear "
            f"combination of the others, so their effects cannot be told apart. {remedy}"
        )


def power_cautions(frame: pd.DataFrame, parts: Iterable[Terms]) -> Iterator[DataWarning]:
    labels = [str(label) for label in frame.columns]
    formulas = (terms for terms in parts if isinstance(terms, str) and terms not in labels)
    for formula in dict.fromkeys(formulas):
        if bases := lone_powers(formula):
            yield DataWarning(
                f"The formula {formula!r} gets no power of {listed(bases)}: outside I(), ** and ^ "
                "only build interactions. Write a square as I(x**2)."
            )


def label_cautions(variables: Mapping[str, list[Label] | None]) -> Iterator[DataWarning]:
    for name, levels in variables.items():
        spellings = defaultdict(list)
        for level in levels or ():
            spellings[str(level).strip().casefold()].append(level)
        if alike := [listed(group) for group in spellings.values() if len(group) > 1]:
            yield DataWarning(
                f"Column {name!r} has labels that differ only in case or spaces: "
                f"{'; '.join(alike)}. They are fitted as different groups. To merge them, use "
                ".str.strip().str.lower()."
            )


def group_cautions(
    frame: pd.DataFrame, designs: Iterable[Design], event: Array, counted: np.ndarray
) -> Iterator[DataWarning]:
    """Warn of each group, in a categorical or two-valued column, that has no event."""
    grouping: dict[str, bool] = {}
    for design in designs:
        factors = [] if design.formula is None else parse(design.formula).factors
        coded = {factor.coded_column for factor in factors}
        for name, levels in design.variables.items():
            grouping[name] = grouping.get(name, False) or levels is not None or name in coded
    for name, is_categorical in grouping.items():
        column = find_column(frame, name)
        if not is_categorical and column.iloc[:100].nunique() > 2:
            continue
        codes, groups = column.factorize()
        events, rows = (np.bincount(codes, weights) for weights in (event * counted, counted))
        empty = groups[(events == 0) & (rows > 0)]
        if len(empty) and (is_categorical or len(groups) == 2):
            yield DataWarning(
                f"Column {name!r} has no event where it is {listed(empty)}. The data then say "
                "only that cure is likely there, and the size of the effect comes from the "
                "prior. Merge the group with another, or read its interval as one-sided."
            )
