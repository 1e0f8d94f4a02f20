"""The forecast: a hazard of the whole population, whose trend is carried on past the horizon."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure.model.baselines.tables import TabulatedCurve, accrued
from torchcure.model.numerics import LARGEST, at_most, exprel

# A larger power of time could overflow, and says no more.
_STEEPEST = 20.0


@dataclass(frozen=True)
class ForecastCurve(TabulatedCurve):
    """The coefficients give the population's cumulative hazard G, up to the horizon T.

    Past T the hazard is late · (t / 0.75 T)^κ, until the baseline's `end`. Here `late` is its mean
    over (T/2, T), `early` that over (T/10, T/2), and
    κ = −0.2 + min(log(late / early) / log 2.5, 0) + 0.4 t₄.

    That is a promotion time model with F = G / G(end), whose θ is G(end) times the risk. The
    methods are those of its latent cause, which has the cumulative hazard −log(1 − F).
    """

    fields = ("phi", "increments", "totals", "power", "stratum")

    power: Tensor  # (..., 1): κ

    @classmethod
    def of(cls, baseline: Any, phi: Tensor, noise: Tensor | None = None) -> "ForecastCurve":
        """With no `noise`, a standard normal for each curve, κ is its median."""
        increments, shares = baseline.increments(phi), phi.new_tensor([0.1, 0.5, 1.0])
        gains = accrued(baseline, increments, baseline.time_of(shares)).diff()
        early, late = gains.clamp(min=torch.finfo(gains.dtype).tiny ** 0.5).split(1, -1)
        early, late = early / 0.4, late / 0.5
        power = ((late.log() - early.log()) / math.log(2.5)).clamp(max=0) - 0.2
        if noise is not None:
            power = power + 0.4 * student_t4(noise.detach()).unsqueeze(-1)
        power = power.clamp(-_STEEPEST, _STEEPEST)
        increments = torch.cat([increments[..., :-1], late * (power * -math.log(0.75)).exp()], -1)
        return cls(baseline, phi, increments, pad(increments, (1, 0)).cumsum(-1), power)

    def log_hazard(self, time: Tensor) -> Tensor:
        baseline, within = self.baseline, super().log_hazard(time)
        rate, power = (self.from_end(x, time.ndim) for x in (self.increments, self.power))
        beyond = (rate / baseline.span).log() + power * baseline.overshoot(time).log1p()
        population = torch.where(time > baseline.horizon, beyond.to(within.dtype), within)
        return population - self._whole(time.ndim).log() + self.cumulative_hazard(time)

    def cumulative_hazard(self, time: Tensor) -> Tensor:
        population = super().cumulative_hazard(time.clamp(max=self.baseline.end))
        share = population / self._whole(time.ndim)
        return -at_most(share, 1 - torch.finfo(share.dtype).eps).neg().log1p()

    def time_at(self, level: Tensor) -> Tensor:
        whole = self._whole(level.ndim - self.phi.ndim + 1)
        return super().time_at(-level.neg().expm1() * whole).clamp(max=self.baseline.end)

    def predictors(self, incidence: Tensor, latency: Tensor) -> tuple[Tensor, Tensor]:
        whole = self._whole(incidence.ndim - self.phi.ndim + 1)
        return incidence + latency + whole.log(), torch.zeros_like(latency)

    def extrapolated(self, spans: Tensor, axes: int) -> Tensor:
        """∫ u^κ du from 1 to 1 + spans."""
        length = spans.log1p()
        return length * exprel((self.from_end(self.power, axes) + 1) * length)

    def spans_at(self, integral: Tensor, axes: int) -> Tensor:
        """The inverse of `extrapolated`, or a huge number where that never gets so far."""
        x = (self.from_end(self.power, axes) + 1) * integral
        x = x.clamp(min=torch.finfo(integral.dtype).eps - 1)
        safe = torch.where(x == 0, 1.0, x)
        return at_most(integral * torch.where(x == 0, 1.0, safe.log1p() / safe), 80.0).expm1()

    def _whole(self, axes: int) -> Tensor:
        """G(end)."""
        baseline = self.baseline
        spans = self.phi.new_full((1,) * axes, (baseline.end - baseline.horizon) / baseline.span)
        rate = self.from_end(self.increments, axes)
        return at_most(self.at_horizon(axes) + rate * self.extrapolated(spans, axes), LARGEST)


def student_t4(normal: Tensor) -> Tensor:
    """The same quantile of Student's t with 4 degrees of freedom, which has a closed form."""
    both_tails = torch.erfc(normal.abs().clamp(max=8) / math.sqrt(2))
    root = (both_tails * (2 - both_tails)).sqrt().clamp(max=1)
    return 2 * normal.sign() * ((root.acos() / 3).cos() / root - 1).relu().sqrt()
