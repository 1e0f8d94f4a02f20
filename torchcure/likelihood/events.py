"""Blocks for events that are not plain: those in an interval, and those with a background hazard.

Both are made of `Block`s, and differ from one only in what a term does with y = η − Λ.
A point's `event` is 1, and 0 marks padding.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchcure.likelihood.rows import Block, Tables
from torchcure.model.families import Family, log_any

# Below this G(y) is e^y to full precision, and has not yet underflowed.
_LOWEST = -300.0
_TINY = 1e-100


class IntervalBlock(NamedTuple):
    """Terms log(S_p(lower) − S_p(upper)). The difference needs float64."""

    lower: Block
    upper: Block

    def value(self, family: Family, at: Tables) -> Tensor:
        eta, _, latent, gain = self._predictors(at)
        log_event = family.log_event(eta - latent, log_any(gain.log()))
        return self.lower.total(
            family.log_survival(eta, latent).addcmul_(self.lower.event, log_event)
        )

    def gradient(self, family: Family, at: Tables) -> Tables:
        """With ρ = S_p(upper) / (S_p(lower) − S_p(upper)), the ends score (1 + ρ) G' and −ρ G'."""
        eta, risk, latent, gain = self._predictors(at)
        y = (eta - latent).clamp_(min=_LOWEST)
        rho = self.lower.event / family.log_survival(y, gain).neg_().expm1_().clamp_(min=1e-300)
        far = family.slope_(y - gain).mul_(rho).neg_()
        near = family.slope_(y).mul_(rho.add_(1))
        parts = zip(
            self.upper.pull_back(far, torch.zeros_like(eta), risk.clone(), gain.add_(latent))[:3],
            self.lower.pull_back(near, family.slope_(eta), risk, latent)[:3],
            strict=True,
        )
        return Tables(*(one.add_(other) for one, other in parts))

    def _predictors(self, at: Tables) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """η, the risk, Λ at the lower end, and its gain over the interval."""
        eta, risk, latent = self.lower.predictors(at)
        gain = self.upper.cumulative(at).mul_(risk).sub_(latent).clamp_(min=_TINY)
        return eta, risk, latent.clamp_(min=0), gain


class ExcessBlock(NamedTuple):
    """Terms log S_p + log(h_p + background), less log background, which is a constant."""

    points: Block
    log_linear: Tensor  # (D, n, K + q): from [φ, γ] to log(risk · h0), with h0 per `unit`
    log_background: Tensor  # (D, n, 1), in the same unit

    def to(self, dtype: torch.dtype) -> "ExcessBlock":
        return ExcessBlock._make(part.to(dtype) for part in self)

    def value(self, family: Family, at: Tables) -> Tensor:
        eta, _, latent = self.points.predictors(at)
        terms = family.log_survival(eta, latent.clamp_(min=0))
        log_ratio = self._log_ratio(family, at, eta.sub_(latent))
        return self.points.total(
            terms.addcmul_(self.points.event, softplus(log_ratio, threshold=40))
        )

    def gradient(self, family: Family, at: Tables) -> Tables:
        """That of a plain row whose event counts by its excess share, h_p / (h_p + background)."""
        eta, risk, latent = self.points.predictors(at)
        y = eta - latent
        share = self._log_ratio(family, at, y).sigmoid_().mul_(self.points.event)
        score = family.score_(family.slope_(y), share)
        by = self.points.pull_back(score, family.slope_(eta), risk, latent)
        direct = self.log_linear.mT.bmm(self.points.weigh_(share)).neg_()
        size = direct.shape[1] - by.gamma.shape[1]
        return by._replace(phi=direct[:, :size], gamma=by.gamma.add_(direct[:, size:]))

    def _log_ratio(self, family: Family, at: Tables, y: Tensor) -> Tensor:
        """log(h_p / background)."""
        assert at.phi is not None
        log_latent = self.log_linear.bmm(torch.cat([at.phi, at.gamma], 1))
        return log_latent.add_(family.log_slope(y)).sub_(self.log_background)
