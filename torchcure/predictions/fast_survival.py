"""Survival for many draws and rows, in place and with the draws side by side in memory.

That is how a band's selection wants them, and it lets every pass run on whole vectors. The
formulas here hold for moderate predictors. `CureDistribution` has those that hold for any.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchcure.model.baselines.tables import TabulatedCurve as BaselineCurve
from torchcure.model.numerics import LOG2_E, exp_
from torchcure.model.splines import window
from torchcure.nn.distribution import Among, CureDistribution, curve_behind

# Up to these, the rounding of e^−Λ − 1 moves survival by 1e-11 of itself, and e^θ is finite.
_LARGEST_LOG_THETA = {"population": 12.0, "susceptible": 6.0}
_LARGEST_LOG_RISK = 300.0
_ONE_CAUSE = -40.0


class Accrual:
    """`BaselineCurve.cumulative_hazard` with the draws last: from times (n, m) to (n, m, draws)."""

    def __init__(self, curve: BaselineCurve) -> None:
        self.curve, self.baseline = curve, curve.baseline

    def __call__(self, times: Tensor, curve: BaselineCurve) -> Tensor:
        """`curve` is the same one, with the strata of these rows."""
        if curve.stratum is not None or type(curve) is not BaselineCurve:
            return curve.cumulative_hazard(times).permute(1, 2, 0).contiguous()
        flat, baseline, (increments, totals) = times.flatten(), self.baseline, self._tables
        first, shares = baseline.locate(flat)
        nodes = window(first, shares.shape[-1])
        total = embedding_bag(nodes, increments, mode="sum", per_sample_weights=shares)
        total.add_(totals.index_select(0, first))
        if not baseline.tail.drops and (overshoot := baseline.overshoot(flat)).any():
            total.addr_(overshoot, increments[-1]).clamp_(max=torch.finfo(total.dtype).max)
        return total.unflatten(0, times.shape)

    @cached_property
    def _tables(self) -> tuple[Tensor, Tensor]:
        return self.curve.increments.T.contiguous(), self.curve.totals.T.contiguous()


@dataclass(frozen=True, eq=False)
class QuickDistribution(CureDistribution):
    """The distribution under a flat batch of draws, with a quicker `survival`."""

    accrual: Accrual

    def survival(self, times: Any, among: Among = "population", *, survived: Any = None) -> Tensor:
        if not self._is_quick(times, among, survived):
            return super().survival(times, among, survived=survived)
        grid, baseline = torch.atleast_2d(times), self.accrual.baseline
        # With no latency effect, all rows share their latent survival.
        log_risk = self.log_risk if self.log_risk.any() else self.log_risk[:, :1]
        y, risk = _by_row(self.log_theta), exp_(_by_row(log_risk))
        accrued = self.accrual(grid, curve_behind(self))
        if survived is not None:
            start = survived.reshape(-1, 1)
            before = self.accrual(start, curve_behind(self))
            y.addcmul_(risk, before, value=-1)
            accrued = (accrued - before).clamp_(min=0).mul_((grid > start).unsqueeze(-1))
        if (is_over := baseline.exhausted(grid)).any():
            accrued.masked_fill_(is_over.unsqueeze(-1), math.inf)
        latent = (accrued * risk.mul_(-LOG2_E)).exp2_()
        return _FROM_LATENT[baseline.spec.family, among](latent, y).permute(2, 0, 1)

    def _is_quick(self, times: Any, among: Among, survived: Any) -> bool:
        return (
            isinstance(times, Tensor)
            and not self.accrual.baseline.names
            and times.ndim > 0
            and among in ("population", "susceptible")
            and bool(self.log_theta.max() <= _LARGEST_LOG_THETA[among])
            and bool(self.log_risk.abs().max() <= _LARGEST_LOG_RISK)
            and (survived is None or not self.accrual.baseline.exhausted(survived).any())
        )


def quick_distributions(run: Any, kept: Any) -> Callable[[Tensor, Tensor], CureDistribution]:
    """The posterior's `distributions`, with a quicker `survival`."""
    plain = run.distributions(kept)
    accrual = Accrual(curve_behind(plain(*run.blank_rows())))

    def of(x: Tensor, z: Tensor) -> CureDistribution:
        found = plain(x, z)
        return QuickDistribution(found.log_theta, found.log_risk, curve_behind(found), accrual)

    return of


def _by_row(predictor: Tensor) -> Tensor:
    """A copy of (draws, n), as (n, 1, draws)."""
    return predictor.T.clone(memory_format=torch.contiguous_format).unsqueeze(1)


def _times(values: Tensor, factor: Tensor) -> Tensor:
    """The product, in place unless one row of values serves all."""
    return values.mul_(factor) if len(values) == len(factor) else values * factor


def _promotion_susceptible(latent: Tensor, y: Tensor) -> Tensor:
    theta = exp_(y.clamp_(min=_ONE_CAUSE))
    return _times(latent, theta).expm1_().div_(theta.expm1())


# From one latent cause's survival and the incidence predictor, both of which may be overwritten.
_FROM_LATENT: dict[tuple[str, str], Callable[[Tensor, Tensor], Tensor]] = {
    ("promotion", "population"): lambda s, y: _times(s.sub_(1), exp_(y).mul_(LOG2_E)).exp2_(),
    ("promotion", "susceptible"): _promotion_susceptible,
    ("mixture", "population"): lambda s, y: _times(s.sub_(1), y.sigmoid_()).add_(1),
    ("mixture", "susceptible"): lambda s, y: s.expand(len(y), -1, -1),
}
