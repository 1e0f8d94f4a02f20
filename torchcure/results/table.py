"""The table of effects: ratios, what each one is a ratio of, and whom it is about."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchcure._settings import check_number
from torchcure.columns.reading import Array, find_column, finite_numbers
from torchcure.formulas.design import read_rows
from torchcure.frames.state import FitState, Tally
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
        for row, draws in zip(rows, sign * _log_ratios(state, part, rows), strict=True):
            kind, numbers = measure(state, part, row), [math.nan] * 4
            if kind != NO_RATIO and row.is_reference:
                numbers[0] = 1.0
            elif kind != NO_RATIO and (row.coefficient or row.profiles):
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
    """Each row's change in the part's linear predictor, (rows, draws)."""
    design, run = state.schema.designs[part], state.run
    places = {name: k for k, name in enumerate(design.columns)}
    weights = np.zeros((len(rows), len(places)))
    for k, row in enumerate(rows):
        if row.coefficient:
            weights[k, places[row.coefficient[0]]] = row.coefficient[1]
    terms = [x.term(part) for x in curves(design)]
    draws = coefficients_of(run.model, run.w.flatten(0, 1), terms)
    draws = {name: x.cpu().numpy() for name, x in draws.items()}
    changes = np.zeros((len(rows), len(draws[part])))
    if paired := [k for k, row in enumerate(rows) if row.profiles]:
        frame = pd.DataFrame([x for k in paired for x in rows[k].profiles or ()])
        read = read_rows(frame, {name: design.variables[name] for name in frame})
        tables: Any = {
            k: factor.table(read, len(frame))
            for k, factor in enumerate(design.factors)
            if read.keys() & factor.tree.columns
        }
        first = 0
        for product in design.interactions:
            width = math.prod(len(design.factors[k].kept) for k in product.factors)
            own = slice(first, first := first + width)
            if read.keys() & variables_of(design, product.factors):
                weights[paired, own] = _differences(product.table(tables))
        for term, curve in zip(terms, curves(design), strict=True):
            changes[paired] += _differences(curve.matrix(frame)) @ draws[term.key].T
    return changes + weights @ draws[part][:, draws[part].shape[1] - len(places) :].T


def _differences(pairs: Array) -> Array:
    return pairs[::2].astype(float) - pairs[1::2]


def tally_of(state: FitState) -> Tally:
    """The counts and quartiles of the fitted rows, or as much of them as was saved."""
    if state.tally or (frame := state.frame) is None:
        return state.tally or Tally({}, {}, {})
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
    """The quartiles, rounded so that a label can show them whole.

    If most values are equal, it is that value and the median of the others.
    """
    order = x.argsort()
    x, weights = x[order], weights[order]
    reached = weights.cumsum()
    shares = reached[-1] * np.array([0.25, 0.5, 0.75])
    found = (x[reached.searchsorted(shares)] + x[reached.searchsorted(shares, "right")]) / 2
    if found[0] == found[2] or not ((x > x[0]) & (x < x[-1])).any():
        others = x[x != (usual := x[reached.searchsorted(shares[1])])]
        return sorted([float(usual), float(others[len(others) // 2])])
    digits = 2 - math.floor(math.log10(found[2] - found[0]))
    return [min(max(round(float(q), digits), float(x[0])), float(x[-1])) for q in found]
