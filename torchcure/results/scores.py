"""How well a fit accounts for rows: pointwise likelihoods, scores and residuals."""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcure.frames.state import FitState
from torchcure.model.data import CureData, case_weights
from torchcure.model.distribution import CureDistribution
from torchcure.results.query import Query

# From a block of rows and their distribution to (draws, rows).
RowFormula = Callable[[CureDistribution, CureData], Tensor]


def log_likelihood(state: FitState, data: Any) -> Tensor:
    frame, rows = _read(state, data)
    query = Query(state, draws=True)
    return query.predict(
        frame, lambda d, at: _log_prob(d, rows[at.rows]) * case_weights(rows[at.rows])
    )


def log_score(state: FitState, data: Any) -> pd.Series:
    return _by_row(state, data, _log_prob, log_score=_log_mean_exp)["log_score"]


def leave_one_out(state: FitState, data: Any) -> pd.DataFrame:
    return _by_row(state, data, _log_prob, log_cpo=lambda values: -_log_mean_exp(-values))


def waic(state: FitState, data: Any) -> pd.Series:
    table = _by_row(state, data, _log_prob, fit=_log_mean_exp, penalty=lambda values: values.var(0))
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


def _read(state: FitState, data: Any) -> tuple[pd.DataFrame, CureData]:
    frame = state.rows(data)
    return frame, CureData(**state.schema.outcomes.read(frame)).to(state.run.w.device)


def _by_row(state: FitState, data: Any, formula: RowFormula, **over_draws: Any) -> pd.DataFrame:
    """Each row's weight, and then each named reduction of the formula over the draws."""
    frame, rows = _read(state, data)
    blocks = Query(state).evaluate(frame, lambda d, at: formula(d, rows[at.rows])).blocks()
    parts = [torch.cat([reduce(x) for reduce in over_draws.values()], 1) for *_, x in blocks]
    table = torch.column_stack([case_weights(rows), torch.cat(parts)])
    return pd.DataFrame(table.cpu().numpy(), frame.index, ["weight", *over_draws])


def _log_mean_exp(values: Tensor) -> Tensor:
    return values.logsumexp(0) - math.log(len(values))


def _log_prob(distribution: CureDistribution, data: CureData) -> Tensor:
    return distribution.log_prob(
        data.time, data.event, entry=data.entry, upper=data.upper, background=data.background
    )


def _cumulative_hazard(distribution: CureDistribution, data: CureData) -> Tensor:
    censored = torch.zeros_like(data.event)
    hazard = -distribution.log_prob(data.time, censored, entry=data.entry)
    if data.upper is None:
        return hazard
    # The mean of a unit exponential that is known to be below the interval's own hazard.
    gain = -distribution.log_prob(data.upper, censored, entry=data.time)
    return hazard + torch.where(gain > 1e-6, 1 - gain / gain.expm1(), gain / 2)


def _excess_events(distribution: CureDistribution, data: CureData) -> Tensor:
    events = data.event.to(distribution.log_theta.dtype).expand_as(distribution.log_theta)
    if data.background is None:
        return events
    excess = distribution.hazard(data.time.unsqueeze(-1)).squeeze(-1)
    return events * torch.where(data.background > 0, excess / (excess + data.background), 1.0)
