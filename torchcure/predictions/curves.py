"""The predictions that are more than one formula of each row: ratios, cure, the baseline."""

import math
from dataclasses import replace
from functools import partial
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
from torchcure.predictions.integrals import all_cause_quantile
from torchcure.predictions.other_causes import hazard
from torchcure.predictions.query import Block, Formula, Prediction, Query


def hazard_ratio(
    query: Query, new: Any, reference: Any, times: Any, among: Among, survived: Any
) -> Prediction:
    frame, other = query.state.rows(new, "new"), query.state.rows(reference, "reference")
    other = paired(frame, other, (new, reference), ("new", "reference"))
    horizon, why = query.baseline.horizon, "later both hazards are 0, and have no ratio"
    limit = Limit(FINITE, f"finite: {why}")
    if query.others:  # A life table's hazard goes on.
        limit = Limit(FINITE, "finite")
    if (end := query.baseline.end) < math.inf and (not query.others or among == "susceptible"):
        name = "the horizon" if end == horizon else "cure_by"
        limit = Limit(end, f"at most {name}, {end:g}: {why}")

    def ratio(d: CureDistribution, at: Block) -> Tensor:
        other, *others = at.reference
        if at.step is None and not at.others:
            values = (d.log_hazard(at.grid, among) - other.log_hazard(at.grid, among)).exp()
        else:
            values = hazard(among)(d, at) / hazard(among)(other, at._replace(others=(*others,)))
        return values if at.since is None else values.where(at.asked >= at.start, 1.0)

    return query.predict(frame, ratio, query.times(times, limit), survived, other)


def quantile(query: Query, new: Any, probabilities: Any, among: Among, survived: Any) -> Prediction:
    values = [check_number("probabilities", p, 0, 1) for p in np.ravel(probabilities).tolist()]
    if not values:
        raise ValueError("probabilities must not be empty.")

    def time(d: CureDistribution, at: Block) -> Tensor:
        if at.others:
            return discrete.up(all_cause_quantile(d, at, among), at.step)
        return discrete.up(d.quantile(at.grid, among, survived=at.survived), at.step)

    return query.predict(new, time, pd.Index(values, name="probability"), survived)


def sample_times(query: Query, new: Any, seed: int | None) -> Prediction:
    # One seed must not tie together the times from two arms' fits, or from two causes'.
    run = query.state.run
    generator = make_generator(run.device, choose_seed(seed), 2 + run.stream)

    def first_event(d: CureDistribution, at: Block) -> Tensor:
        times = d.sample(generator)
        for table in at.others:
            levels = torch.empty_like(times).exponential_(generator=generator)
            times = times.minimum(table.time_at(levels.T).T)
        return discrete.up(times, at.step)

    return replace(query, in_order=True).predict(new, first_event)


def time_to_cure(query: Query, new: Any, probability: float) -> Prediction:
    result = query.predict(new, lambda d, at: discrete.up(d.time_to_cure(probability), at.step))
    baseline, report = query.baseline, query.state.follow_up
    if isinstance(result, Tensor):
        medians = result.flatten(0, 1).median(0).values
    else:
        medians = result.median(axis=1) if query.draws else result.iloc[:, 0]
    if count := int((medians >= baseline.horizon * (1 - 1e-6)).sum()):
        rows = f"for {count:,} of {len(medians):,} rows"
        reason = f"{rows} it is at or past the horizon, {baseline.horizon:g}"
    elif baseline.spec.tail == "forecast":
        reason = f"it takes everybody who is left at {baseline.end:g} to be cured"
    elif report.looks_short and not report.rests_on_one_event:
        reason = "survival reaches no plateau"
    else:
        return result
    source = "the distribution" if baseline.names else f'tail="{baseline.spec.tail}"'
    warn(
        FollowUpWarning(
            f"The time to cure is what {source} assumes, not what the data "
            f"show: {reason}. It may be much later. cure_probability(new, survived=t) at an "
            "earlier t rests less on the tail."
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
    row = Cases(torch.cat(query.state.run.blank_rows(), 1))
    blocks = query.blocks(row, curve, axis, 0, lambda _: None, lambda _, values: values)
    return query.summarize(torch.cat([block[:, 0] for *_, block in blocks], 1), axis)
