"""The distributions that a formula is given: a fit's own, and those whose hazard changes course."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure.model.families import FAMILIES
from torchcure.model.numerics import LOG2_E, exp_
from torchcure.nn.distribution import Among, CureDistribution, curve_behind

# Up to these, the rounding of e^−Λ − 1 moves survival by 1e-11 of itself, and e^θ is finite.
_LARGEST_LOG_THETA = {"population": 12.0, "susceptible": 6.0}
_LARGEST_LOG_RISK = 300.0
# So that rounding leaves survival at exactly 1 at the time that rows have survived to.
_MARGIN = 1 + 1e-15
# So many values of a baseline's cumulative hazard are kept from one block of rows to the next.
_KEPT = 2**20
# The hazard ratio is held at its middle value in each of so many parts of its way to 1.
_WANING_PARTS = 32
# A log hazard ratio has a limit at 0 if it moves by less than this in so small a share of a time.
_SETTLED, _SOON = 0.1, 1e-15


class _Start(NamedTuple):
    """Rows that are event-free at `survived`. Tensors are (n or 1, 1, draws)."""

    survived: Tensor | None
    before: Tensor | None  # the baseline's cumulative hazard by then
    y: Tensor  # the incidence predictor, less the latent cumulative hazard by then
    slope: Tensor  # G'(y)


@dataclass(frozen=True, eq=False)
class QuickDistribution(CureDistribution):
    """A distribution (draws, rows) that evaluates its curves in place, with the draws last.

    A band's selection wants the draws side by side in memory, and every pass then runs on whole
    vectors. The baseline is evaluated once on any grid that all rows share. Extreme predictors
    are left to `CureDistribution`, whose forms hold for any.
    """

    known: dict[Any, Tensor]  # the baseline on shared grids, for all blocks of a prediction
    _starts: list[_Start] = field(
        default_factory=list
    )  # the last, which an integral asks for again

    def survival(self, times: Any, among: Among = "population", *, survived: Any = None) -> Tensor:
        if not self._is_quick(among):
            return super().survival(times, among, survived=survived)
        family, start = FAMILIES[curve_behind(self).baseline.spec.family], self._start(survived)
        form = family.survival_ if among == "population" else family.susceptible_survival_
        return form(start.slope, self._latent_survival(times, start)).permute(2, 0, 1)

    def cumulative_hazard(
        self, times: Any, among: Among = "population", *, survived: Any = None
    ) -> Tensor:
        if among != "population" or not self._is_quick(among):
            return super().cumulative_hazard(times, among, survived=survived)
        family, start = FAMILIES[curve_behind(self).baseline.spec.family], self._start(survived)
        left = self._latent_survival(times, start)
        return family.cumulative_hazard_(start.slope, left).permute(2, 0, 1)

    def cure_given(self, survived: Any) -> Tensor:
        baseline = curve_behind(self).baseline
        if survived is None or baseline.is_defective or not self._is_quick("population"):
            return super().cure_given(survived)
        return FAMILIES[baseline.spec.family].log_cure(self._start(survived).y).exp()[:, 0].T

    def _is_quick(self, among: Among) -> bool:
        if among != "population" and curve_behind(self).baseline.is_defective:
            return False
        return self._largest_log_theta <= _LARGEST_LOG_THETA.get(among, -math.inf)

    @cached_property
    def _largest_log_theta(self) -> float:
        """Infinite if a latency predictor is extreme."""
        return (
            float(self.log_theta.max()) if self._widest_log_risk <= _LARGEST_LOG_RISK else math.inf
        )

    @cached_property
    def _widest_log_risk(self) -> float:
        low, high = self.log_risk.aminmax()
        return float(high.maximum(-low))

    @cached_property
    def _proportional(self) -> tuple[Any, Tensor]:
        """The rows' curve H, and their rates r, such that e^−Λ(t) = 2^(r H(t))."""
        curve = curve_behind(self)
        if not self._widest_log_risk:  # All rows then share their latent survival.
            return curve, self.log_risk.new_full((1, 1, 1), -LOG2_E)
        curve, log_risk = curve.proportional(self.log_risk)
        return curve, exp_(_by_row(log_risk)).mul_(-LOG2_E)

    def _start(self, survived: Tensor | None) -> _Start:
        if not self._starts or self._starts[0].survived is not survived:
            (curve, rate), y, before = self._proportional, _by_row(self.log_theta), None
            if survived is not None:
                before = self._baseline(survived[..., None]) * _MARGIN
                _fill(before, curve.baseline.exhausted(survived[..., None]), math.inf)
                y.addcmul_(rate, before, value=1 / LOG2_E)
            slope = FAMILIES[curve.baseline.spec.family].slope_(y.clone())
            self._starts[:] = [_Start(survived, before, y, slope)]
        return self._starts[0]

    def _latent_survival(self, times: Tensor, start: _Start) -> Tensor:
        """e^−Λ from the start to each time, (n or 1, m, draws), free to be overwritten."""
        (curve, rate), accrued, before = self._proportional, self._baseline(times), start.before
        if before is None:
            left = (accrued * rate).exp2_()
        elif len(accrued) == len(rate) == 1 and before.max() < 600:  # No row needs its own exp.
            left = ((accrued * rate).exp2_() * (before * -rate).exp2_().mul_(_MARGIN)).clamp_(max=1)
        else:
            left = (accrued - before).clamp_(min=0)
            left = (left.mul_(rate) if len(left) >= len(rate) else left * rate).exp2_()
        if (is_over := curve.baseline.exhausted(times)).any():
            is_later = True if start.survived is None else times > start.survived[..., None]
            _fill(left, is_over & is_later, 0.0)
        return left

    def _baseline(self, times: Tensor) -> Tensor:
        """H at times (m,) or (n, m), as (n or 1, m, draws). It must not be overwritten."""
        curve = self._proportional[0]
        if curve is not curve_behind(self):  # Each row has a clock of its own.
            return _draws_last(curve, times)
        if times.ndim > 1:
            if curve.stratum is None and len(self.log_theta) > 1:
                distinct, which = times.unique(return_inverse=True)
                if 2 * len(distinct) <= times.numel():
                    return _draws_last(curve, distinct)[0, which]
            return _draws_last(curve, times)
        strata = which = None
        if curve.stratum is not None:
            strata, which = curve.stratum.unique(return_inverse=True)
        key = (*times.tolist(), None if strata is None else tuple(strata.tolist()))
        if (values := self.known.get(key)) is None:
            values = _draws_last(curve.of_rows(strata), times)
            if sum(x.numel() for x in [values, *self.known.values()]) <= _KEPT:
                self.known[key] = values
        return values if len(values) == 1 else values[which]


def distributions_at(
    posterior: Any, kept: Tensor | slice | None
) -> Callable[[Tensor, Tensor], CureDistribution]:
    """Return the posterior's `distributions`, made quick for many blocks of rows."""
    return quickened(posterior.distributions(kept), posterior.blank_rows())


def quickened(
    plain: Callable[[Tensor, Tensor], CureDistribution], blank: list[Tensor]
) -> Callable[[Tensor, Tensor], CureDistribution]:
    known = dict[Any, Tensor]()
    curve = curve_behind(plain(*blank)).draws_last()

    def of(x: Tensor, z: Tensor) -> CureDistribution:
        found = plain(x, z)
        own = curve.of_rows(curve_behind(found).stratum)
        return QuickDistribution(found.log_theta, found.log_risk, own, known)

    return of


def _draws_last(curve: Any, times: Tensor) -> Tensor:
    return curve.cumulative_hazard(torch.atleast_2d(times)).permute(1, 2, 0).contiguous()


def _by_row(predictor: Tensor) -> Tensor:
    """A copy of (draws, n), as (n, 1, draws)."""
    return predictor.T.clone(memory_format=torch.contiguous_format).unsqueeze(1)


def _fill(values: Tensor, where: Tensor, value: float) -> None:
    """Set some rows' times, ([n,] m), to a value in all draws."""
    if where.any():
        values[where.expand(values.shape[:2])] = value


@dataclass(frozen=True, eq=False)
class Changing:
    """A hazard that changes at `breaks`, from one of several distributions' to another's."""

    parts: Sequence[CureDistribution]
    breaks: Tensor

    def survival(
        self, times: Tensor, among: Among = "population", *, survived: Any = None
    ) -> Tensor:
        raise NotImplementedError

    def cure_given(self, survived: Tensor | None) -> Tensor:
        return self.survival(self.breaks.new_tensor([math.inf]), survived=survived).squeeze(-1)


class History(Changing):
    """Subjects who have each spell's hazard from its start on. `breaks` are the starts, (n, k)."""

    def survival(
        self, times: Tensor, among: Among = "population", *, survived: Any = None
    ) -> Tensor:
        refuse_susceptible(among)
        starts = self.breaks if survived is None else self.breaks.maximum(survived.reshape(-1, 1))
        ends = pad(self.breaks[:, 1:], (0, 1), value=math.inf)
        spells = (
            part.survival(times, survived=start).maximum(
                part.survival(end[:, None], survived=start)
            )
            for part, start, end in zip(self.parts, starts.T, ends.T, strict=True)
        )
        return reduce(torch.mul, spells)

    def hazard(self, times: Tensor, among: Among = "population") -> Tensor:
        refuse_susceptible(among)
        values = self.parts[0].hazard(times)
        for part, start in zip(self.parts[1:], self.breaks.T[1:], strict=True):
            values = part.hazard(times).where(times > start[:, None], values)
        return values


class Waned(Changing):
    """Rows with the first part's hazard until a, and the second's from b. `breaks` is (a, b).

    In between, the log of their ratio goes linearly from its value at a to 0.
    """

    def survival(
        self, times: Tensor, among: Among = "population", *, survived: Any = None
    ) -> Tensor:
        accrued = self._accrued(times)
        if survived is not None:
            accrued = (accrued - self._accrued(survived[..., None])).clamp(min=0)
        return accrued.neg().exp()

    def hazard(self, times: Tensor, among: Among = "population") -> Tensor:
        (own, other), (start, end) = self.parts, self.breaks
        left = ((end - times) / (end - start)).nan_to_num(0.0).clamp(0, 1)
        waned = (other.log_hazard(times) + self._log_ratio * left).exp()
        return own.hazard(times).where(times <= start, waned)

    def _accrued(self, times: Tensor) -> Tensor:
        (own, other), (edges, *tables) = self.parts, self._steps
        early, late = times.minimum(edges[0]), times.maximum(edges[0])
        step = torch.bucketize(late, edges, right=True) - 1
        ratio, before, total = (x.gather(-1, step.expand(*x.shape[:-1], -1)) for x in tables)
        return _finite_hazard(own, early) + total + ratio * (_finite_hazard(other, late) - before)

    @cached_property
    def _log_ratio(self) -> Tensor:
        """At a. Where neither part has any hazard left, any ratio will do."""
        start, end = self.breaks
        times = torch.stack([start, start.maximum(_SOON * end)])
        own, other = (part.log_hazard(times) for part in self.parts)
        ratio, soon = (own - other).nan_to_num(0.0).split(1, -1)
        if ((ratio - soon).abs() > _SETTLED).any():
            raise ValueError(
                "waning starts from the hazard ratio at its first time, and in this model that "
                "ratio tends to 0 or to infinity at time 0. Let the waning start later."
            )
        return ratio

    @cached_property
    def _steps(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Where each step starts, its ratio, and the comparator's and the waned hazard by then."""
        shares = self.breaks.new_tensor(range(_WANING_PARTS + 1)) / _WANING_PARTS
        edges = self.breaks[0].lerp(self.breaks[1], shares)
        ratio = (self._log_ratio * (1 - shares - 0.5 / _WANING_PARTS).clamp(min=0)).exp()
        before = _finite_hazard(self.parts[1], edges)
        return edges, ratio, before, pad((before.diff() * ratio[..., :-1]).cumsum(-1), (1, 0))


def _finite_hazard(distribution: CureDistribution, times: Tensor) -> Tensor:
    """The cumulative hazard, up to where survival underflows."""
    return distribution.cumulative_hazard(times).clamp(max=750.0)


def refuse_susceptible(among: Among, asker: str = "history=True") -> None:
    if among != "population":
        raise ValueError(
            f"With {asker}, who is susceptible changes along the way, so among must be "
            f"'population'; got {among!r}."
        )
