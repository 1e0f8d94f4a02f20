"""How well a fit accounts for rows: pointwise likelihoods, scores and residuals."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcure.frames.state import FitState
from torchcure.model.data import CureData, case_weights
from torchcure.nn.distribution import CureDistribution
from torchcure.predictions.query import Query

# From a block of rows and their distribution to (draws, rows).
RowFormula = Callable[[CureDistribution, CureData], Tensor]

_PIECES = 8


def log_likelihood(state: FitState, data: Any) -> Tensor:
    frame, rows = _read(state, data)
    query, log_prob = Query(state, draws=True), _log_prob(state)
    return query.predict(
        frame, lambda d, at: log_prob(d, rows[at.rows]) * case_weights(rows[at.rows])
    )


def log_score(state: FitState, data: Any) -> pd.Series:
    return _by_row(state, data, _log_prob(state), log_score=_log_mean_exp)["log_score"]


def leave_one_out(state: FitState, data: Any) -> pd.DataFrame:
    return _by_row(state, data, _log_prob(state), log_cpo=lambda values: -_log_mean_exp(-values))


def waic(state: FitState, data: Any) -> pd.Series:
    table = _by_row(
        state, data, _log_prob(state), fit=_log_mean_exp, penalty=lambda values: values.var(0)
    )
    weights, fit, penalty = table.to_numpy().T
    elpd = weights @ (fit - penalty)
    se = math.sqrt(weights @ (fit - penalty - elpd / weights.sum()) ** 2)
    return pd.Series({"elpd": elpd, "se": se, "p_waic": weights @ penalty, "waic": -2 * elpd})


def residuals(state: FitState, data: Any) -> pd.DataFrame:
    hazard, events = (
        _by_row(state, data, formula, mean=lambda values: values.mean(0))["mean"]
        for formula in (_cumulative_hazard, _excess_events)
    )
    return hazard.to_frame("cox_snell").assign(martingale=(events - hazard).to_numpy())


def drawn_cox_snell(state: FitState, data: Any) -> Tensor:
    """Residuals with each interval's event drawn within it, so that they are unit exponentials."""
    before, through = (
        torch.tensor(_by_row(state, data, formula, mean=lambda x: x.mean(0))["mean"].to_numpy())
        for formula in (
            lambda d, rows: _hazard_between(d, rows.entry, rows.time),
            lambda d, rows: _hazard_between(d, rows.entry, rows.upper),
        )
    )
    uniform = torch.rand(
        len(before), generator=torch.Generator().manual_seed(0), dtype=before.dtype, device="cpu"
    )
    return before - torch.log1p(uniform * (before - through).expm1())


def _read(state: FitState, data: Any) -> tuple[pd.DataFrame, CureData]:
    frame = state.rows(data)
    return frame, CureData(**state.schema.outcomes.read(frame)).to(state.run.w.device)


def _by_row(state: FitState, data: Any, formula: RowFormula, **over_draws: Any) -> pd.DataFrame:
    """Each row's weight, and then each named reduction of the formula over the draws."""
    frame, rows = _read(state, data)
    query = Query(state, draws=True)
    slabs = query.slabs(query.read(frame), lambda d, at: formula(d, rows[at.rows]), None)
    blocks = (block for *_, own in slabs for block in own)
    parts = [torch.cat([reduce(x) for reduce in over_draws.values()], 1) for *_, x in blocks]
    table = torch.column_stack([case_weights(rows), torch.cat(parts)])
    return pd.DataFrame(table.cpu().numpy(), frame.index, ["weight", *over_draws])


def _log_mean_exp(values: Tensor) -> Tensor:
    return values.logsumexp(0) - math.log(len(values))


def _log_prob(state: FitState) -> RowFormula:
    """A rounded event's probability is divided by the step, to keep the scale of a density."""
    log_step = math.log(state.schema.outcomes.step or 1.0)

    def formula(distribution: CureDistribution, data: CureData) -> Tensor:
        log_prob = distribution.log_prob(
            data.time, data.event, entry=data.entry, upper=data.upper, background=data.background
        )
        return torch.where(data.event, log_prob - log_step, log_prob)

    return formula


def _hazard_between(distribution: CureDistribution, start: Tensor | None, end: Tensor) -> Tensor:
    return -distribution.log_prob(end, torch.zeros_like(end), entry=start)


def _cumulative_hazard(distribution: CureDistribution, data: CureData) -> Tensor:
    hazard = _hazard_between(distribution, data.entry, data.time)
    return hazard if data.upper is None else hazard + _within(distribution, data, data.upper)[1]


def _excess_events(distribution: CureDistribution, data: CureData) -> Tensor:
    events = data.event.to(distribution.log_theta.dtype).expand_as(distribution.log_theta)
    if data.background is None:
        return events
    excess = distribution.hazard(data.time.unsqueeze(-1)).squeeze(-1)
    share = excess / (excess + data.background)
    if data.upper is not None:
        within, _ = _within(distribution, data, data.upper)
        share = torch.where(data.upper > data.time, within, share)
    return events * torch.where(data.background > 0, share, 1.0)


def _within(distribution: CureDistribution, data: CureData, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Given an event in (time, upper]: the chance that it is excess, and the mean excess hazard
    that had accrued since `time`.

    With g the interval's excess hazard, s its total, and A = ∫ S·h_p the chance of an excess event,
    they are A and A − g·e^−s, each over 1 − e^−s. A is summed over pieces, in each of which the
    two hazards are taken to be proportional.
    """
    pieces, background = (1, 0.0) if data.background is None else (_PIECES, data.background)
    ends = [data.time.lerp(upper, (piece / pieces) ** 2) for piece in range(pieces + 1)]
    chance = excess = total = torch.zeros_like(distribution.log_theta)
    for start, end in pairwise(ends):
        gain = _hazard_between(distribution, start, end)
        both = (gain + background * (end - start)).clamp(min=1e-300)
        chance = chance - (-total).exp() * (-both).expm1() * gain / both
        excess, total = excess + gain, total + both
    any_event = -(-total).expm1()
    accrued = (chance - excess * (-total).exp()) / any_event
    return chance / any_event, torch.where(total > 1e-6, accrued, excess / 2)
