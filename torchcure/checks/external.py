"""Warnings of outside counts that the fit cannot use, or that contradict its own rows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from scipy.special import betainc
from torch import Tensor

from torchcure.empirical.curves import scaled_by_events
from torchcure.exceptions import DataWarning, MisfitWarning
from torchcure.frames.problem import Problem
from torchcure.frames.state import FitState
from torchcure.model.data import CureData, case_weights
from torchcure.model.spec import is_parametric
from torchcure.nn.regression import PromotionTimeCure

_FALSE_ALARMS = 0.02
_LEAST_GAP = 0.03
# In follow-ups.
_FARTHEST = 3
# With fewer expected events among the rows that are like a count, all rows are set against it.
_FEWEST_ALIKE = 5


def counts_far_from_the_rows(problem: Problem) -> Iterator[Warning]:
    counts, last = problem.schema.external, float(problem.rows.time.max())
    if counts is not None and (first := float(counts.time.min())) > _FARTHEST * last:
        yield DataWarning(
            f"The outside counts start at {first:g}, and the data end at {last:g}, so the curve "
            "between them is a guess. Check that both have one unit of time."
        )


def counts_past_the_horizon(problem: Problem) -> Iterator[Warning]:
    counts, horizon = problem.schema.external, problem.model.head.horizon
    if counts is None or is_parametric(problem.model.spec):
        return
    if (last := float(counts.time.max())) > horizon * (1 + 1e-9):
        yield DataWarning(
            f"The outside counts run to {last:g}, past the horizon, {horizon:g}, where the tail's "
            "assumption overrules them. Leave the horizon out of the Spec."
        )


@torch.no_grad()
def counts_against_rows(problem: Problem, state: FitState) -> Iterator[Warning]:
    """Where both cover a time, the two sources should have events in proportion to what the fit
    expects of them. Each count is tested, and so are all those with the same covariates."""
    if (external := problem.schema.external) is None:
        return
    table = _overlaps(problem, state.run.model, external).query("expected > 0 and exposure > 0")
    sums = dict.fromkeys(["seen", "expected", "deaths", "exposure", "hazard"], "sum")
    pooled = table.groupby("kind").agg(sums | {"start": "min", "stop": "max", "row": "first"})
    if (table := pd.concat([table, pooled], ignore_index=True)).empty:
        return
    seen, expected, deaths = (table[name] for name in ("seen", "expected", "deaths"))
    share = expected / (expected + table["exposure"])
    # The tails of a binomial count, which need not be whole.
    tails = betainc(seen + 1e-9, deaths + 1, share), betainc(deaths + 1e-9, seen + 1, 1 - share)
    p = 2 * np.minimum(*tails)
    own, theirs = (
        np.exp(-table["hazard"] * x) for x in (seen / expected, deaths / table["exposure"])
    )
    if (is_odd := (p * len(p) < _FALSE_ALARMS) & ((own - theirs).abs() > _LEAST_GAP)).any():
        worst = p[is_odd].idxmin()
        yield MisfitWarning(
            f"The outside counts contradict the data from {table['start'][worst]:g} to "
            f"{table['stop'][worst]:g}: about {theirs[worst]:.0%} outlast that time in the counts "
            f"(from row {table['row'][worst] + 1} of external), and {own[worst]:.0%} in the data. "
            "The fit is a compromise between them. Check that both have one unit of time and one "
            "population, or keep only the counts that start after follow-up ends."
        )


def _overlaps(problem: Problem, model: PromotionTimeCure, external: CureData) -> pd.DataFrame:
    """For each count, the events `seen` and `expected` in the rows over its time, its own `deaths`
    and `exposure` on the same scale, and the fit's cumulative `hazard` at its covariates."""
    rows, counts = scaled_by_events(problem.rows), external[external.event]
    deaths, left = case_weights(counts), case_weights(external)[~external.event]
    assert counts.upper is not None
    hazard = _hazard(model, counts, counts.time, counts.upper)
    observed = torch.log1p(deaths / left.clamp(min=0.5))
    exposure = hazard * torch.where(deaths > 0, deaths / observed, left)
    columns = [torch.cat([x.incidence, x.latency, x.time[:, None] * 0], 1) for x in (rows, counts)]
    own, kinds = (
        torch.cat(columns).unique(dim=0, return_inverse=True)[1].split([len(rows), len(counts)])
    )

    upper = rows.time if rows.upper is None else rows.upper
    entry, end = 0 * upper if rows.entry is None else rows.entry, (rows.time + upper) / 2
    weights, sums = case_weights(rows), torch.zeros(len(counts), 2, dtype=end.dtype)
    windows, which = torch.stack([counts.time, counts.upper], 1).unique(dim=0, return_inverse=True)
    for k, (start, stop) in enumerate(windows[windows[:, 0] < end.max()].tolist()):
        within = (upper.clamp(start, stop) - rows.time.clamp(start, stop)) / (upper - rows.time)
        within = within.where(upper > rows.time, ((end > start) & (end <= stop)).to(end.dtype))
        expected = _hazard(model, rows, entry.clamp(start, stop), end.clamp(start, stop))
        both = weights[:, None] * torch.stack([rows.event * within, expected], 1)
        alike = both.new_zeros(len(rows) + len(counts), 2).index_add_(0, own, both)[
            kinds[which == k]
        ]
        sums[which == k] = alike.where(alike[:, 1:] >= _FEWEST_ALIKE, both.sum(0))
    table = {"seen": sums[:, 0], "expected": sums[:, 1], "deaths": deaths, "exposure": exposure}
    table |= {"hazard": hazard, "kind": kinds, "start": counts.time, "stop": counts.upper}
    return pd.DataFrame({x: y.numpy() for x, y in table.items()}).reset_index(names="row")


def _hazard(model: PromotionTimeCure, rows: CureData, start: Tensor, stop: Tensor) -> Tensor:
    """Each row's cumulative hazard of any death between two times."""
    spans = CureData(stop, 0 * stop, rows.incidence, rows.latency, entry=start)
    excess = -model.log_likelihood(spans.to(model.centre.device)).cpu()
    return excess if rows.background is None else excess + rows.background * (stop - start)
