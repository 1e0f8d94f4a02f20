"""A module that keeps φ with the record that gives it a meaning, whatever loaders do to it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchcure._settings import check_number
from torchcure._torch_internals import value_of, write_count
from torchcure.model.baselines import Baseline, Curve, curve_of
from torchcure.model.data import CureData, is_traced
from torchcure.model.numerics import at_least_float32
from torchcure.model.spec import Spec, check_spec, free_size, is_parametric, step_count
from torchcure.nn.record import Record, from_digits, from_format_1
from torchcure.nn.start import Start
from torchcure.nn.training import LateEvents


class RecordedBaseline(nn.Module):
    """All of a `CureHead` that a checkpoint concerns."""

    record: Tensor  # The digits of a `Record`. All else that the head holds follows from it.
    _digits: Tensor  # as they were when last read
    _baseline: Baseline
    initial_log_theta: float
    _stamp: tuple[Tensor, int] | None = None  # the buffer then, and its count of writes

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

    @property
    def horizon(self) -> float:
        """T, the end of the baseline's range, in the data's time unit."""
        self._follow()
        return self._record.horizon

    @property
    def spec(self) -> Spec:
        """The model's specification. Loading a checkpoint can change it."""
        self._follow(may_stall=False)
        return self._record.spec

    @spec.setter
    def spec(self, spec: Spec) -> None:
        self._follow()
        self._asked = spec
        self._write(replace(self._record, spec=spec))

    @property
    def baseline(self) -> Baseline:
        self._follow(may_stall=False)
        return self._baseline.like(self.phi)

    def extra_repr(self) -> str:
        with suppress(ValueError):
            self._follow()
        spec = self._record.spec
        shape = f"{spec.baseline!r}" if is_parametric(spec) else f"knots={spec.knots}"
        return f"horizon={self._record.horizon:g}, {shape}, tail={spec.tail!r}"

    def train(self, mode: bool = True) -> Self:
        # Traced code cannot read the record, and loaders call this between writing and tracing.
        with suppress(ValueError):
            self._follow()
        self._late_events.report(self._record.horizon)
        return super().train(mode)

    def _follow(self, may_stall: bool = True) -> bool:
        """Catch up with the buffer, which loaders write unannounced. False if it was not read.

        A training step may not stall an accelerator, unless torch has counted a write.
        """
        if is_traced():
            return False
        digits, seen = self.record, self._digits
        if not (digits.is_cpu or digits.is_inference()):
            last, self._stamp = self._stamp, (digits, write_count(digits))
            if not may_stall and last and last[0] is digits and last[1] == write_count(digits):
                return False
        is_comparable = (digits.device, digits.shape) == (seen.device, seen.shape)
        is_same = value_of((digits == seen).all() if is_comparable else digits[:0].any())
        if is_same is None:
            return False
        if not is_same:
            self._take(self._accepted(from_digits(digits), self.phi), digits)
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
        # On the buffer's device, or `_follow` would take them for a change.
        self._take(record, digits if self.record.is_meta else digits.to(self.record.device))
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


def curve_at(head: RecordedBaseline, free: Tensor, noise: Tensor | None = None) -> Curve:
    """The head's baseline at free coefficients (..., K), computed in at least float32."""
    free = free.to(at_least_float32(free.dtype))
    if not head._follow(may_stall=not free.requires_grad):
        # A record that has changed, and could not be read, gives NaN.
        is_read = head.record.round() == head._digits.to(head.record).round()
        free = torch.where(is_read.all(), free, torch.nan)
    baseline = head._baseline.like(head.phi)
    return curve_of(baseline, baseline.constrain(free), noise)


def record_of(head: RecordedBaseline) -> tuple[Record, Baseline, LateEvents]:
    """What a loss needs. The head's `forward` has just followed the buffer, so this does not."""
    return head._record, head._baseline.like(head.phi), head._late_events


def begin_at(head: RecordedBaseline, start: Start, data: CureData | None = None) -> None:
    """Set a new head's cuts and starting values. `data` are the outcomes that gave them."""
    cuts = None if start.cuts is None else tuple(start.cuts)
    has_chosen = data is not None and head.spec.horizon is None
    last_event = float(data.time[data.event].max()) if data is not None and has_chosen else None
    head._write(Record(start.horizon, head.spec, cuts, last_event, start.clock))
    _resize(head.phi, head.baseline.free_size)
    with torch.no_grad():
        head.phi.copy_(head.phi.new_tensor(head.baseline.initial(start.log_hazard)))
    head.initial_log_theta = start.log_theta
