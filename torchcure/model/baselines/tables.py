"""The curve of a spline or of pieces, whose cumulative hazard is read from a table."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchcure.model.baselines.base import Curve, has_draws_last, take
from torchcure.model.numerics import LARGEST, at_most, product
from torchcure.model.splines import window

_INVERSE_GRID = 1024
# The log of what is left of the hazard before a clock's start. Unlike 0 it leaves hazards a ratio.
_NEXT_TO_NONE = -50


@dataclass(frozen=True)
class TabulatedCurve(Curve):
    """A `Tabulated` baseline at given coefficients. Past T the hazard is that of the last node."""

    fields: ClassVar[tuple[str, ...]] = ("phi", "increments", "totals", "stratum")

    increments: Tensor  # (..., G + 1)
    totals: Tensor  # (..., G + 2), starting at 0
    # `_inverse_table`, once it is needed. The curves of other rows share it.
    _inverse: list[Tensor] = field(default_factory=list, kw_only=True)

    @classmethod
    def of(cls, baseline: Any, phi: Tensor, noise: Tensor | None = None) -> "TabulatedCurve":
        increments = baseline.increments(phi)
        return cls(baseline, phi, increments, pad(increments, (1, 0)).cumsum(-1))

    def log_hazard(self, time: Tensor) -> Tensor:
        baseline, (first, values) = self.baseline, self.baseline.basis(time)
        log_hazard = self._local_sum(self.phi, first, values) - math.log(baseline.unit)
        if baseline.start:
            return log_hazard + _NEXT_TO_NONE * (time < baseline.start)
        return log_hazard

    def cumulative_hazard(self, time: Tensor) -> Tensor:
        first, shares = self.baseline.locate(time)
        before = take(self.totals, self._placed(self.totals, first))
        total = before + self._local_sum(self.increments, first, shares)
        if self.baseline.tail.drops:
            return total
        spans = self.baseline.overshoot(time).to(total.dtype).clamp(max=LARGEST)
        if has_draws_last(self.totals) and not spans.any():
            return total
        rate = self.from_end(self.increments, time.ndim)
        return at_most(total.addcmul(rate, self.extrapolated(spans, time.ndim)), LARGEST)

    def time_at(self, level: Tensor) -> Tensor:
        if not self._inverse or self.increments.requires_grad:
            self._inverse[:] = self._inverse_table()
        (grid, tables), axes = self._inverse, level.ndim - self.phi.ndim + 1
        inside = torch.minimum(level, self.at_horizon(axes))
        time, *others = (_interpolated(inside, table, grid) for table in tables.unbind(-2))
        for code, own in enumerate(others, 1):
            time = torch.where(self.codes(axes) == code, own, time)
        if self.baseline.tail.drops:
            return time
        integral = (level - inside) / self.from_end(self.increments, axes)
        return time + self.baseline.span * self.spans_at(integral, axes)

    def at_horizon(self, axes: int) -> Tensor:
        return self.from_end(self.totals, axes, 2)

    def extrapolated(self, spans: Tensor, axes: int) -> Tensor:
        """What H0 gains over so many spans past T, as a multiple of the last increment."""
        return spans

    def spans_at(self, integral: Tensor, axes: int) -> Tensor:
        """The inverse of `extrapolated`."""
        return integral

    @property
    def strata(self) -> int:
        return self.increments.shape[-1] // len(self.baseline.node_basis)

    def _placed(self, table: Tensor, index: Tensor) -> Tensor:
        """An index into one curve's table, moved to each row's stratum."""
        if self.stratum is None:
            return index
        return index + self.codes(index.ndim) * (table.shape[-1] // self.strata)

    def _local_sum(self, table: Tensor, first: Tensor, weights: Tensor) -> Tensor:
        """Σ_j weights[j] · table[..., first + j]."""
        index, weights = (
            self._placed(table, window(first, weights.shape[-1])),
            weights.to(table.dtype),
        )
        if not has_draws_last(table):
            return (take(table, index) * weights).sum(-1)
        bags, weights = (x.reshape(-1, x.shape[-1]) for x in (index, weights.expand(index.shape)))
        sums = embedding_bag(bags, table.T, mode="sum", per_sample_weights=weights)
        return sums.T.reshape(len(table), *index.shape[:-1])

    def _inverse_table(self) -> tuple[Tensor, Tensor]:
        """A fine grid of times, and H0 there, (..., strata, times)."""
        like, baseline = self.increments, self.baseline
        even = torch.linspace(0, 1, _INVERSE_GRID, dtype=like.dtype, device=like.device) ** 2
        knots = baseline.horizon * baseline.knots[1:-1].to(like)
        grid = torch.cat([baseline.time_of(even), knots]).sort().values
        return grid, accrued(baseline, like.unflatten(-1, (self.strata, -1)), grid)


def accrued(baseline: Any, increments: Tensor, times: Tensor) -> Tensor:
    """H0 at times (m,) up to T. It is linear in the increments, so one product serves all."""
    return product(increments, baseline.spread(*baseline.locate(times)).T)


def _interpolated(level: Tensor, table: Tensor, grid: Tensor) -> Tensor:
    flat = level.reshape(*table.shape[:-1], -1).minimum(table[..., -1:]).contiguous()
    right = torch.searchsorted(table.contiguous(), flat).clamp(1, len(grid) - 1)
    low, high = table.gather(-1, right - 1), table.gather(-1, right)
    share = (flat - low) / (high - low).clamp(min=torch.finfo(table.dtype).tiny)
    return torch.lerp(take(grid, right - 1), take(grid, right), share).reshape(level.shape)
