"""The distribution of an event time that may be infinite."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchcure._settings import check_choice, check_number
from torchcure.model.baselines import KINDS, Baseline, Monotone
from torchcure.model.curves import LARGEST, BaselineCurve, curve_from, curve_of
from torchcure.model.data import as_rows, demand, outcome_rules
from torchcure.model.families import FAMILIES, Family, finite_exp, log_any
from torchcure.nn.record import Record, from_text

Among = Literal["population", "susceptible"]

# exp of this is 0 in any dtype, and unlike −∞ it can be subtracted from itself.
_CERTAIN_CURE = -800.0
# Below this predictor the susceptible have one latent cause each, to every digit.
_ONE_CAUSE = -40.0


@dataclass(frozen=True, eq=False)
class CureDistribution:
    """The event times of n subjects, perhaps under a batch of parameter draws.

    Methods that take `times` accept one time, a grid (m,) for all rows, or each row's own
    times (n, m), and return (..., n) or (..., n, m). `survived` is one time or one for each row.
    `among="susceptible"` conditions on not being cured.

    Attributes:
        log_theta: The incidence predictor, (..., n): log θ, or in the mixture model the
            log-odds of being susceptible.
        log_risk: The latency predictor z'γ, (..., n).

    Example:
        The examples of the methods go on from this one.

        >>> import torch
        >>> import torchcure as tc
        >>> frozen = tc.CureHead(horizon=10.0).requires_grad_(False)
        >>> law = frozen(torch.tensor([-1.0, 1.0]))
        >>> law.cure_probability.tolist()
        [0.69, 0.07]
    """

    log_theta: Tensor
    log_risk: Tensor
    _curve: BaselineCurve = field(repr=False)

    @property
    def cure_probability(self) -> Tensor:
        """The probability of never having the event, (..., n)."""
        return torch.exp(-self._family.exponent(self.log_theta))

    def log_prob(
        self,
        time: Tensor,
        event: Tensor,
        *,
        entry: Tensor | None = None,
        upper: Tensor | None = None,
        background: Tensor | None = None,
    ) -> Tensor:
        """Each row's log-likelihood, event · log h_p + log S_p, as (..., n).

        `entry`, `upper` and `background` are as in `CureData`. An event past the horizon of a
        zero tail has the probability S_p(T) − e^−θ of all that is left.

        Example:
            >>> law.log_prob(torch.tensor([2.0, 9.0]), torch.tensor([True, False])).tolist()
            [-3.57, -1.61]
        """
        given = {"entry": entry, "upper": upper, "background": background}
        present = {name: values for name, values in given.items() if values is not None}
        columns = {
            name: self._floating(as_rows(name, values, self._rows))
            for name, values in {**present, "time": time}.items()
        }
        event = as_rows("event", event, self._rows).to(self.log_theta.device)
        rules = outcome_rules(event=event, **columns)
        unchecked = [valid for message, valid in rules.items() if not demand(valid, message)]
        rows = self._log_prob(event=event.bool(), **columns)
        # Compiled code cannot raise on a value, so there a bad row scores NaN.
        return torch.where(torch.stack(unchecked).all(0), rows, math.nan) if unchecked else rows

    def _log_prob(
        self,
        time: Tensor,
        event: Tensor,
        entry: Tensor | None = None,
        upper: Tensor | None = None,
        background: Tensor | None = None,
    ) -> Tensor:
        family, curve, exhausted = self._family, self._curve, self._curve.baseline.exhausted
        start, cumulative = self.log_theta, curve.cumulative_hazard(time)
        accrued = cumulative
        if entry is not None:
            start, before = self._given(start, self.log_risk, entry)
            accrued = (cumulative - before).clamp(min=0)
        capped, log_risk = family.balanced(start, self.log_risk)
        latent = finite_exp(log_risk) * accrued
        y = start - latent
        # Times are finite, so only a tail with an end has rows that come too late for every cause.
        late, has_end = exhausted(time), curve.baseline.end < math.inf

        log_hazard = family.log_slope(y) + self.log_risk + curve.log_hazard(time)
        log_event, cured = log_hazard, late
        if has_end:
            log_event, cured = torch.where(late, family.log_event(y), log_hazard), late & ~event
        if background is not None:
            exposed = background > 0
            log_background = torch.where(exposed, background, 1.0).log().to(y.dtype)
            total = torch.where(late, log_background, torch.logaddexp(log_hazard, log_background))
            log_event = torch.where(exposed, total, log_event)
            cured = cured | (late & exposed)
        if upper is not None:
            upper = torch.where(event, upper, time)
            gain = curve.cumulative_hazard(upper) - cumulative
            log_gain = self.log_risk + gain.clamp(min=torch.finfo(gain.dtype).tiny).log()
            log_share = torch.where(exhausted(upper), 0.0, log_any(log_gain))
            log_within = family.log_event(y, log_share)
            if background is not None:
                # 1 − (1 − p) e^−c, for the background's cumulative hazard c over the interval.
                expected = (background * (upper - time)).to(y.dtype)
                log_other = log_any(torch.where(expected > 0, expected, 1.0).log())
                either = torch.where(late, log_other, log_other.logaddexp(log_within - expected))
                log_within = torch.where(exposed, either, log_within)
            log_event = torch.where(upper > time, log_within, log_event)

        if has_end:
            latent = torch.where(cured, math.inf, latent)
        return family.log_survival(capped, latent) + torch.where(event, log_event, 0.0)

    def cure_given(self, survived: Any) -> Tensor:
        """The probability of being cured, given no event by `survived`, (..., n).

        Example:
            >>> law.cure_given(5.0).tolist()
            [0.80, 0.19]
        """
        start, _ = self._after(survived)
        return torch.exp(-self._family.exponent(start)).squeeze(-1)

    def survival(self, times: Any, among: Among = "population", *, survived: Any = None) -> Tensor:
        """S_p(t) or S_u(t). With `survived` = s it is S(t) / S(s), and 1 up to s.

        Example:
            >>> law.survival([1.0, 5.0]).tolist()
            [[0.97, 0.87], [0.77, 0.34]]
            >>> law.survival([[1.0], [5.0]]).tolist()  # each row's own time
            [[0.97], [0.34]]
        """
        grid, squeeze = self._grid(times, among)
        start, before = self._after(survived)
        start, log_risk = self._family.balanced(start, self.log_risk.unsqueeze(-1))
        latent = self._latent(grid, log_risk, before)
        log_survival = self._family.log_survival(start, latent)
        if among == "susceptible":
            start = start.clamp(min=_ONE_CAUSE)
            log_event = self._family.log_event
            log_survival = log_survival + (log_event(start - latent) - log_event(start))
        if survived is not None:
            log_survival = torch.where(grid > self._row_times(survived), log_survival, 0.0)
        return log_survival.exp().squeeze(-1) if squeeze else log_survival.exp()

    def log_hazard(self, times: Any, among: Among = "population") -> Tensor:
        """log h_p(t) or log h_u(t). Past the horizon of a zero tail they are −∞ and ∞.

        Example:
            >>> law.log_hazard(5.0).tolist()
            [-3.80, -1.80]
        """
        grid, squeeze = self._grid(times, among)
        log_risk = self.log_risk.unsqueeze(-1)
        y = self.log_theta.unsqueeze(-1) - self._latent(grid, log_risk)
        log_latent = log_risk + self._curve.log_hazard(grid)
        if among == "population":
            log_hazard = log_latent + self._family.log_slope(y)
        else:
            log_hazard = log_latent + self._family.log_susceptible_slope(y)
            if self._curve.baseline.end < math.inf:
                log_hazard = torch.where(self._curve.baseline.exhausted(grid), math.inf, log_hazard)
        return log_hazard.squeeze(-1) if squeeze else log_hazard

    def hazard(self, times: Any, among: Among = "population") -> Tensor:
        """h_p(t) or h_u(t), per unit of the given time.

        Example:
            >>> law.hazard(5.0).tolist()
            [0.022, 0.165]
        """
        return self.log_hazard(times, among).exp()

    def quantile(
        self, probabilities: Any, among: Among = "population", *, survived: Any = None
    ) -> Tensor:
        """The time by which the event has each probability: infinite if cure prevents that.

        With `survived` it inverts that `survival`, and so is never earlier than `survived`.

        Example:
            >>> law.quantile(0.5).tolist()
            [inf, 2.94]
        """
        grid, squeeze = self._grid(probabilities, among, "probabilities")
        demand(grid <= 1, "probabilities must lie between 0 and 1")
        time = self._quantile(grid.to(self.log_theta.dtype), among, survived)
        if among == "susceptible":
            time = torch.where(grid == 1, self._curve.baseline.end, time)
        if survived is not None:
            time = time.maximum(self._row_times(survived).to(time.dtype))
        return time.squeeze(-1) if squeeze else time

    def _quantile(self, probability: Tensor, among: Among, survived: Any = None) -> Tensor:
        eta, before = self._after(survived)
        eta, log_risk = self._family.balanced(eta, self.log_risk[..., None])
        if among == "susceptible":
            eta = eta.clamp(min=_ONE_CAUSE)
            probability = probability * self._family.log_event(eta).exp()
        share = self._family.share(eta, probability)
        latent = -torch.log1p(-share.clamp(max=1 - torch.finfo(share.dtype).eps))
        time = torch.where(probability > 0, self._time_at(latent, log_risk, before), 0.0)
        return time if among == "susceptible" else torch.where(share < 1, time, math.inf)

    def time_to_cure(self, probability: float = 0.95) -> Tensor:
        """The time from which an event-free subject is cured with that probability, (..., n).

        Example:
            >>> law.time_to_cure(0.9).tolist()
            [12.50, 32.50]
        """
        exponent = -math.log(check_number("probability", probability, 0, 1))
        target = self._family.inverse(self.log_theta.new_full((), exponent))
        return self._time_at(self.log_theta - target, self.log_risk)

    def sample(self, generator: torch.Generator) -> Tensor:
        """One event time for each row, infinite for the cured, (..., n).

        Example:
            >>> law.sample(torch.Generator().manual_seed(0)).shape
            torch.Size([2])
        """
        like = self.log_theta
        uniform = torch.rand(like.shape, generator=generator, dtype=like.dtype, device=like.device)
        return self._quantile(uniform.unsqueeze(-1), "population").squeeze(-1).detach()

    def to(self, device: torch.device | str) -> "CureDistribution":
        """The same distribution on another device.

        Example:
            >>> law.to("cpu").log_theta.device.type
            'cpu'
        """
        leaves, baseline = _flatten(self)
        return _unflatten([leaf.to(device) for leaf in leaves], baseline)

    @classmethod
    def __torch_function__(
        cls, function: Callable, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        """`torch.cat` joins the rows of batches that one head predicted."""
        if function is not torch.cat or any([*args[1:], *(kwargs or {}).values()]):
            return NotImplemented
        curve = args[0][0]._curve
        for other in (batch._curve for batch in args[0]):
            if other.baseline != curve.baseline or not other.phi.equal(curve.phi):
                raise ValueError("Only distributions with the same baseline can be joined.")
        log_theta, log_risk = zip(*((x.log_theta, x.log_risk) for x in args[0]), strict=True)
        if curve.stratum is not None:
            curve = curve.of_rows(torch.cat([batch._curve.stratum for batch in args[0]]))
        return cls(torch.cat(log_theta, -1), torch.cat(log_risk, -1), curve)

    @property
    def _family(self) -> Family:
        return FAMILIES[self._curve.baseline.spec.family]

    @property
    def _rows(self) -> tuple[int, ...]:
        """(n,), or () for the single row that vmap passes."""
        return tuple(self.log_theta.shape[self._curve.phi.ndim - 1 :])

    def _floating(self, values: Any) -> Tensor:
        """Tensors keep their own precision, which decides whether they lie past the horizon."""
        like = self.log_theta
        if not isinstance(values, Tensor):
            return torch.tensor(
                np.asarray(values, dtype=float), dtype=like.dtype, device=like.device
            )
        is_precise = values.dtype in (torch.float32, torch.float64)
        return values.to(like.device, values.dtype if is_precise else like.dtype)

    def _grid(self, times: Any, among: Among, name: str = "times") -> tuple[Tensor, bool]:
        """Times as (1 or n, m), and whether the last axis was added."""
        check_choice("among", among, ("population", "susceptible"))
        grid = self._floating(times)
        demand(grid >= 0, f"{name} must not be negative or missing")
        if grid.ndim <= 1:
            return grid.reshape((*(1,) * len(self._rows), -1)), grid.ndim == 0
        if grid.ndim > 2 or grid.shape[:1] != self._rows:
            raise ValueError(
                f"{name} must have shape (), (m,) or (n, m) for n = {math.prod(self._rows)} rows; "
                f"got {tuple(grid.shape)}."
            )
        return grid, False

    def _row_times(self, survived: Any) -> Tensor:
        """One time for all rows or for each, as (1 or n, 1)."""
        time = self._floating(survived)
        if time.ndim > 0:
            time = as_rows("survived", time, self._rows).unsqueeze(-1)
        return self._grid(time, "population", "survived")[0]

    def _after(self, survived: Any) -> tuple[Tensor, Tensor | None]:
        """`_given` for one time or each row's, as (..., n, 1), or for none."""
        eta = self.log_theta.unsqueeze(-1)
        if survived is None:
            return eta, None
        return self._given(eta, self.log_risk.unsqueeze(-1), self._row_times(survived))

    def _given(self, eta: Tensor, log_risk: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
        """The predictor y of those who are event-free at a time, and H0 up to then."""
        before = self._curve.cumulative_hazard(time)
        y = (eta - finite_exp(log_risk) * before).clamp(min=-LARGEST)
        return torch.where(self._curve.baseline.exhausted(time), _CERTAIN_CURE, y), before

    def _latent(self, grid: Tensor, log_risk: Tensor, before: Tensor | None = None) -> Tensor:
        """Λ(t), counted from where H0 had reached `before`."""
        accrued = self._curve.cumulative_hazard(grid)
        if before is not None:
            accrued = (accrued - before).clamp(min=0)
        latent = finite_exp(log_risk) * accrued
        return torch.where(self._curve.baseline.exhausted(grid), math.inf, latent)

    def _time_at(self, latent: Tensor, log_risk: Tensor, before: Tensor | None = None) -> Tensor:
        # Dividing by the risk would square it in the gradient, which can underflow.
        level = latent.clamp(min=0) * finite_exp(-log_risk)
        return self._curve.time_at(level if before is None else level + before)


def _flatten(distribution: CureDistribution) -> tuple[list[Tensor], Baseline]:
    curve = distribution._curve
    return [distribution.log_theta, distribution.log_risk, *curve.tensors.values()], curve.baseline


def _flatten_with_keys(distribution: CureDistribution) -> tuple[list[Any], Baseline]:
    leaves, baseline = _flatten(distribution)
    names = ("log_theta", "log_risk", *(f"_curve.{name}" for name in distribution._curve.tensors))
    return list(zip(map(pytree.GetAttrKey, names), leaves, strict=True)), baseline


def _unflatten(leaves: Any, baseline: Baseline) -> CureDistribution:
    log_theta, log_risk, phi, *tables = leaves
    # A program that was exported before format 3 returns increments of another kind.
    is_stale = hasattr(baseline, "is_stale")
    if isinstance(phi, Tensor):  # Tools put other things in a tree's leaves too.
        baseline = baseline.like(phi)
        if is_stale:
            return CureDistribution(log_theta, log_risk, curve_of(baseline, phi))
    names = ["increments", "totals", *["power"] * baseline.tail.is_population, "stratum"]
    curve = curve_from(baseline, phi=phi, **dict(zip(names, tables, strict=False)))
    return CureDistribution(log_theta, log_risk, curve)


def _baseline_from(text: str) -> Baseline:
    baseline = from_text(text).baseline(torch.empty(0, dtype=torch.float32, device="cpu"))
    if json.loads(text)["format"] < 3:
        vars(baseline)["is_stale"] = True
    return baseline


if hasattr(pytree, "register_constant"):  # Strict export needs it, from torch 2.7 on.
    for _kind in (*KINDS.values(), Monotone):
        pytree.register_constant(_kind)
pytree.register_pytree_node(
    CureDistribution,
    _flatten,
    _unflatten,
    flatten_with_keys_fn=_flatten_with_keys,
    serialized_type_name="torchcure.CureDistribution",
    to_dumpable_context=lambda base: Record(
        base.horizon, base.spec, base.cuts, None, base.clock
    ).text(),
    from_dumpable_context=_baseline_from,
)


def susceptible_share(distribution: CureDistribution, survived: Any = None) -> Tensor:
    """1 less `cure_given`, without the cancellation, (..., n, 1)."""
    return distribution._family.log_event(distribution._after(survived)[0]).exp()


def latent_survival(distribution: CureDistribution, times: Tensor) -> Tensor:
    """One latent cause's survival, e^−Λ(t), on a grid (m,), as (..., n, m)."""
    return (-distribution._latent(times[None], distribution.log_risk[..., None])).exp()


def latent_hazard(distribution: CureDistribution, times: Tensor) -> Tensor:
    """Its hazard, likewise: infinite past the horizon of a zero tail."""
    curve = distribution._curve
    hazard = (distribution.log_risk[..., None] + curve.log_hazard(times[None])).exp()
    is_over = curve.baseline.exhausted(times) & (curve.baseline.end < math.inf)
    return torch.where(is_over, math.inf, hazard)


def curve_behind(distribution: CureDistribution) -> BaselineCurve:
    """For the rest of the package. It is no part of the API."""
    return distribution._curve
