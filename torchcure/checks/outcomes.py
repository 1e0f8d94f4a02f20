"""Warnings about outcomes that can be fitted, but say little or look misread."""

from collections.abc import Iterator

import numpy as np
import torch

from torchcure.exceptions import DataWarning
from torchcure.frames.outcomes import OutcomeColumns
from torchcure.frames.problem import Problem
from torchcure.model.data import CureData, case_weights
from torchcure.model.spec import is_parametric, tail_of
from torchcure.nn.regression import PromotionTimeCure
from torchcure.nn.training import are_many

_FEWEST_EVENTS = 5
_FEWEST_ENDS = 5
_SOME = 10_000  # rows, which nearly always show enough distinct times
_IF_ROUNDED = (
    "If the times were rounded, give the step as rounding=, or give them as intervals, "
    "time=(lower, upper)."
)


def little_to_fit(problem: Problem) -> Iterator[Warning]:
    columns, model, data = problem.schema.outcomes, problem.model, problem.data
    texts = (
        _few_events(columns, model, data) or _few_times(columns, model, data),
        _late_events(model, data) or _early_horizon(model, data),
        _events_at_zero(model, data),
    )
    return (DataWarning(text) for text in texts if text)


def _few_events(columns: OutcomeColumns, model: PromotionTimeCure, data: CureData) -> str | None:
    events = float((case_weights(data) * data.event).sum())
    coefficients = sum(term.size for term in model.layout.fixed)
    if events >= max(_FEWEST_EVENTS, 2 * coefficients):
        return None
    return (
        f"Column {columns.event or columns.upper!r} holds only {events:g} events for "
        f"{coefficients} coefficients and the baseline, so the fit will lean on its "
        "priors. Use fewer covariates, or choose the priors in the Spec with care."
    )


def _few_times(columns: OutcomeColumns, model: PromotionTimeCure, data: CureData) -> str | None:
    knots, weights = model.spec.knots, case_weights(data) * data.event
    if is_parametric(model.spec):
        knots = model.spec.basis_size
    if len(data.time[:_SOME][weights[:_SOME] > 0].unique()) >= max(knots, _FEWEST_ENDS):
        return None
    lower, upper = (
        x[weights > 0] for x in (data.time, data.time if data.upper is None else data.upper)
    )
    distinct = len(np.unique(torch.cat([lower, upper]).cpu()))
    if distinct >= knots or 2 * distinct >= max(len(lower), float(weights.sum())):
        return None
    if is_parametric(model.spec):
        return (
            f"The events have only {distinct} distinct times, too few for the {knots} parameters "
            f"of the {model.spec.baseline} distribution. Use one with fewer. {_IF_ROUNDED}"
        )
    if (upper > lower).all():  # An interval's probability is at most 1, so no spike can gain.
        text = (
            f"The events' intervals have only {distinct} distinct ends, and between them the curve "
            "follows its prior. Trust it only at those times."
        )
        return text if distinct < _FEWEST_ENDS else None
    if model.head.baseline.jumps:
        return None
    return (
        f"Column {columns.time!r} has only {distinct} distinct event times, too few for {knots} "
        f"knots: the hazard may spike at each. Use fewer knots in the Spec. {_IF_ROUNDED}"
    )


def _late_events(model: PromotionTimeCure, data: CureData) -> str | None:
    if not tail_of(model.spec).drops:
        return None
    earliest = data.time if data.upper is None else data.time.nextafter(data.upper)
    late = data.event & model.head.baseline.exhausted(earliest) & (case_weights(data) > 0)
    if data.background is not None:
        late &= data.background == 0
    if not late.any():
        return None
    return (
        f"{int(late.sum()):,} events fall after the horizon, {model.head.horizon:g}. A zero "
        "tail uses only the fact that they came later, not their times, so LPML, WAIC "
        "and other scores cannot be compared with those of another horizon. Leave the "
        "horizon out of the Spec, or use tail='thin'."
    )


def _early_horizon(model: PromotionTimeCure, data: CureData) -> str | None:
    tail = tail_of(model.spec)
    if not (tail.resists_stragglers and tail.assumes_plateau) or model.spec.horizon is None:
        return None
    events = case_weights(data) * data.event
    is_late = data.time > model.head.horizon
    if data.background is not None:  # Late deaths from other causes are to be expected.
        is_late &= data.background == 0
    late, total = float(events[is_late].sum()), float(events.sum())
    if not are_many(late, total, is_all=True):
        return None
    return (
        f"{late / total:.0%} of the events fall after the horizon, {model.head.horizon:g}. A thin "
        "tail assumes a plateau by then, so the cure fraction will be too high. Leave the horizon "
        "out of the Spec, or use tail='open'."
    )


def _events_at_zero(model: PromotionTimeCure, data: CureData) -> str | None:
    """Events at 0 pull the first spline coefficient up, and only events soon after hold it down."""
    time = data.time if data.upper is None else data.upper
    weights = case_weights(data) * data.event
    if (count := float(weights[time == 0].sum())) < 2 or is_parametric(model.spec):
        return None
    first = float(time[(time > 0) & (weights > 0)].min())
    first_knot = float(model.head.baseline.knots[1]) * model.head.horizon
    if first < first_knot or model.head.baseline.jumps:
        return None
    return (
        f"{count:,g} events are at time 0 and the next is at {first:g}, too coarse for the "
        f"knots: the fitted hazard will spike at 0, and mix slowly. {_IF_ROUNDED} Otherwise move "
        "those events to a small positive time."
    )


CHECKS = [little_to_fit]
