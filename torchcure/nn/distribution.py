"""The distribution of an event time that may be infinite."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchcure._settings import check_choice, check_number
from torchcure._torch_internals import pytree
from torchcure.model.baselines import Baseline, Curve, curve_class, curve_of
from torchcure.model.data import as_rows, demand, outcome_rules
from torchcure.model.families import FAMILIES, Family
from torchcure.model.numerics import finite_exp, log_any
from torchcure.nn.log_prob import checked, event_free_at, log_prob
from torchcure.nn.panels import area
from torchcure.nn.record import Record, from_text

Among = Literal["population", "susceptible"]

# Below this predictor the susceptible have one latent cause each, to every digit.
_ONE_CAUSE = -40.0


@dataclass(frozen=True, eq=False)
class CureDistribution:
    """The event times of n subjects, perhaps under a batch of parameter draws.

    Methods that take `times` accept one time, a grid (m,) for all rows, or each row's own
    times (n, m), and return (..., n) or (..., n, m). `survived` is one time or one for each row.
    `among="susceptible"` conditions on not being cured. `len` counts the rows, and an index,
    a slice or a mask picks some, under every draw.

    Attributes:
        log_theta: The incidence predictor, (..., n): log θ, or in the mixture model the
            log-odds of being susceptible. It is 0 in a model with no cure.
        log_risk: The latency predictor z'γ, (..., n).

    Example:
        The examples of the methods go on from this one.

        >>> import torch
        >>> import torchcure as tc
        >>> frozen = tc.CureHead(horizon=10.0).requires_grad_(False)
        >>> distribution = frozen(torch.tensor([-1.0, 1.0]))
        >>> distribution.cure_probability.tolist()
        [0.69, 0.07]
        >>> len(distribution[1:])
        1
    """

    log_theta: Tensor
    log_risk: Tensor
    _curve: Curve = field(repr=False)

    def __len__(self) -> int:
        if not self._rows:
            raise TypeError("A single row has no len().")
        return self._rows[0]

    def __getitem__(self, rows: Any) -> "CureDistribution":
        if (
            isinstance(rows, tuple)
            or rows is None
            or getattr(rows, "ndim", 1) > 1
            or not self._rows
        ):
            raise IndexError("A distribution takes one flat index, of its rows.")
        stratum = self._curve.stratum
        curve = self._curve.of_rows(None if stratum is None else stratum[rows])
        return CureDistribution(self.log_theta[..., rows], self.log_risk[..., rows], curve)

    @property
    def cure_probability(self) -> Tensor:
        """The probability of never having the event, (..., n)."""
        return self.cure_given(None)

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
            >>> time, event = torch.tensor([2.0, 9.0]), torch.tensor([True, False])
            >>> distribution.log_prob(time, event).tolist()
            [-3.57, -1.61]
        """
        columns, rules = outcomes_for(
            self, time, event, entry=entry, upper=upper, background=background
        )
        return checked(log_prob(self._curve, self.log_theta, self.log_risk, **columns), rules)

    def cure_given(self, survived: Any) -> Tensor:
        """The probability of being cured, given no event by `survived`, (..., n).

        Example:
            >>> distribution.cure_given(5.0).tolist()
            [0.80, 0.19]
        """
        start, log_risk, curve, before = self._after(survived)
        left = self._left(curve, log_risk, before)
        if left is None:
            return self._family.log_cure(start).exp().squeeze(-1)
        return self._family.log_survival(start, left).exp().squeeze(-1)

    def survival(self, times: Any, among: Among = "population", *, survived: Any = None) -> Tensor:
        """S_p(t) or S_u(t). With `survived` = s it is S(t) / S(s), and 1 up to s.

        Example:
            >>> distribution.survival([1.0, 5.0]).tolist()
            [[0.97, 0.87], [0.77, 0.34]]
            >>> distribution.survival([[1.0], [5.0]]).tolist()  # each row's own time
            [[0.97], [0.34]]
        """
        return self._log_survival(times, among, survived).exp()

    def cumulative_hazard(
        self, times: Any, among: Among = "population", *, survived: Any = None
    ) -> Tensor:
        """−log `survival`, which stays finite where that underflows.

        Example:
            >>> distribution.cumulative_hazard(5.0).tolist()
            [0.14, 1.07]
        """
        return 0 - self._log_survival(times, among, survived)

    def restricted_mean(self, times: Any, among: Among = "population") -> Tensor:
        """The area under `survival` from 0 to each time.

        Example:
            >>> distribution.restricted_mean(5.0).tolist()
            [4.6, 3.0]
        """
        grid, squeeze = time_grid(self, times)
        demand(grid < math.inf, "times must be finite: the cured stay event-free for ever")
        areas = area(lambda u: self.survival(u, among), self._curve.baseline, grid)
        return (areas.squeeze(-1) if squeeze else areas).to(self.log_theta.dtype)

    def _log_survival(self, times: Any, among: Among, survived: Any) -> Tensor:
        grid, squeeze = self._grid(times, among)
        start, log_risk, curve, before = self._after(survived)
        start, log_risk = self._family.balanced(start, log_risk)
        latent = _latent(curve, grid, log_risk, before)
        log_survival = self._family.log_survival(start, latent)
        if among == "susceptible":
            start, left = start.clamp(min=_ONE_CAUSE), self._left(curve, log_risk, before)
            later = self._log_susceptible(start - latent, None if left is None else left - latent)
            log_survival = log_survival + (later - self._log_susceptible(start, left))
        if survived is not None:
            log_survival = torch.where(grid > self._row_times(survived), log_survival, 0.0)
        return log_survival.squeeze(-1) if squeeze else log_survival

    def log_hazard(self, times: Any, among: Among = "population") -> Tensor:
        """log h_p(t) or log h_u(t). Past the horizon of a zero tail they are −∞ and ∞.

        Example:
            >>> distribution.log_hazard(5.0).tolist()
            [-3.80, -1.80]
        """
        grid, squeeze = self._grid(times, among)
        eta, log_risk, curve, _ = self._after(None)
        latent, left = _latent(curve, grid, log_risk), self._left(curve, log_risk)
        y, log_latent = eta - latent, log_risk + curve.log_hazard(grid)
        if among == "population":
            log_hazard = log_latent + self._family.log_slope(y)
        else:
            y = y.clamp(min=_ONE_CAUSE)
            later = self._log_susceptible(y, None if left is None else left - latent)
            log_hazard = log_latent + (self._family.log_slope(y) - later)
            if curve.baseline.end < math.inf:
                log_hazard = torch.where(curve.baseline.exhausted(grid), math.inf, log_hazard)
        return log_hazard.squeeze(-1) if squeeze else log_hazard

    def hazard(self, times: Any, among: Among = "population") -> Tensor:
        """h_p(t) or h_u(t), per unit of the given time.

        Example:
            >>> distribution.hazard(5.0).tolist()
            [0.022, 0.165]
        """
        return self.log_hazard(times, among).exp()

    def quantile(
        self, probabilities: Any, among: Among = "population", *, survived: Any = None
    ) -> Tensor:
        """The time by which the event has each probability: infinite if cure prevents that.

        With `survived` it inverts that `survival`, and so is never earlier than `survived`.

        Example:
            >>> distribution.quantile(0.5).tolist()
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
        eta, log_risk, curve, before = self._after(survived)
        eta, log_risk = self._family.balanced(eta, log_risk)
        if among == "susceptible":
            eta, left = eta.clamp(min=_ONE_CAUSE), self._left(curve, log_risk, before)
            probability = probability * self._log_susceptible(eta, left).exp()
        share = self._family.share(eta, probability)
        latent = -torch.log1p(-share.clamp(max=1 - torch.finfo(share.dtype).eps))
        time = torch.where(probability > 0, _time_at(curve, latent, log_risk, before), 0.0)
        return time if among == "susceptible" else torch.where(share < 1, time, math.inf)

    def time_to_cure(self, probability: float = 0.95) -> Tensor:
        """The time from which an event-free subject is cured with that probability, (..., n).

        Example:
            >>> distribution.time_to_cure(0.9).tolist()
            [12.50, 32.50]
        """
        probability = check_number("probability", probability, 0, 1)
        baseline = self._curve.baseline
        if baseline.is_defective or baseline.spec.family == "none":
            # That probability is P(cured) / S(t), so this is a quantile.
            failed = (1 - self.cure_probability / probability).relu()
            return self._quantile(failed.unsqueeze(-1), "population").squeeze(-1)
        target = self._family.inverse(self.log_theta.new_full((), -math.log(probability)))
        curve, log_risk = self._curve.proportional(self.log_risk)
        return _time_at(curve, self.log_theta - target, log_risk)

    def sample(self, generator: torch.Generator) -> Tensor:
        """One event time for each row, infinite for the cured, (..., n).

        Example:
            >>> distribution.sample(torch.Generator().manual_seed(0)).shape
            torch.Size([2])
        """
        like = self.log_theta
        uniform = torch.rand(like.shape, generator=generator, dtype=like.dtype, device=like.device)
        return self._quantile(uniform.unsqueeze(-1), "population").squeeze(-1).detach()

    def to(self, device: torch.device | str) -> "CureDistribution":
        """The same distribution on another device.

        Example:
            >>> distribution.to("cpu").log_theta.device.type
            'cpu'
        """
        return pytree.tree_map(lambda leaf: leaf.to(device), self)

    def detach(self) -> "CureDistribution":
        """The same distribution, cut off from autograd and from the head's later training.

        Example:
            >>> distribution.detach().log_theta.requires_grad
            False
        """
        return pytree.tree_map(lambda leaf: leaf.detach().clone(), self)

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

    def _after(self, survived: Any) -> tuple[Tensor, Tensor, Curve, Tensor | None]:
        """The rows that are event-free at `survived`, or all of them, each as (..., n, 1).

        Returns:
            Their incidence predictor y, the log multiplier and the curve of their latent hazard,
            and that curve's cumulative hazard at `survived`.
        """
        curve, log_risk = self._curve.proportional(self.log_risk)
        eta, log_risk, before = self.log_theta.unsqueeze(-1), log_risk.unsqueeze(-1), None
        if survived is not None:
            eta, before = event_free_at(curve, eta, log_risk, self._row_times(survived))
        return eta, log_risk, curve, before

    def _left(self, curve: Curve, log_risk: Tensor, before: Tensor | None = None) -> Tensor | None:
        """All the latent cumulative hazard that is still to come, or None if that is infinite."""
        if not curve.baseline.is_defective:
            return None
        never = log_risk.new_full((*(1,) * len(self._rows), 1), math.inf)
        return _latent(curve, never, log_risk, before)

    def _log_susceptible(self, y: Tensor, left: Tensor | None) -> Tensor:
        """log P(the event is still to come), given the predictor y and `_left`."""
        if left is None:
            return self._family.log_event(y)
        return self._family.log_event(y, log_any(left.clamp(min=torch.finfo(y.dtype).tiny).log()))


def _latent(curve: Curve, grid: Tensor, log_risk: Tensor, before: Tensor | None = None) -> Tensor:
    """Λ(t), counted from where H0 had reached `before`."""
    accrued = curve.cumulative_hazard(grid)
    if before is not None:
        accrued = (accrued - before).clamp(min=0)
    return torch.where(curve.baseline.exhausted(grid), math.inf, finite_exp(log_risk) * accrued)


def _time_at(
    curve: Curve, latent: Tensor, log_risk: Tensor, before: Tensor | None = None
) -> Tensor:
    """The inverse of `_latent`."""
    # Dividing by the risk would square it in the gradient, which can underflow.
    level = latent.clamp(min=0) * finite_exp(-log_risk)
    return curve.time_at(level if before is None else level + before)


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
    kind = curve_class(baseline)
    curve = kind(baseline, **dict(zip(kind.fields, [phi, *tables], strict=False)))
    return CureDistribution(log_theta, log_risk, curve)


def _baseline_from(text: str) -> Baseline:
    baseline = from_text(text).baseline(torch.empty(0, dtype=torch.float32, device="cpu"))
    if json.loads(text)["format"] < 3:
        vars(baseline)["is_stale"] = True
    return baseline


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


def time_grid(distribution: CureDistribution, times: Any) -> tuple[Tensor, bool]:
    """Checked times as (m,) or (n, m), and whether the last axis was added."""
    times = distribution._floating(times)
    grid, squeeze = distribution._grid(times, "population")
    return grid if times.ndim > 1 else grid.flatten(), squeeze


def outcomes_for(
    distribution: CureDistribution, time: Tensor, event: Tensor, **optional: Tensor | None
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """Outcomes as columns of the distribution's rows, and the rules that they must keep."""
    shape, given = distribution._rows, {name: x for name, x in optional.items() if x is not None}
    columns = {
        name: distribution._floating(as_rows(name, values, shape))
        for name, values in {**given, "time": time}.items()
    }
    event = as_rows("event", event, shape).to(distribution.log_theta.device)
    # Torch 2.6 cannot compile `|` on dicts.
    return {**columns, "event": event.bool()}, outcome_rules(event=event, **columns)


def susceptible_share(distribution: CureDistribution, survived: Any = None) -> Tensor:
    """1 less `cure_given`, without the cancellation, (..., n, 1)."""
    y, log_risk, curve, before = distribution._after(survived)
    return distribution._log_susceptible(y, distribution._left(curve, log_risk, before)).exp()


def latent_survival(distribution: CureDistribution, times: Tensor) -> Tensor:
    """One latent cause's survival, e^−Λ(t), on a grid (m,), as (..., n, m)."""
    _, log_risk, curve, _ = distribution._after(None)
    return (-_latent(curve, times[None], log_risk)).exp()


def latent_hazard(distribution: CureDistribution, times: Tensor) -> Tensor:
    """Its hazard, likewise: infinite past the horizon of a zero tail."""
    _, log_risk, curve, _ = distribution._after(None)
    hazard = (log_risk + curve.log_hazard(times[None])).exp()
    is_over = curve.baseline.exhausted(times) & (curve.baseline.end < math.inf)
    return torch.where(is_over, math.inf, hazard)


def curve_behind(distribution: CureDistribution) -> Curve:
    """For the rest of the package. It is no part of the API."""
    return distribution._curve
