"""How well a fit accounts for rows: pointwise likelihoods, scores and residuals."""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcure.model.data import CureData
from torchcure.model.distribution import CureDistribution
from torchcure.results.chunks import Quantity
from torchcure.results.fitted import Fitted

# From a block of rows and their distribution to (draws, rows).
RowFormula = Callable[[CureDistribution, CureData], Tensor]


class Checks(Fitted):
    """`data` holds the outcome columns as well as the covariates. None means the fitted rows.

    A weight counts subjects: scores by row are for one subject, and totals are weighted.
    """

    def log_likelihood(self, data: Any = None) -> Tensor:
        """Each row's log-likelihood times its weight, (chain, draw, row)."""
        rows = self._read(self._rows(data))
        pointwise = self._pointwise(rows, lambda d, part: _log_prob(d, part) * _weights(part))
        like = self._w.new_empty(0, dtype=self._dtype)
        return pointwise.whole(like).squeeze(-1).unflatten(0, self._run.w.shape[:2])

    def log_score(self, data: Any = None) -> pd.Series:
        """Each row's log posterior predictive density. On held-out rows, higher is better."""
        frame = self._rows(data)
        scores = self._reduce(self._read(frame), _log_prob, _log_mean_exp)
        return pd.Series(scores.cpu().numpy(), frame.index, name="log_score")

    def cpo(self, data: Any = None) -> pd.Series:
        """Each fitted row's conditional predictive ordinate, p(row | the other rows)."""
        frame = self._rows(data)
        return pd.Series(
            self._log_cpo(self._read(frame)).exp().cpu().numpy(), frame.index, name="cpo"
        )

    def lpml(self, data: Any = None) -> float:
        """The log pseudo-marginal likelihood, Σ log CPO. Higher is better."""
        rows = self._read(self._rows(data))
        return float(self._log_cpo(rows) @ _weights(rows))

    def waic(self, data: Any = None) -> pd.Series:
        """elpd (higher is better), its se, the effective parameters p_waic, and waic = −2 elpd."""
        rows = self._read(self._rows(data))
        fit, penalty = self._reduce(
            rows, _log_prob, lambda values: torch.stack([_log_mean_exp(values), values.var(0)])
        )
        weights, pointwise = _weights(rows), fit - penalty
        elpd = weights @ pointwise
        se = (weights @ (pointwise - elpd / weights.sum()).square()).sqrt()
        values = {"elpd": elpd, "se": se, "p_waic": weights @ penalty, "waic": -2 * elpd}
        return pd.Series({name: float(value) for name, value in values.items()})

    def residuals(self, data: Any = None) -> pd.DataFrame:
        """Posterior means of the Cox-Snell residual, −log S_p from entry, and the martingale one.

        The martingale residual is event − cox_snell. For an event in an interval, cox_snell is
        its expectation there. With a background hazard, an event counts by its excess share.
        """
        frame = self._rows(data)
        rows = self._read(frame)
        cox_snell, events = (
            self._reduce(rows, formula, lambda values: values.mean(0)).cpu().numpy()
            for formula in (_cumulative_hazard, _excess_events)
        )
        return pd.DataFrame({"cox_snell": cox_snell, "martingale": events - cox_snell}, frame.index)

    def _log_cpo(self, rows: CureData) -> Tensor:
        return self._reduce(rows, _log_prob, lambda values: -_log_mean_exp(-values))

    def _pointwise(self, data: CureData, formula: RowFormula) -> Quantity:
        distributions = self._distributions(data.incidence, data.latency)

        def at(rows: slice) -> Callable[[slice], Tensor]:
            return lambda _: formula(distributions(rows), data[rows]).unsqueeze(-1)

        return Quantity(at, len(self._w), len(data), 1)

    def _reduce(
        self, data: CureData, formula: RowFormula, over_draws: Callable[[Tensor], Tensor]
    ) -> Tensor:
        blocks = self._pointwise(data, formula).blocks()
        return torch.cat([over_draws(block.squeeze(-1)) for *_, block in blocks], -1)


def _weights(data: CureData) -> Tensor:
    return torch.ones_like(data.time) if data.weights is None else data.weights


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
