"""The table of effects: ratios, what each one is a ratio of, and whom it is about."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcure._settings import check_number
from torchcure.columns.reading import Array, find_column, finite_numbers
from torchcure.formulas.design import Design, read_rows
from torchcure.frames.state import FitState, Tally
from torchcure.imputation.pool import PooledState, by_scaling, members_of
from torchcure.model.terms import Part
from torchcure.nn.regression import coefficients_of
from torchcure.results.contrasts import (
    Contrast,
    compared_by_value,
    contrasts,
    curves,
    variables_of,
)

COLUMNS = ["label", "measure", "ratio", "lower", "upper", "probability", "subjects", "events"]
LATENT_CAUSES = "ratio of mean numbers of latent causes"
NO_RATIO = "no single ratio"


def table(state: FitState, level: float) -> pd.DataFrame:
    """What `Fit.table` returns."""
    tail, tally = (1 - check_number("level", level, 0, 1)) / 2, tally_of(state)
    keys, records = [], []
    for part, design in state.schema.designs.items():
        rows = contrasts(design, tally.values)
        # A positive latency coefficient brings events forward, and so shortens times.
        sign = -1 if part == "latency" and state.run.model.spec.accelerated else 1
        changes = np.hstack([_log_ratios(own, part, rows) for own in by_scaling(state)])
        for row, draws in zip(rows, sign * changes, strict=True):
            kind, numbers = measure(state, part, row), [math.nan] * 4
            if kind != NO_RATIO and row.is_reference:
                numbers[0] = 1.0
            elif kind != NO_RATIO and np.isfinite(draws).all():
                with np.errstate(over="ignore"):
                    band = np.exp(np.quantile(draws, [0.5, tail, 1 - tail]))
                numbers = [*band, (draws > 0).mean()]
            counts = tally.counts.get(f"{part}:{row.term}", (math.nan, math.nan))
            keys.append((part, row.term))
            records.append([row.label, kind, *numbers, *counts])
    index = pd.MultiIndex.from_tuples(keys, names=["part", "term"])
    return pd.DataFrame(records, index, COLUMNS).astype(dict.fromkeys(COLUMNS[2:], float))


def measure(state: FitState, part: Part, row: Contrast) -> str:
    """What the row's ratio is a ratio of."""
    schema, spec = state.schema, state.run.model.spec
    outcomes, varied = schema.outcomes, {name for names in row.varied for name in names}
    hazard = "continuous-time " * outcomes.is_discrete + "cause-specific " * bool(outcomes.status)
    hazard += "excess " * outcomes.has_background + "hazard ratio"
    time = "net " * (outcomes.has_background or bool(outcomes.status)) + "time ratio"
    # A stratum has a baseline of its own, whose level is mixed up with these coefficients.
    strata = {name for term, x in schema.others.items() if term.is_variant for name in x.variables}
    if (part == "latency" or spec.tail == "forecast") and all(
        strata.intersection(names) for names in row.varied
    ):
        return NO_RATIO
    if part == "incidence" and spec.family == "mixture":
        kind = "odds ratio"
    elif part == "incidence":
        kind = LATENT_CAUSES if varied & {*schema.latency.reads} else hazard
    else:
        kind = time if spec.accelerated else hazard
        if spec.family == "mixture":
            kind += " among the susceptible"
        # Time is stretched for the whole population, unless the cure fraction changes too.
        elif spec.family == "promotion" and (
            not spec.accelerated or varied & {*schema.incidence.reads}
        ):
            kind = f"latent {kind}"
    for _ in row.varied[1:]:
        kind = "ratio of " + kind.replace("ratio", "ratios", 1)
    return kind


def _log_ratios(state: FitState, part: Part, rows: Sequence[Contrast]) -> Array:
    """Each row's change in the part's linear predictor, (rows, draws), or NaN if it has none."""
    design, run = state.schema.designs[part], state.run
    terms = [x.term(part) for x in curves(design)]
    found = coefficients_of(run.model, run.w.flatten(0, 1), terms)
    fixed = found[part][:, found[part].shape[1] - len(design.columns) :]  # less any intercept
    draws = torch.cat([fixed, *(found[term.key] for term in terms)], 1).cpu().numpy()
    weights = np.full((len(rows), draws.shape[1]), np.nan)
    for own, row in zip(weights, rows, strict=True):
        if row.coefficient:
            own[:], own[design.columns.index(row.coefficient[0])] = 0, row.coefficient[1]
    if paired := [k for k, row in enumerate(rows) if row.profiles]:
        columns = _columns(
            design, part, pd.DataFrame([x for k in paired for x in rows[k].profiles or ()])
        )
        weights[paired] = columns[::2] - columns[1::2]
    return weights @ draws.T


def _columns(design: Design, part: Part, frame: pd.DataFrame) -> Array:
    """The columns of the fixed effects and of the curves. Those of other variables are 0."""
    read, blocks = read_rows(frame, {name: design.variables[name] for name in map(str, frame)}), []
    for product in design.interactions:
        factors = {k: design.factors[k] for k in product.factors}
        block = np.zeros((len(frame), math.prod(len(x.kept) for x in factors.values())))
        if read.keys() >= {*variables_of(design, product.factors)}:
            try:
                tables: Any = {k: x.table(read, len(frame)) for k, x in factors.items()}
            except ValueError:  # An expression of the user's need not be defined at a quartile.
                tables = {k: np.full((len(frame), len(x.kept)), np.nan) for k, x in factors.items()}
            block = product.table(tables)
        blocks.append(block)
    for curve in curves(design):
        is_known = read.keys() >= curve.variables.keys()
        blocks.append(
            curve.matrix(frame) if is_known else np.zeros((len(frame), curve.term(part).size))
        )
    return np.concatenate(blocks, 1, dtype=float)


def tally_of(state: FitState) -> Tally:
    """The counts and quartiles of the fitted rows, or as much of them as was saved."""
    if state.tally or (frame := state.frame) is None:
        return state.tally or Tally({}, {}, {})
    if isinstance(state, PooledState):  # A count is its mean over the imputations.
        each = [tally_of(member) for member in members_of(state)]
        means = pd.concat([pd.DataFrame(x.counts).T for x in each]).groupby(level=0).mean()
        return replace(each[0], counts={str(k): (a, b) for k, a, b in means.itertuples()})
    outcomes, values, counts = state.schema.outcomes, {}, {}
    recorded = outcomes.recorded(frame)
    weights = recorded.get("weights", np.ones(len(frame)))
    events, subjects = weights * outcomes.exits(frame, recorded).is_own, outcomes.subjects(frame)

    def count(is_in: Any) -> tuple[float, float]:
        """A subject counts once in each cell that any of its spells is in."""
        each = weights * is_in
        if subjects:
            np.maximum.at(each := np.zeros(len(subjects[1])), subjects[0], weights * is_in)
        return float(each.sum()), float((events * is_in).sum())

    counts[""], counted = count(True), weights > 0
    for part, design in state.schema.designs.items():
        curved = compared_by_value(design)
        for name in (x for x, levels in design.variables.items() if levels is None):
            x = finite_numbers(find_column(frame, name))[counted]
            if ((x == 0) | (x == 1)).all():
                values[name] = [0.0, 1.0]
            elif name in curved:
                values[name] = _quartiles(x, weights[counted])
        read, codes = read_rows(frame, design.variables), {}
        for row in contrasts(design, values):
            is_in: Any = True
            for factor, level in row.cell:
                if factor.levels is None:
                    is_in = is_in & (read[factor.name] == level)
                    continue
                if factor.name not in codes:
                    codes[factor.name] = factor.codes(read, len(frame))
                is_in = is_in & (codes[factor.name] == factor.levels.index(level))
            counts[f"{part}:{row.term}"] = count(is_in) if row.cell else counts[""]
    return Tally(counts, values, {})


def _quartiles(x: Array, weights: Array) -> list[float]:
    """The quartiles, rounded so that a label can show them whole, or a column's only two values.

    If the quartiles are all equal, the median of the other values takes the place of one.
    """
    order = x.argsort()
    x, reached = x[order], weights[order].cumsum()
    if not ((x > x[0]) & (x < x[-1])).any():
        return [float(x[0]), float(x[-1])]
    shares = reached[-1] * np.array([0.25, 0.5, 0.75])
    found = (x[reached.searchsorted(shares)] + x[reached.searchsorted(shares, "right")]) / 2
    found = np.floor(found) if (x % 1 == 0).all() else found
    if found[0] == found[2]:
        others = x[x != found[0]]
        found = np.sort([*found[:2], others[len(others) // 2]])
    digits = 2 - math.floor(math.log10(found[2] - found[0]))
    return [min(max(round(float(q), digits), float(x[0])), float(x[-1])) for q in found]
