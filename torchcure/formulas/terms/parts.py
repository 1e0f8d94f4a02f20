"""Learning a part's groups, smooths and other such terms from the rows, within limits."""

from collections.abc import Sequence

import numpy as np

from torchcure.columns.reading import Array, find_columns, kind_of, listed
from torchcure.formulas.algebra import Atom, Formula, Product, spelt
from torchcure.formulas.design import Design, Extra
from torchcure.formulas.learning import Sample, learn_design
from torchcure.formulas.terms.groups import GroupColumns
from torchcure.formulas.terms.nets import NetColumns
from torchcure.formulas.terms.offsets import OffsetColumn
from torchcure.formulas.terms.ridges import SKETCH, RidgeColumns, ridge_size
from torchcure.formulas.terms.smooths import SmoothColumns
from torchcure.formulas.terms.strata import MOST_STRATA, StrataColumn
from torchcure.formulas.terms.syntax import (
    Asked,
    AskedGroup,
    AskedNet,
    AskedOffset,
    AskedRidge,
    AskedSmooth,
    AskedStrata,
    too_many_strata,
)
from torchcure.model.terms import Term
from torchcure.networks.tangents import MOST_FEATURES

MAX_DENSE = 2_500
MAX_RIDGE_COLUMNS = 20_000
MAX_LEVELS = 200_000
MAX_PENALIZED = 20


def learn_extras(asked: Sequence[Asked], sample: Sample) -> tuple[Extra, ...]:
    count = sum(isinstance(term, AskedRidge) for term in asked)
    ridge_names = iter(["ridge"] if count == 1 else [f"ridge{k + 1}" for k in range(count)])

    def learn(term: Asked) -> Extra:
        match term:
            case AskedGroup(by, slope):
                x = _slope(slope, f"(0 + {spelt(slope)} | {':'.join(by)})", sample)
                whole = sample.frame if sample.whole is None else sample.whole
                return GroupColumns.learn(by, x, sample.frame, whole)
            case AskedSmooth(atom, k):
                design, values = _numbers((atom,), f"s({atom.text})", sample)
                return SmoothColumns.learn(design, values, k, sample.weights)
            case AskedOffset(atom):
                return OffsetColumn(_numbers((atom,), f"offset({atom.text})", sample)[0])
            case AskedNet(inputs):
                return _net(inputs, sample)
            case AskedStrata(x, coded, _):
                return _strata(x.text, coded, sample)
        return _ridge(next(ridge_names), term, sample)

    return tuple(map(learn, asked))


def _strata(name: str, coded: Atom, sample: Sample) -> StrataColumn:
    design, matrix = learn_design(Formula("", [], [(coded,)]), sample)
    if len(design.columns) >= MOST_STRATA:
        raise ValueError(too_many_strata(name, len(design.columns) + 1))
    if not (np.isin(matrix, (0, 1)).all() and matrix.sum(1).max() == 1):
        raise ValueError(f"The term 'strata({name})' needs plain levels, with no contrasts.")
    return StrataColumn(f"strata({name})", design)


def _net(inputs: list[Atom], sample: Sample) -> NetColumns:
    design, matrix = learn_design(Formula("", [], [(atom,) for atom in inputs]), sample)
    if wide := [x.name for x in design.factors if x.levels is None and len(x.kept) > 1]:
        raise ValueError(
            f"Each input of the term 'net' is one column, of numbers or labels, and {wide[0]!r} "
            "gives several. Pass the column as it is: the networks bend it themselves."
        )
    return NetColumns.untrained(design, matrix, sample.weights)


def _numbers(x: Product, term: str, sample: Sample) -> tuple[Design, Array]:
    """A term's one column of numbers."""
    _refuse_labels([atom.text for atom in x if atom.kind == "name"], term, sample)
    design, matrix = learn_design(Formula("", [], [x]), sample)
    if len(design.columns) > 1 or any(factor.levels for factor in design.factors):
        raise ValueError(
            f"The term {term!r} needs one column of numbers, and gets {listed(design.columns)}."
        )
    return design, matrix[:, 0]


def _slope(x: Product, term: str, sample: Sample) -> Design | None:
    """Two labels, such as a trial's arms, count as 0 and 1."""
    if not x:
        return None
    design, matrix = learn_design(Formula("", [], [x]), sample)
    if len(design.columns) > 1:
        raise ValueError(
            f"The term {term!r} needs one column for its slope, and gets {listed(design.columns)}. "
            "For an effect of each label within each group, write (1 | g:label)."
        )
    if np.ptp(matrix) <= 1e-14 * np.abs(matrix).max():
        raise ValueError(f"In the term {term!r}, {design.columns[0]!r} is constant. Leave it out.")
    return design


def _ridge(name: str, asked: AskedRidge, sample: Sample) -> RidgeColumns:
    _refuse_labels(asked.columns, name, sample)
    computed, _ = learn_design(Formula("", [], [(atom,) for atom in asked.expressions]), sample)
    if coded := [factor.name for factor in computed.factors if factor.levels]:
        raise ValueError(
            f"The term {name!r} needs numbers, and {coded[0]!r} gives labels. Write (1 | g) to "
            "shrink the effects of a column's labels."
        )
    _check_ridge(len(asked.columns) + len(computed.columns))
    return RidgeColumns.learn(name, asked.columns, computed, sample.frame, sample.weights)


def _refuse_labels(names: list[str], term: str, sample: Sample) -> None:
    table = find_columns(sample.frame, names)
    for name, dtype in zip(names, table.dtypes, strict=True):
        if dtype.kind not in "biuf" and kind_of(table[name]) == "label":
            raise ValueError(
                f"The term {term!r} needs numbers, and column {name!r} holds text or categories, "
                f"such as {listed(table[name].dropna().unique()[:3])}. Convert it with "
                f"pd.to_numeric, or write (1 | {name}) to shrink the effects of its labels."
            )


def check_asked(parts: Sequence[tuple[Formula, Sequence[Asked]]], rows: int) -> None:
    """Refuse what the formulas alone show to be too large, before any work is done."""
    asked = [term for _, terms in parts for term in terms]
    widths = [len(x.columns) + len(x.expressions) for x in asked if isinstance(x, AskedRidge)]
    _check_ridge(max(widths, default=0))
    if (count := sum(not isinstance(term, AskedOffset) for term in asked)) > MAX_PENALIZED:
        raise ValueError(
            f"The model has {count} groups, smooths and ridges. The limit is {MAX_PENALIZED}."
        )
    if asked:
        smooths = sum(term.k - 2 for term in asked if isinstance(term, AskedSmooth))
        fixed = 1 + sum(len(formula.terms) for formula, _ in parts)
        nets = MOST_FEATURES * sum(isinstance(term, AskedNet) for term in asked)
        _check_dense(fixed + smooths + nets + sum(ridge_size(width, rows) for width in widths))


def check_sizes(fixed: int, terms: Sequence[Term]) -> None:
    _check_dense(fixed + sum(term.size for term in terms if not term.is_sparse))
    groups = [term for term in terms if term.is_sparse]
    if (levels := sum(term.size for term in groups)) > MAX_LEVELS:
        largest = max(groups, key=lambda term: term.size)
        raise ValueError(
            f"The model's groups have {levels:,} levels in all, {largest.size:,} of them in "
            f"({largest.name}). The limit is {MAX_LEVELS:,}: merge levels, or fit a sample of them."
        )


def _check_ridge(columns: int) -> None:
    if columns > MAX_RIDGE_COLUMNS:
        raise ValueError(f"A ridge has {columns:,} columns. The limit is {MAX_RIDGE_COLUMNS:,}.")


def _check_dense(count: int) -> None:
    if count > MAX_DENSE:
        raise ValueError(
            f"The model has {count:,} coefficients outside its groups. The limit is {MAX_DENSE:,}, "
            f"and a ridge counts its columns, or the rows + {SKETCH} if those are fewer. Keep a "
            "ridge in one part only, or give it the leading principal components."
        )
