"""Mapping an estimator's columns to a fit's terms, and the fit's effects back to the columns."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchcure.columns.reading import Array
from torchcure.formulas.design import Design
from torchcure.formulas.learning import Terms
from torchcure.formulas.parsing import Atom
from torchcure.formulas.tree import MAX_COLUMNS
from torchcure.frames.state import FitState
from torchcure.nn.regression import coefficients_of
from torchcure.posterior.representative import posterior_mean
from torchcure.results.fit import Fit, state_of
from torchcure.terms.base import Call
from torchcure.terms.ridges import RidgeColumns


def part_terms(
    terms: Terms, part: str, frame: pd.DataFrame, labels: list[Hashable], is_shrunk: bool
) -> Any:
    """Translate an estimator's `incidence` or `latency` into the terms to fit.

    `labels` are the caller's own names for the frame's columns.
    """
    if isinstance(terms, str) and (terms == "all" or terms in frame.columns):
        terms = list(frame.columns) if terms == "all" else [terms]
    if not isinstance(terms, Iterable) or isinstance(terms, str | set | dict | pd.DataFrame):
        if is_shrunk:
            raise ValueError(
                f'To shrink the {part} part, set {part}="all" or list its columns; got {terms!r}. '
                "In a formula, write ridge(...) around them."
            )
        return terms
    called = dict(zip(labels, frame.columns, strict=True))
    # The data say nothing of a constant column, and its prior alone would only blur predictions.
    is_constant = (
        frame.notna().all() & ~frame.isin([np.inf, -np.inf]).any() & (frame.nunique() == 1)
    )
    constant = set(frame.columns[is_constant])
    names = [called.get(name, name) for name in terms]
    names = [name for name in names if name not in constant]
    if not is_shrunk and len(names) > MAX_COLUMNS:
        raise ValueError(
            f"The {part} part has {len(names):,} columns, and the limit is {MAX_COLUMNS} unless "
            f'they are shrunk. Set shrink="{part}".'
        )
    return Call("ridge", [Atom("name", x) for x in names]) if is_shrunk and names else names


class _Slope(NamedTuple):
    """A design column of the incidence part, with its posterior mean slope."""

    name: str
    variables: frozenset[str]
    value: float
    column: Array


def column_effects(fit: Fit, frame: pd.DataFrame, weights: Array) -> tuple[Array | None, Array]:
    """The incidence part's slope and importance for each column of the training rows.

    The importance is the sd over the rows of the terms that read the column, in log θ.
    """
    slopes = list(_slopes(state_of(fit), frame))
    linear = ((slope.variables, slope.value * slope.column) for slope in slopes)
    table = np.zeros((frame.shape[1], len(frame)))
    for variables, values in chain(linear, _other_terms(fit, frame)):
        for name in variables:
            table[frame.columns.get_loc(name)] += values - np.average(values, weights=weights)
    return _lined_up(slopes, frame.columns), np.sqrt(np.average(table**2, 1, weights))


def _lined_up(slopes: list[_Slope], columns: Iterable[str]) -> Array | None:
    """A slope for each column, or None if they do not have one apiece.

    A label of three levels has two slopes, and an interaction's slope belongs to two columns.
    """
    total, names = dict.fromkeys(columns, 0.0), dict[str, str]()
    for slope in slopes:
        variable, *others = slope.variables
        if not others and names.setdefault(variable, slope.name) == slope.name:
            total[variable] += slope.value
        elif np.ptp(slope.column) > 0:  # A constant design column has no effect to assign.
            return None
    return np.array(list(total.values()))


def _slopes(state: FitState, frame: pd.DataFrame) -> Iterator[_Slope]:
    """Yield the slopes of the fixed effects, and then those under each ridge."""
    design = state.schema.incidence
    ridges = {x.term("incidence"): x for x in design.extras if isinstance(x, RidgeColumns)}
    means = coefficients_of(
        state.run.model, posterior_mean(state.run.model, state.run.w), list(ridges)
    )
    fixed, x = means["incidence"][1:].tolist(), replace(design, extras=()).matrix(frame)
    yield from map(_Slope, design.columns, _variables(design), fixed, x.T)
    for term, ridge in ridges.items():
        u = means[term.key].cpu().numpy()
        u = ridge.span @ u[: ridge.span.shape[1]] if ridge.rotation.size else u
        variables = [*(frozenset([name]) for name in ridge.plain), *_variables(ridge.computed)]
        x = np.hstack([frame[ridge.plain].to_numpy(float), ridge.computed.matrix(frame)])
        yield from map(_Slope, ridge.columns, variables, u * ridge.scale, x.T)


def _other_terms(fit: Fit, frame: pd.DataFrame) -> Iterator[tuple[Iterable[str], Array]]:
    """Each smooth's, group's or network's variables, and its part of log θ up to a constant."""
    design = state_of(fit).schema.incidence
    if all(isinstance(extra, RidgeColumns) for extra in design.extras):
        return
    module, (x, z), start = fit.to_module(), fit.design_matrices(frame), len(design.columns)
    for extra in design.extras:
        columns = slice(start, start := start + extra.term("incidence").width)
        if not isinstance(extra, RidgeColumns):
            varied = x[:1].repeat(len(x), 1)
            varied[:, columns] = x[:, columns]
            yield extra.variables, module(varied, z).log_theta.cpu().numpy()


def _variables(design: Design) -> list[frozenset[str]]:
    """For each fixed column, the frame's columns that it reads."""
    return [frozenset(name for x in xs for name in x.tree.columns) for xs in design.column_factors]
