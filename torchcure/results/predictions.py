"""The predictions that are not one formula of each row: ratios, the baseline and averages."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure._labels import is_reordered, refuse_reordered
from torchcure._settings import check_choice
from torchcure.exceptions import DataWarning, FollowUpWarning, warn
from torchcure.frames.columns import find_column
from torchcure.frames.outcomes import non_negative
from torchcure.model.distribution import Among
from torchcure.model.distribution import susceptible_share as share
from torchcure.results.chunks import Quantity
from torchcure.results.query import Formula, Prediction, Query


def hazard_ratio(query: Query, new: Any, reference: Any, times: Any, among: Among) -> Prediction:
    frame, other = query.state.rows(new, "new"), query.state.rows(reference, "reference")
    if len(other) not in (1, len(frame)):
        raise ValueError(
            f"reference must have 1 row, or one for each of new's {len(frame):,}; "
            f"got {len(other):,}."
        )
    # The row numbers of a dict or a Polars frame are ours, and no labels to pair by.
    are_labelled = isinstance(new, pd.DataFrame) and isinstance(reference, pd.DataFrame)
    if are_labelled and other.index.is_unique and is_reordered(frame.index, other.index):
        other = other.reindex(frame.index)
    refuse_reordered({"new": frame, "reference": other})
    axis, head = query.times(times), query.state.run.model.head
    if head.baseline.exhausted(query.state.run.w.new_tensor(axis.to_numpy())).any():
        limit = f"at most the horizon, {head.horizon:g}" if head.spec.tail == "zero" else "finite"
        raise ValueError(f"times must be {limit}: later both hazards are 0, and have no ratio.")
    other = other if len(other) == len(frame) else other.iloc[np.zeros(len(frame), int)]
    top, bottom = (
        query.evaluate(x, lambda d, at: d.log_hazard(at.grid, among), axis) for x in (frame, other)
    )

    def ratio(rows: slice) -> Callable[[slice], Tensor]:
        numerator, denominator = top.at(rows), bottom.at(rows)
        return lambda at: (numerator(at) - denominator(at)).exp()

    return query.present(top._replace(at=ratio), frame.index, axis)


def time_to_cure(query: Query, new: Any, probability: float) -> Prediction:
    result = query.predict(new, lambda d, _: d.time_to_cure(probability))
    head, report = query.state.run.model.head, query.state.follow_up
    medians = result.flatten(0, 1).median(0).values if query.draws else result["median"]
    if count := int((medians >= head.horizon * (1 - 1e-6)).sum()):
        reason = (
            f"for {count:,} of {len(medians):,} rows it is at or past the horizon, {head.horizon:g}"
        )
    elif report.looks_short and not report.rests_on_one_event:
        reason = "survival reaches no plateau"
    else:
        return result
    warn(
        FollowUpWarning(
            f'The time to cure is what tail="{head.spec.tail}" assumes, not what the data show: '
            f"{reason}. It may be much later. cure_probability(new, survived=t) at an earlier "
            "t rests less on the tail."
        )
    )
    return result


def baseline(query: Query, curve: Callable[..., Tensor], times: Any) -> Prediction:
    axis = query.times(times)
    return query.present(query.evaluate(None, lambda d, at: curve(d, at.grid), axis), None, axis)


def average_cure(query: Query, cohort: Any, versus: Any) -> Prediction:
    def average(frame: pd.DataFrame) -> Tensor:
        return _mean(query, frame, lambda d, _: d.cure_probability)

    result = query.present(_contrast(query, average, cohort, versus), None)
    return result if query.draws else result.set_axis(["cure" if versus is None else "difference"])


def average_survival(
    query: Query, cohort: Any, times: Any, among: Among = "population", versus: Any = None
) -> Prediction:
    check_choice("among", among, ("population", "susceptible"))
    axis = query.times(times)

    def average(frame: pd.DataFrame) -> Tensor:
        if among == "population":
            return _mean(query, frame, lambda d, at: d.survival(at.grid), axis)
        joint = _mean(query, frame, lambda d, at: share(d) * d.survival(at.grid, among), axis)
        return joint / _mean(query, frame, lambda d, _: share(d))

    return query.present(_contrast(query, average, cohort, versus), None, axis)


def _contrast(
    query: Query, average: Callable[[pd.DataFrame], Tensor], cohort: Any, versus: Any
) -> Quantity:
    """The average is taken within each draw, so its interval allows for shared parameters."""
    outcomes = query.state.schema.outcomes
    if cohort is None and outcomes.entry is not None:
        raise ValueError(
            "With entry times, the fitted rows may be spells or a sample of survivors, and "
            "their average is no cohort's. Pass a cohort with one row for each subject."
        )
    frame = query.state.rows(cohort, "cohort")
    values = average(frame)
    if versus is not None:
        other = query.state.rows(versus, "versus")
        weighted = [outcomes.weights in set(map(str, x)) for x in (frame, other)]
        if min(len(frame), len(other)) > 1 and sum(weighted) == 1:
            warn(
                DataWarning(
                    f"Only one of cohort and versus has column {outcomes.weights!r}, so a weighted "
                    "average is set against an unweighted one. Give the column to both, or to "
                    "neither."
                )
            )
        values = values - average(other)
    return Quantity(lambda _: lambda at: values[:, None, at], len(values), 1, values.shape[1])


def _mean(query: Query, frame: pd.DataFrame, formula: Formula, axis: Any = None) -> Tensor:
    """The weighted mean over rows, (draws, columns)."""
    quantity, name = query.evaluate(frame, formula, axis), query.state.schema.outcomes.weights
    weights = query.state.run.w.new_ones(len(frame))
    if name is not None and name in map(str, frame.columns):
        weights = weights.new_tensor(non_negative(find_column(frame, name)))
        if not weights.any():
            raise ValueError(f"Column {name!r} gives every row of the cohort a weight of 0.")
    total = weights.new_zeros((quantity.draws, quantity.columns))
    for rows, at, block in quantity.blocks():
        total[:, at] += torch.einsum("drc,r->dc", block, weights[rows])
    return total / weights.sum()
