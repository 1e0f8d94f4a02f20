"""A baseline at given coefficients: one latent cause's hazard, up to the horizon and past it."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure.model.baselines import Baseline, product
from torchcure.model.families import at_most, log_any
from torchcure.model.splines import window

_INVERSE_GRID = 1024
# The log of what is left of the hazard before a clock's start. Unlike 0 it leaves hazards a ratio.
_NEXT_TO_NONE = -50
# Stands in for an overflow, which would give NaN on meeting a risk of 0. Every dtype holds it.
LARGEST = 3e38


@dataclass(frozen=True)
class BaselineCurve:
    """Methods return (*phi.shape[:-1], *time.shape). Past T the hazard is that of the last node.

    With strata, their tables lie end to end on the last axis, and the first axis of the times is
    that of the rows, or 1.
    """

    baseline: Baseline
    phi: Tensor  # (..., K)
    increments: Tensor  # (..., G + 1)
    totals: Tensor  # (..., G + 2), starting at 0
    power: Tensor | None = None  # (..., 1): κ, if past T the hazard is also times (t / T)^κ
    stratum: Tensor | None = None  # (n,), each row's
    _inverse: list[Tensor] = field(default_factory=list)  # `_inverse_table`, once it is needed

    @property
    def tensors(self) -> dict[str, Tensor]:
        return {name: x for name, x in vars(self).items() if isinstance(x, Tensor)}

    def of_rows(self, stratum: Tensor | None) -> Self:
        return self if stratum is None else replace(self, stratum=stratum)

    def log_hazard(self, time: Tensor) -> Tensor:
        """log h0(t), per unit of the given time."""
        baseline, (first, values) = self.baseline, self.baseline.basis(time)
        within = self._local_sum(self.phi, first, values) - math.log(baseline.unit)
        if baseline.start:
            within = within + _NEXT_TO_NONE * (time < baseline.start)
        if self.power is None:
            return within
        rate, power = (self._last(x, time.ndim) for x in (self.increments, self.power))
        beyond = (rate / baseline.span).log() + power * baseline.overshoot(time).log1p()
        return torch.where(time > baseline.horizon, beyond.to(within.dtype), within)

    def cumulative_hazard(self, time: Tensor) -> Tensor:
        """H0(t), which is finite: a zero tail gives H0(min(t, T))."""
        first, shares = self.baseline.locate(time)
        total = self._take(self.totals, first) + self._local_sum(self.increments, first, shares)
        if self.baseline.tail.drops:
            return total
        span = self.baseline.overshoot(time).to(total.dtype).clamp(max=LARGEST)
        if self.power is not None:
            span = _power_integral(span, self._last(self.power, time.ndim))
        return at_most(total.addcmul(self._last(self.increments, time.ndim), span), LARGEST)

    def time_at(self, level: Tensor) -> Tensor:
        """The first time at which H0 reaches each level, (*phi.shape[:-1], ...)."""
        if not self._inverse or self.increments.requires_grad:
            self._inverse[:] = self._inverse_table()
        (grid, tables), axes = self._inverse, level.ndim - self.phi.ndim + 1
        inside = torch.minimum(level, self._last(self.totals, axes, 2))
        time, *others = (_interpolated(inside, table, grid) for table in tables.unbind(-2))
        for code, own in enumerate(others, 1):
            time = torch.where(self._codes(axes) == code, own, time)
        if self.baseline.tail.drops:
            return time
        span = (level - inside) / self._last(self.increments, axes)
        if self.power is not None:
            span = _power_inverse(span, self._last(self.power, axes))
        return time + self.baseline.span * span

    def log_spent(self, log_risk: Tensor) -> Tensor:
        """log F(T), (..., n): how much of the latent distribution has passed by the horizon."""
        axes = log_risk.ndim - self.phi.ndim + 1
        return log_any(log_risk + self._last(self.totals, axes, 2).log())

    def predictors(self, incidence: Tensor, latency: Tensor) -> tuple[Tensor, Tensor]:
        """log θ and the log risk, from the two parts' linear predictors, all (..., n)."""
        return incidence, latency

    @property
    def _strata(self) -> int:
        return self.increments.shape[-1] // len(self.baseline.node_basis)

    def _codes(self, axes: int) -> Tensor:
        assert self.stratum is not None
        return self.stratum[(..., *(None,) * (axes - self.stratum.ndim))]

    def _take(self, table: Tensor, index: Tensor) -> Tensor:
        """table[..., index] in each row's stratum."""
        if self.stratum is not None:
            index = index + self._codes(index.ndim) * (table.shape[-1] // self._strata)
        return _take(table, index)

    def _last(self, table: Tensor, axes: int, back: int = 1) -> Tensor:
        """table[..., −back] in each row's stratum, to broadcast with times of so many axes."""
        if self.stratum is None:
            return table[(..., -back, *(None,) * axes)]
        return _take(table, (self._codes(axes) + 1) * (table.shape[-1] // self._strata) - back)

    def _local_sum(self, table: Tensor, first: Tensor, weights: Tensor) -> Tensor:
        """Σ_j weights[j] · table[..., first + j]."""
        terms = self._take(table, window(first, weights.shape[-1]))
        return (terms * weights.to(table.dtype)).sum(-1)

    def _inverse_table(self) -> tuple[Tensor, Tensor]:
        """A fine grid of times, and H0 there, (..., strata, times)."""
        like, baseline = self.increments, self.baseline
        even = torch.linspace(0, 1, _INVERSE_GRID, dtype=like.dtype, device=like.device) ** 2
        knots = baseline.horizon * baseline.knots[1:-1].to(like)
        grid = torch.cat([baseline.time_of(even), knots]).sort().values
        return grid, _accrued(baseline, like.unflatten(-1, (self._strata, -1)), grid)


class PopulationCurve(BaselineCurve):
    """The coefficients give the population's cumulative hazard G, and F = G / G(end).

    So one latent cause has the cumulative hazard −log(1 − F), and θ is G(end) times the risk.
    """

    def log_hazard(self, time: Tensor) -> Tensor:
        log_density = super().log_hazard(time) - self._whole(time.ndim).log()
        return log_density + self.cumulative_hazard(time)

    def cumulative_hazard(self, time: Tensor) -> Tensor:
        share = super().cumulative_hazard(time.clamp(max=self.baseline.end)) / self._whole(
            time.ndim
        )
        return -at_most(share, 1 - torch.finfo(share.dtype).eps).neg().log1p()

    def time_at(self, level: Tensor) -> Tensor:
        whole = self._whole(level.ndim - self.phi.ndim + 1)
        return super().time_at(-level.neg().expm1() * whole).clamp(max=self.baseline.end)

    def predictors(self, incidence: Tensor, latency: Tensor) -> tuple[Tensor, Tensor]:
        whole = self._whole(incidence.ndim - self.phi.ndim + 1)
        return incidence + latency + whole.log(), torch.zeros_like(latency)

    def _whole(self, axes: int) -> Tensor:
        """G(end)."""
        return super().cumulative_hazard(self.phi.new_full((1,) * axes, self.baseline.end))


def curve_of(baseline: Baseline, phi: Tensor, noise: Tensor | None = None) -> BaselineCurve:
    """The curve for coefficients φ, (..., K). `noise` is the tail's own, for each curve: (...)."""
    increments, power = baseline.increments(phi), None

    def accrued(*shares: float) -> Tensor:
        return _accrued(baseline, increments, baseline.time_of(phi.new_tensor(shares)))

    if law := baseline.tail.beyond(accrued, noise):
        rate, power = (x.unsqueeze(-1) for x in law)
        increments = torch.cat([increments[..., :-1], rate], -1)
    totals = pad(increments, (1, 0)).cumsum(-1)
    return curve_from(baseline, phi=phi, increments=increments, totals=totals, power=power)


def curve_from(baseline: Baseline, **tensors: Tensor | None) -> BaselineCurve:
    """The curve with these `tensors`."""
    kind = PopulationCurve if baseline.tail.is_population else BaselineCurve
    return kind(baseline, **tensors)  # type: ignore[arg-type]


def stratified(curve: BaselineCurve) -> BaselineCurve:
    """A batch of curves (..., strata), as a curve (...) with each stratum for one row."""
    tables = {name: x.flatten(-2) for name, x in curve.tensors.items()}
    every = torch.arange(curve.phi.shape[-2], device=curve.phi.device)
    return curve_from(curve.baseline, **tables, stratum=every)


def _accrued(baseline: Baseline, increments: Tensor, times: Tensor) -> Tensor:
    """H0 at times (m,) up to T. It is linear in the increments, so one product serves all."""
    return product(increments, baseline.spread(*baseline.locate(times)).T)


def _power_integral(span: Tensor, power: Tensor) -> Tensor:
    """∫ u^κ du from 1 to 1 + span."""
    length = span.log1p()
    x = at_most((power + 1) * length, 80.0)
    is_small = x.abs() < 1e-3
    safe = torch.where(is_small, 1.0, x)
    return length * torch.where(
        is_small, 1 + x * (1 + x * (1 + x / 4) / 3) / 2, safe.expm1() / safe
    )


def _power_inverse(integral: Tensor, power: Tensor) -> Tensor:
    """The span with that integral, or a huge one if there is none."""
    x = ((power + 1) * integral).clamp(min=torch.finfo(integral.dtype).eps - 1)
    safe = torch.where(x == 0, 1.0, x)
    return at_most(integral * torch.where(x == 0, 1.0, safe.log1p() / safe), 80.0).expm1()


def _interpolated(level: Tensor, table: Tensor, grid: Tensor) -> Tensor:
    flat = level.reshape(*table.shape[:-1], -1).minimum(table[..., -1:]).contiguous()
    right = torch.searchsorted(table.contiguous(), flat).clamp(1, len(grid) - 1)
    low, high = table.gather(-1, right - 1), table.gather(-1, right)
    share = (flat - low) / (high - low).clamp(min=torch.finfo(table.dtype).tiny)
    return torch.lerp(_take(grid, right - 1), _take(grid, right), share).reshape(level.shape)


def _take(table: Tensor, index: Tensor) -> Tensor:
    """table[..., index], without the read-back that a zero-dimensional index would cause."""
    if index.ndim == 1:
        return table.index_select(-1, index)
    return table.index_select(-1, index.reshape(-1)).reshape((*table.shape[:-1], *index.shape))
