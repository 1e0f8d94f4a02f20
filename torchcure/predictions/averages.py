"""Predictions averaged over a cohort, and their contrasts."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure._settings import check_choice
from torchcure.columns.reading import Array, find_column, non_negative, numbers
from torchcure.exceptions import DataWarning, warn
from torchcure.nn.distribution import Among, CureDistribution, susceptible_share
from torchcure.predictions import other_causes
from torchcure.predictions.bad_rows import Faults
from torchcure.predictions.cases import Axis, OwnTimes, Subjects, scorable
from torchcure.predictions.query import Block, Formula, Prediction, Query

# From a formula to its weighted mean over a cohort, (draws, columns).
Mean = Callable[[Formula], Tensor]


def average_cure(query: Query, cohort: Any, versus: Any, survived: Any = None) -> Prediction:
    def average(mean: Mean) -> Tensor:
        return mean(lambda d, at: d.cure_given(at.survived))

    values = _contrast(query, average, cohort, versus, None, survived)
    return query.summarize(values, pd.Index(["cure" if versus is None else "difference"]), False)


def average_survival(
    query: Query,
    cohort: Any,
    times: Any,
    among: Among = "population",
    versus: Any = None,
    survived: Any = None,
) -> Prediction:
    axis = query.times(times)
    return average_curve(query, other_causes.survival(among), cohort, axis, among, versus, survived)


def average_curve(
    query: Query, curve: Formula, cohort: Any, axis: Any, among: Among, versus: Any, survived: Any
) -> Prediction:
    """The mean over a cohort, or over its susceptible, of a formula of time."""
    check_choice("among", among, ("population", "susceptible"))

    def share(d: CureDistribution, at: Block) -> Tensor:
        return susceptible_share(d, at.survived).expand(-1, -1, at.grid.shape[-1])

    def average(mean: Mean) -> Tensor:
        if among == "population":
            return mean(curve)
        return mean(lambda d, at: share(d, at) * curve(d, at)) / mean(share)

    values = _contrast(query, average, cohort, versus, axis, survived)
    if isinstance(axis, OwnTimes):
        return query.summarize(values, pd.Index([axis.column], name="time"), False)
    return query.summarize(values, axis)


def cohort_mean(query: Query, formula: Formula, cohort: Any, axis: Axis) -> Tensor:
    """A formula's weighted mean, (draws, columns)."""
    return _contrast(query, lambda mean: mean(formula), cohort, None, axis, None)


def _contrast(
    query: Query,
    average: Callable[[Mean], Tensor],
    cohort: Any,
    versus: Any,
    axis: Axis,
    survived: Any,
) -> Tensor:
    """The average is taken within each draw, so its interval allows for shared parameters."""
    frames = _cohorts(query, cohort, versus)
    # Two versions of the same subjects must lose the same rows, or they would differ by those.
    are_paired = frames[0].index.equals(frames[-1].index)
    faults = [Faults(frame.index) for frame in frames[: 1 if are_paired else 2]]
    records = faults[0], faults[-1]
    weights = [_weights(query, *pair) for pair in zip(frames, records, strict=False)]
    read = [query.read(x, axis, survived, faults=y) for x, y in zip(frames, records, strict=False)]
    warn(*(warning for record in faults for warning in record.warnings("are left out")))
    first, *rest = (average(_mean(query, *pair, axis)) for pair in zip(read, weights, strict=True))
    return first - rest[0] if rest else first


def _cohorts(query: Query, cohort: Any, versus: Any) -> list[pd.DataFrame]:
    outcomes = query.state.schema.outcomes
    if cohort is None and outcomes.entry is not None:
        raise ValueError(
            "With entry times, the fitted rows may be spells or a sample of survivors, and "
            "their average is no cohort's. Pass a cohort with one row for each subject."
        )
    if versus is None:
        return [query.state.rows(cohort, "cohort")]
    frames = [query.state.rows(cohort, "cohort"), query.state.rows(versus, "versus")]
    weighted = [outcomes.weights in set(map(str, frame)) for frame in frames]
    if min(map(len, frames)) > 1 and sum(weighted) == 1:
        warn(
            DataWarning(
                f"Only one of cohort and versus has column {outcomes.weights!r}, so a weighted "
                "average is set against an unweighted one. Give the column to both, or to neither."
            )
        )
    return frames


def _weights(query: Query, frame: pd.DataFrame, faults: Faults) -> Array:
    name = query.state.schema.outcomes.weights
    if name is None or name not in map(str, frame.columns):
        return np.ones(len(frame))
    column = find_column(frame, name)
    if query.errors == "raise":
        return non_negative(column)
    weights = numbers(faults.numbers(column))
    faults.add(f"{name!r} is negative", weights < 0)
    return weights


def _mean(query: Query, subjects: Subjects, weights: Array, axis: Axis) -> Mean:
    weights, subjects = weights[subjects.faults.good], scorable(subjects)
    if not len(weights):
        raise ValueError("The cohort has no rows that can be scored, and so no average.")
    if not weights.any():
        name = query.state.schema.outcomes.weights
        raise ValueError(f"Column {name!r} gives every row of the cohort a weight of 0.")
    shares, w = weights / weights.sum(), query.state.run.w

    def mean(formula: Formula) -> Tensor:
        total = w.new_zeros(query.width(axis), query.draw_count)
        for span, which, blocks in query.slabs(subjects, formula, axis):
            own = w.new_tensor(shares[span] if which is None else np.bincount(which, shares[span]))
            for rows, columns, block in blocks:
                total[columns] += torch.tensordot(own[rows], block.permute(1, 2, 0), 1)
        return total.T

    return mean
