"""The predictions that are more than one formula of each row: ratios, cure, the baseline."""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure._settings import check_number
from torchcure.exceptions import FollowUpWarning, warn
from torchcure.nn.distribution import Among, CureDistribution, latent_hazard, latent_survival
from torchcure.posterior.options import choose_seed, make_generator
from torchcure.predictions import discrete
from torchcure.predictions.cases import FINITE, Cases, Limit, OwnTimes, paired
from torchcure.predictions.integrals import breaks_of, panel_edges
from torchcure.predictions.other_causes import hazard, survival
from torchcure.predictions.query import Block, Formula, Prediction, Query


def hazard_ratio(
    query: Query, new: Any, reference: Any, times: Any, among: Among, survived: Any
) -> Prediction:
    frame, other = query.state.rows(new, "new"), query.state.rows(reference, "reference")
    other = paired(frame, other, (new, reference), ("new", "reference"))
    head, why = query.state.run.model.head, "later both hazards are 0, and have no ratio"
    limit = Limit(FINITE, f"finite: {why}")
    if query.others:  # A life table's hazard goes on.
        limit = Limit(FINITE, "finite")
    if (end := head.baseline.end) < math.inf and (not query.others or among == "susceptible"):
        name = "the horizon" if end == head.horizon else "cure_by"
        limit = Limit(end, f"at most {name}, {end:g}: {why}")

    def ratio(d: CureDistribution, at: Block) -> Tensor:
        assert at.reference is not None
        if at.step is None and not at.others:
            values = (d.log_hazard(at.grid, among) - at.reference.log_hazard(at.grid, among)).exp()
        else:
            theirs = at._replace(others=at.reference_others)
            values = hazard(among)(d, at) / hazard(among)(at.reference, theirs)
        return values if at.since is None else values.where(at.asked >= at.start, 1.0)

    return query.predict(frame, ratio, query.times(times, limit), survived, other)


def quantile(query: Query, new: Any, probabilities: Any, among: Among, survived: Any) -> Prediction:
    values = [check_number("probabilities", p, 0, 1) for p in np.ravel(probabilities).tolist()]
    if not values:
        raise ValueError("probabilities must not be empty.")

    def time(d: CureDistribution, at: Block) -> Tensor:
        if at.others:
            return discrete.up(_all_cause_quantile(query, d, at, among), at.step)
        return discrete.up(d.quantile(at.grid, among, survived=at.survived), at.step)

    return query.predict(new, time, pd.Index(values, name="probability"), survived)


def _all_cause_quantile(query: Query, d: CureDistribution, at: Block, among: Among) -> Tensor:
    """The time for which survival stays above 1 − p, with a steady hazard in each short step."""
    (table,), link = at.others, query.state.schema.outcomes.link
    levels, baseline = -(-at.grid).log1p(), query.state.run.model.head.baseline
    latest = table.time_at(levels[None], at.start)
    last = latest.nan_to_num(posinf=1e4 * baseline.horizon).max().reshape(1)
    years = levels.new_tensor(range(0, 150, 4)) * link.per_year
    edges = panel_edges(baseline, last, None, torch.cat([years, breaks_of(d, float(last), last)]))
    shares, total = levels.new_tensor(range(17)) / 16, at.start
    for left, right in pairwise(edges[0]):
        times = left.lerp(right, shares)
        accrued = -survival(among)(d, at._replace(grid=times)).clamp(min=1e-300).log()
        below = (levels[:, None] - accrued[..., None, :-1]) / accrued.diff().clamp(min=1e-300)[
            ..., None, :
        ]
        total = total + (below.clamp(0, 1) * times.maximum(at.start).diff()[:, None]).sum(-1)
        if (is_done := accrued[..., -1:] >= levels).all():
            break
    return total.where(is_done, latest)


def sample_times(query: Query, new: Any, seed: int | None) -> Prediction:
    generator = make_generator(query.state.run.w.device, choose_seed(seed), 2)

    def first_event(d: CureDistribution, at: Block) -> Tensor:
        times = d.sample(generator)
        for table in at.others:
            levels = torch.empty_like(times).exponential_(generator=generator)
            times = times.minimum(table.time_at(levels.T).T)
        return discrete.up(times, at.step)

    return replace(query, in_order=True).predict(new, first_event)


def time_to_cure(query: Query, new: Any, probability: float) -> Prediction:
    result = query.predict(new, lambda d, at: discrete.up(d.time_to_cure(probability), at.step))
    head, report = query.state.run.model.head, query.state.follow_up
    medians = result.flatten(0, 1).median(0).values if query.draws else result.iloc[:, 0]
    if count := int((medians >= head.horizon * (1 - 1e-6)).sum()):
        reason = (
            f"for {count:,} of {len(medians):,} rows it is at or past the horizon, {head.horizon:g}"
        )
    elif head.spec.tail == "forecast":
        reason = f"it takes everybody who is left at {head.baseline.end:g} to be cured"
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


def latent_survival_at(d: CureDistribution, at: Block) -> Tensor:
    return latent_survival(d, at.grid)


def latent_hazard_at(d: CureDistribution, at: Block) -> Tensor:
    if at.step is None:
        return latent_hazard(d, at.grid)
    curves = partial(latent_survival, d), partial(latent_hazard, d)
    return discrete.step_hazard(*curves, at.asked, at.step)


def baseline(query: Query, curve: Formula, times: Any) -> Prediction:
    if isinstance(axis := query.times(times), OwnTimes):
        raise ValueError(f"The baseline has no rows, so times cannot name a column; got {times!r}.")
    cases = Cases(*query.state.run.model.layout.blank_rows(query.state.run.w))
    blocks = query.evaluate(cases, curve, axis).blocks()
    return query.summarize(torch.cat([block[:, 0] for *_, block in blocks], 1), axis)
