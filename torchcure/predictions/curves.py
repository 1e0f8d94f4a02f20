"""The predictions that are more than one formula of each row: ratios, cure, the baseline."""

from collections.abc import Callable
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcure._labels import is_reordered, refuse_reordered
from torchcure.exceptions import FollowUpWarning, warn
from torchcure.nn.distribution import Among, CureDistribution
from torchcure.predictions.cases import FINITE, Cases, Limit, OwnTimes
from torchcure.predictions.query import Block, Prediction, Query


def hazard_ratio(
    query: Query, new: Any, reference: Any, times: Any, among: Among, survived: Any
) -> Prediction:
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
    head, why = query.state.run.model.head, "later both hazards are 0, and have no ratio"
    limit = Limit(FINITE, f"finite: {why}")
    if head.baseline.tail.drops:
        limit = Limit(head.horizon, f"at most the horizon, {head.horizon:g}: {why}")

    def ratio(d: CureDistribution, at: Block) -> Tensor:
        assert at.reference is not None
        gap = d.log_hazard(at.grid, among) - _log_hazard(at.reference, at.grid, among)
        if at.survived is not None:
            gap = gap.where(at.grid >= at.survived.unsqueeze(-1), 0.0)
        return gap.exp()

    return query.predict(frame, ratio, query.times(times, limit), survived, other)


def _log_hazard(distribution: CureDistribution, grid: Tensor, among: Among) -> Tensor:
    """A single row may be asked for each of the other rows' own times."""
    if grid.ndim == 2 and distribution.log_theta.shape[-1] == 1:
        return distribution.log_hazard(grid[:, 0], among).mT
    return distribution.log_hazard(grid, among)


def time_to_cure(query: Query, new: Any, probability: float) -> Prediction:
    result = query.predict(new, lambda d, _: d.time_to_cure(probability))
    head, report = query.state.run.model.head, query.state.follow_up
    medians = result.flatten(0, 1).median(0).values if query.draws else result.iloc[:, 0]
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
    if isinstance(axis := query.times(times), OwnTimes):
        raise ValueError(f"The baseline has no rows, so times cannot name a column; got {times!r}.")
    cases = Cases(*query.state.run.model.layout.blank_rows(query.state.run.w))
    blocks = query.evaluate(cases, lambda d, at: curve(d, at.grid), axis).blocks()
    return query.summarize(torch.cat([block[:, 0] for *_, block in blocks], 1), axis)
