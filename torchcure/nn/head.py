"""The cure model as the last layer of a network."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import softshrink

from torchcure._settings import check_choice, check_number
from torchcure.empirical.grids import warn_if_rounded
from torchcure.model.baselines import Baseline, at_least_float32
from torchcure.model.curves import BaselineCurve, curve_of
from torchcure.model.data import CureData, as_rows, demand, is_traced
from torchcure.model.priors import Penalty
from torchcure.model.spec import Spec, check_spec, free_size, step_count
from torchcure.nn.distribution import CureDistribution, curve_behind
from torchcure.nn.late_events import LateEvents
from torchcure.nn.record import Record, from_digits, from_format_1
from torchcure.nn.start import Start, choose_start

# With δ free too, the joint mode has τ = ∞ and a polynomial log hazard whatever the data say.
_TRAINING_DELTA = 0.1
# A thin tail belongs at the mean log risk, which no row knows. Taken at 0, a network sheds it by
# lowering every log risk and raising φ. Taken at each row's own, it shrinks the latency effects.
# So it is taken as near to 0 as lies within this distance of the row's own.
_LEEWAY = 0.5


class CureHead(nn.Module):
    """Holds the baseline coefficients φ, and turns two predictors into a distribution.

    Args:
        horizon: T, the end of the spline's range, in the data's time unit. To train a new head,
            let `from_outcomes` choose it.
        spec: The specification; `Spec()` by default, or whichever a loaded state has.

    Attributes:
        phi: The free baseline coefficients: K of them, or K − 1 with a pinned tail. With steps,
            each one's jump follows.
        initial_log_theta: A starting value for the bias of the layer that gives `log_theta`.

    Example:
        The examples of the methods go on from this one.

        >>> import torch
        >>> import torchcure as tc
        >>> head = tc.CureHead(horizon=10.0)
        >>> head(torch.zeros(3), torch.zeros(3)).survival([1.0, 5.0]).shape
        torch.Size([3, 2])
    """

    record: Tensor  # The digits of a `Record`. All else that the head holds follows from it.
    _digits: Tensor  # as they were when last read
    _baseline: Baseline

    def __init__(
        self,
        horizon: float,
        spec: Spec | None = None,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self._asked, spec = spec, check_spec(spec)
        horizon = horizon.item() if isinstance(horizon, Tensor) else horizon
        horizon = check_number("horizon", horizon, 0)
        if spec.horizon not in (None, horizon):
            raise ValueError(f"horizon is {horizon:g}, but spec.horizon is {spec.horizon:g}.")
        self.phi = nn.Parameter(
            torch.zeros(_size(Record(horizon, spec)), device=device, dtype=dtype)
        )
        self.register_buffer("record", self.phi.new_zeros(0))
        self._write(Record(horizon, spec))
        self._late_events = LateEvents()
        self.initial_log_theta = 0.0

    @classmethod
    def from_outcomes(
        cls,
        time: Tensor,
        event: Tensor,
        spec: Spec | None = None,
        *,
        entry: Tensor | None = None,
        upper: Tensor | None = None,
        weights: Tensor | None = None,
        dtype: torch.dtype | None = None,
    ) -> "CureHead":
        """A head on `time`'s device, with the horizon and starting values of training outcomes.

        The outcomes are as in `CureData`, and `dtype` is that of φ.

        Example:
            >>> data = tc.simulation.simulate(300, seed=0)
            >>> tc.CureHead.from_outcomes(data["time"], data["event"]).horizon
            21.86
        """
        # The start is found in float64, which some devices lack.
        given = {"time": time, "event": event, "entry": entry, "upper": upper, "weights": weights}
        data = CureData(**{k: x.cpu() if isinstance(x, Tensor) else x for k, x in given.items()})
        start = choose_start(data, check_spec(spec))
        if upper is None and check_spec(spec).bins is None:
            warn_if_rounded(data)
        device = time.device if isinstance(time, Tensor) else "cpu"
        head = cls(start.horizon, spec, device=device, dtype=dtype)
        begin_at(head, start, data)
        return head

    @property
    def horizon(self) -> float:
        self._follow()
        return self._record.horizon

    @property
    def spec(self) -> Spec:
        self._follow()
        return self._record.spec

    @spec.setter
    def spec(self, spec: Spec) -> None:
        self._follow()
        self._asked = spec
        self._write(replace(self._record, spec=spec))

    @property
    def baseline(self) -> Baseline:
        self._follow()
        return self._baseline.like(self.phi)

    def forward(self, log_theta: Tensor, log_risk: Tensor | None = None) -> CureDistribution:
        """The distribution of n subjects' event times, computed in at least float32.

        Args:
            log_theta: The incidence predictor, (n,) or (n, 1). Higher means less cure.
            log_risk: The latency predictor, likewise; 0 if left out. Higher means earlier. A
                forecast tail takes none.

        Example:
            >>> head(torch.tensor([-1.0, 1.0])).cure_probability.tolist()
            [0.69, 0.07]
        """
        log_theta = as_rows("log_theta", log_theta)
        if log_risk is None:
            log_risk = torch.zeros_like(log_theta)
        elif self.baseline.tail.is_population:
            demand(
                log_risk == 0, f'tail="{self.spec.tail}" has no latency part, so log_risk must be 0'
            )
        log_risk = as_rows("log_risk", log_risk, log_theta.shape)
        dtypes = (log_theta.dtype, log_risk.dtype, self.phi.dtype)
        dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        curve = curve_at(self, self.phi.to(dtype))
        return CureDistribution(log_theta.to(dtype), log_risk.to(dtype), curve)

    def penalty(self, tau: Tensor | float | None = None) -> Tensor:
        """The roughness term −log p(φ), up to a constant. It counts once for a whole data set.

        At a fixed τ it is τ‖Dφ‖²/2, plus the weak prior on what D leaves free. By default τ is
        integrated out at δ = 0.1, which gives (ν + rank)/2 · log(1 + ‖Dφ‖²/(νδ)): a weight that
        eases by itself where the data call for a rough hazard.

        Example:
            >>> head.penalty(tau=10.0).shape
            torch.Size([])
        """
        baseline = self.baseline
        prior = baseline.prior
        roughness, level = (penalty.roughness(self.phi) for penalty in prior)
        if len(jumps := self.phi[prior.level.span.stop :]):
            own = Penalty(slice(None), torch.zeros_like(jumps, dtype=level.dtype))
            level = level + _integrated(own, own.roughness(jumps))
        if tau is None:
            return (level + _integrated(prior.smoothness, roughness)) / 2
        if not isinstance(tau, Tensor):
            check_number("tau", tau, 0)
        return (tau * roughness + level) / 2

    def loss(
        self,
        distribution: CureDistribution,
        time: Tensor,
        event: Tensor,
        *,
        dataset_size: float,
        reduction: Literal["mean", "sum", "none"] = "mean",
        tau: Tensor | float | None = None,
        entry: Tensor | None = None,
        upper: Tensor | None = None,
        weights: Tensor | None = None,
        background: Tensor | None = None,
    ) -> Tensor:
        """A batch's loss. Each row costs −weight · log_prob + penalty / dataset_size.

        Over one epoch the rows' costs add up to the negative penalized log-likelihood, for any
        batch size. With a thin tail each event also costs −weight · log F(T), at its log risk
        moved up to 0.5 towards 0.

        Args:
            distribution: This head's output for the batch.
            dataset_size: The number of training rows, over all batches and ranks.
            reduction: The "mean" or the "sum" of the rows' costs, or "none" for each row's.
            tau: A fixed weight for the roughness, as in `penalty`.
            time, event, entry, upper, weights, background: As in `CureData`.

        Example:
            >>> log_theta = torch.zeros(2, requires_grad=True)
            >>> time, event = torch.tensor([2.0, 9.0]), torch.tensor([True, False])
            >>> head.loss(head(log_theta), time, event, dataset_size=100).backward()
            >>> log_theta.grad.sign()  # a step lowers the first row's cure, and raises the second's
            tensor([-1.,  1.])
        """
        if not isinstance(distribution, CureDistribution):
            raise TypeError(
                "distribution must be the head's output, head(log_theta, log_risk); "
                f"got {type(distribution).__name__}."
            )
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        check_number("dataset_size", dataset_size, 0)
        if (baseline := self._baseline).tail.is_population:
            given = CureData(time, event, entry=entry, upper=upper)
            seen = baseline.tail.seen(given, baseline.horizon)
            time, event, entry, upper = seen.time, seen.event, seen.entry, seen.upper
        rows = distribution.log_prob(time, event, entry=entry, upper=upper, background=background)
        events = as_rows("event", event, rows.shape).to(rows.dtype)
        if weights is not None:
            weights = as_rows("weights", weights, rows.shape)
            demand(weights.isfinite() & (weights >= 0), "weights must be finite and not negative")
            rows, events = rows * weights.to(rows.dtype), events * weights.to(rows.dtype)
        penalty, record = self.penalty(tau), self._record
        if (share := baseline.tail.weight(events, 1 / dataset_size)) is not None:
            log_risk = softshrink(distribution.log_risk, _LEEWAY)
            rows = rows + share * curve_behind(distribution).log_spent(log_risk)
        rows = penalty / dataset_size - rows
        if rows.requires_grad and not is_traced() and not self._late_events.has_warned:
            is_late = time.reshape(rows.shape) > max(record.horizon, record.last_event or 0)
            self._late_events.count(events, is_late, dataset_size, record.horizon)
        if reduction == "none":
            return rows
        return rows.mean() if reduction == "mean" else rows.sum()

    def extra_repr(self) -> str:
        with suppress(ValueError):
            self._follow()
        spec = self._record.spec
        return f"horizon={self._record.horizon:g}, knots={spec.knots}, tail={spec.tail!r}"

    def train(self, mode: bool = True) -> Self:
        # Traced code cannot read the record, and loaders call this between writing and tracing.
        with suppress(ValueError):
            self._follow()
        return super().train(mode)

    def _follow(self) -> bool:
        """Catch up with the buffer, which loaders write unannounced. False if it cannot be read."""
        if is_traced():
            return False
        digits, seen = self.record, self._digits
        try:
            if digits.device != seen.device or not digits.equal(seen):
                self._take(self._accepted(from_digits(digits), self.phi), digits)
        except RuntimeError:  # Under vmap, and on fake or meta tensors, there is no value to read.
            return False
        if (baseline := self._baseline.like(self.phi)) is not self._baseline:
            self._baseline = baseline
        return True

    @torch.inference_mode(False)
    def _take(self, record: Record, digits: Tensor) -> None:
        if record != getattr(self, "_record", None):
            self._baseline = record.baseline(self.phi)
        self._record, self._digits = record, digits.detach().clone()

    def _write(self, record: Record) -> None:
        digits = record.digits()
        self._take(record, digits)
        if self.record.shape == digits.shape and not self.record.is_inference():
            self.record.copy_(digits)  # A moving average may hold this very tensor.
        else:
            self.record = digits.to(self.record)

    def _accepted(self, record: Record, phi: Tensor | None) -> Record:
        asked, spec = self._asked or record.spec, record.spec
        if (spec.tail, asked.tail, asked.tail_weight) == ("zero", "thin", None):
            asked = replace(asked, tail="zero")  # What a Spec with no tail named once meant.
        differences = [
            f"{name}={value!r}"
            for name, value in asdict(spec).items()
            if name != "horizon" and value != getattr(asked, name)
        ]
        if differences:
            raise ValueError(
                f"This state_dict was saved with {', '.join(differences)}. "
                "Build the module with the same Spec, or with none, before loading it."
            )
        if isinstance(phi, Tensor) and phi.shape[-1:] != (_size(record),):
            raise ValueError(
                f"The saved Spec has {_size(record)} free baseline coefficients, but phi has "
                f"shape {tuple(phi.shape)}."
            )
        return record

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        key, old_key, phi = f"{prefix}record", f"{prefix}_extra_state", state.get(f"{prefix}phi")
        record = None
        if old_key in state:
            record = from_format_1(state.pop(old_key))
        elif key in state and not getattr(state[key], "is_meta", False):
            record = from_digits(state[key])
        if record is not None:
            self._write(self._accepted(record, phi))
            state[key] = record.digits().to(phi if isinstance(phi, Tensor) else self.phi)
            _resize(self.phi, _size(record))
        super()._load_from_state_dict(state, prefix, *args)
        self._follow()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        try:
            self._follow()
        except ValueError:  # A blank record may be about to be loaded. Using it still raises.
            return super()._apply(fn, recurse)
        super()._apply(fn, recurse)
        self._write(self._record)  # `to_empty` leaves it blank.
        self._baseline = self._baseline.like(self.phi)
        self._follow()
        return self


def _integrated(penalty: Penalty, roughness: Tensor) -> Tensor:
    """Twice −log p, with τ integrated out at a fixed δ."""
    nu = penalty.law[0]
    return (nu + penalty.rank) * torch.log1p(roughness / (nu * _TRAINING_DELTA))


def _size(record: Record) -> int:
    return free_size(record.spec) + step_count(record.spec, record.cuts)


def _resize(parameter: nn.Parameter, size: int) -> None:
    """It stays the same object, which an optimizer may already hold."""
    if len(parameter) == size:
        return
    zeros, parameter.grad = parameter.new_zeros(size), None
    # Only a change of dtype makes autograd forget the shape that an earlier graph recorded.
    parameter.data = zeros.float() if zeros.dtype == torch.float16 else zeros.half()
    parameter.data = zeros


def curve_at(head: CureHead, free: Tensor, noise: Tensor | None = None) -> BaselineCurve:
    """The head's baseline at free coefficients (..., K), computed in at least float32."""
    free = free.to(at_least_float32(free.dtype))
    if not head._follow():
        # Traced code cannot raise on a value, so there a record that has not been read gives NaN.
        is_read = head.record.round() == head._digits.to(head.record).round()
        free = torch.where(is_read.all(), free, torch.nan)
    baseline = head._baseline.like(head.phi)
    return curve_of(baseline, baseline.constrain(free), noise)


def begin_at(head: CureHead, start: Start, data: CureData | None = None) -> None:
    """Set a new head's cuts and starting values. `data` are the outcomes that gave them."""
    cuts = None if start.cuts is None else tuple(start.cuts)
    has_chosen = data is not None and head.spec.horizon is None
    last_event = float(data.time[data.event].max()) if data is not None and has_chosen else None
    head._write(Record(start.horizon, head.spec, cuts, last_event, start.clock))
    _resize(head.phi, head.baseline.free_size)
    with torch.no_grad():
        head.phi[: free_size(head.spec)] = start.log_hazard
    head.initial_log_theta = start.log_theta
    if data is not None and head.baseline.tail.is_population:
        zero = head.phi.new_zeros(1)
        head.initial_log_theta = curve_at(head, head.phi).predictors(zero, zero)[0].item()
