"""What the rest of the package may ask of a baseline, and of its curve at given coefficients."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding

from torchcure._torch_internals import is_traced, pytree
from torchcure.model.baselines.quadrature import Clock, Shares
from torchcure.model.numerics import at_least_float32, log_any
from torchcure.model.priors import BaselinePrior
from torchcure.model.spec import BASELINES, Spec, free_size, step_count, tail_of


class Baseline(ABC):
    """A family of hazards h0(t; φ), with a prior for φ.

    It holds only constants, which follow from its arguments, so no checkpoint holds them. A
    subclass that is declared with `name=` can be named in a `Spec`.

    Args:
        horizon: T, in the data's time unit.
        like: A tensor with the constants' device and dtype.
        cuts: Where a hazard that is constant in pieces jumps, as shares of the way to T.
        clock: Where the data have moved the knots to, if they have.
    """

    curve_class: ClassVar[type["Curve"]]
    # The parameters that a summary reports. A spline's coefficients have no names.
    names: ClassVar[tuple[str, ...]] = ()
    # Whether the hazard jumps at the knots, and whether `constrain` changes anything.
    jumps = is_constrained = False
    # Whether H0(∞) can be finite, so that a latent cause may never fire.
    is_defective = False
    # Whether the hazard at time 0 is finite and above 0, whatever φ is.
    allows_events_at_zero = True
    # The rough cost of a row's gradient, beside a spline's. It decides how many chains are run.
    row_cost = 1

    knots: Tensor  # as shares of T: the hazard is smooth between them
    walk: Tensor  # from a stratum's own coefficients to what they add to the free ones

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            BASELINES[name] = cls
        if hasattr(pytree, "register_constant"):  # Strict export needs it, from torch 2.7 on.
            pytree.register_constant(cls)

    def __init__(
        self,
        horizon: float,
        spec: Spec,
        like: Tensor,
        cuts: Sequence[float] | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.horizon, self.spec, self.tail = horizon, spec, tail_of(spec)
        self.cuts, self.clock = None if cuts is None else tuple(cuts), clock
        self.axis = clock or Clock(slope=float(spec.spacing == "linear"))
        self.start, self.span = self.axis.start, horizon - self.axis.start
        self.end = self.tail.end(horizon, self.start)
        self.unit = horizon if spec.time_scale == "horizon" else 1.0
        self.free_size = free_size(spec) + step_count(spec, cuts)
        knots = self.default_knots() if cuts is None else np.array(cuts)
        # The times at which the hazard may jump.
        self.breaks = self.time_of(knots if self.jumps else knots[[0, -1]])
        exact = self.constants(knots) | {"knots": self.time_of(knots) / horizon}
        self._exact = {name: torch.from_numpy(values.copy()) for name, values in exact.items()}
        self._exact_prior = self.prior_for(spec)
        self.round_like(like)

    @classmethod
    @abstractmethod
    def size(cls, spec: Spec) -> int:
        """K, the number of coefficients."""

    @classmethod
    @abstractmethod
    def prior_for(cls, spec: Spec) -> BaselinePrior:
        """The prior of the free coefficients, in float64 on the CPU."""

    @abstractmethod
    def constants(self, knots: np.ndarray) -> dict[str, np.ndarray]:
        """`walk`, and any other array that is to become a tensor attribute."""

    @abstractmethod
    def initial(self, log_rate: float) -> list[float]:
        """Free coefficients whose hazard is near a constant rate per `unit` of time."""

    @property
    def absorbs_shift(self) -> bool:
        """Whether φ can take up a constant in the latency predictor, so that z may be centred."""
        return True

    def shifted(self, phi: Tensor, shift: Tensor) -> Tensor:
        """The coefficients that take up a constant, (..., 1), in the latency predictor."""
        return phi + shift

    def constrain(self, free: Tensor) -> Tensor:
        """The coefficients φ, (..., K), from the free ones."""
        return free

    def reported(self, phi: Tensor) -> Tensor:
        """The parameters called `names`, in the data's time unit, (..., names)."""
        return phi[..., : len(self.names)]

    def default_knots(self) -> np.ndarray:
        return self.axis.share(np.linspace(0, 1, self.spec.knots))

    def time_of(self, share: Shares) -> Shares:
        """The time at a share of the way to T."""
        return self.start + self.span * share

    def exhausted(self, time: Tensor) -> Tensor:
        """Whether every latent cause has fired by each time."""
        return time > self.end if self.end < math.inf or self.is_defective else time.isinf()

    def like(self, like: Tensor) -> Self:
        """The same baseline on a tensor's device, and in its dtype or else float32."""
        if (like.device, at_least_float32(like.dtype)) == (self.knots.device, self.knots.dtype):
            return self
        moved = copy.copy(self)
        moved.round_like(like)
        return moved

    @torch.inference_mode(False)  # The constants are kept, and may meet autograd later.
    def round_like(self, like: Tensor) -> None:
        """Round the constants afresh from float64, so that `.double()` regains their digits."""
        for name, values in self._exact.items():
            setattr(self, name, values.to(at_least_float32(like.dtype), copy=True).to(like.device))
        self.prior = self._exact_prior.like(like)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Baseline) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[object, ...]:
        return self.horizon, self.spec, self.cuts, self.clock


@dataclass(frozen=True)
class Curve(ABC):
    """A baseline at a batch of coefficients. Methods return (*phi.shape[:-1], *time.shape).

    With strata, their tensors lie end to end on the last axis, and the first axis of the times is
    that of the rows, or 1.
    """

    # The tensors that define it, in the order in which an exported program returns them.
    fields: ClassVar[tuple[str, ...]] = ("phi", "stratum")

    baseline: Any
    phi: Tensor  # (..., K)
    stratum: Tensor | None = field(default=None, kw_only=True)  # (n,), each row's

    @classmethod
    def of(cls, baseline: Any, phi: Tensor, noise: Tensor | None = None) -> "Curve":
        return cls(baseline, phi)

    @abstractmethod
    def log_hazard(self, time: Tensor) -> Tensor:
        """log h0(t), per unit of the given time."""

    @abstractmethod
    def cumulative_hazard(self, time: Tensor) -> Tensor:
        """H0(t), which is always finite: `Baseline.exhausted` says where it should not be."""

    @abstractmethod
    def time_at(self, level: Tensor) -> Tensor:
        """The first time at which H0 reaches each level, (*phi.shape[:-1], ...)."""

    def hazards(self, time: Tensor) -> tuple[Tensor, Tensor]:
        """`log_hazard` and `cumulative_hazard`, which may share their work."""
        return self.log_hazard(time), self.cumulative_hazard(time)

    def proportional(self, log_risk: Tensor) -> tuple["Curve", Tensor]:
        """A curve H and a log multiplier r, such that rows have the cumulative hazard e^r H(t)."""
        return self, log_risk

    def predictors(self, incidence: Tensor, latency: Tensor) -> tuple[Tensor, Tensor]:
        """log θ and the log risk, from the two parts' linear predictors, all (..., n)."""
        return incidence, latency

    def log_spent(self, log_risk: Tensor) -> Tensor:
        """log F(T), (..., n): how much of the latent distribution has passed by the horizon."""
        return log_any(log_risk + self.at_horizon(log_risk.ndim - self.phi.ndim + 1).log())

    def at_horizon(self, axes: int) -> Tensor:
        """H0(T), to broadcast with times of so many axes."""
        return self.cumulative_hazard(self.phi.new_full((1,) * axes, self.baseline.horizon))

    @property
    def tensors(self) -> dict[str, Tensor]:
        return {name: x for name in self.fields if (x := getattr(self, name)) is not None}

    def of_rows(self, stratum: Tensor | None) -> Self:
        """The same curves, for rows in these strata."""
        return self if stratum is None else replace(self, stratum=stratum)

    def draws_last(self) -> Self:
        """The same curve, (draws,), laid out in memory to be quick at many rows' own times."""
        layout = torch.contiguous_format
        moved = {
            k: x.T.clone(memory_format=layout).T for k, x in self.tensors.items() if x.ndim == 2
        }
        return replace(self, **cast(dict[str, Any], moved))

    def stratified(self) -> Self:
        """A batch of curves (..., strata), as a curve (...) with each stratum for one row."""
        tables: dict[str, Any] = {name: x.flatten(-2) for name, x in self.tensors.items()}
        every = torch.arange(self.phi.shape[-2], device=self.phi.device)
        return type(self)(self.baseline, **tables, stratum=every)

    @property
    @abstractmethod
    def strata(self) -> int:
        """How many curves lie end to end."""

    def codes(self, axes: int) -> Tensor:
        """Each row's stratum, to broadcast with times of so many axes."""
        assert self.stratum is not None
        return self.stratum[(..., *(None,) * (axes - self.stratum.ndim))]

    def from_end(self, table: Tensor, axes: int, back: int = 1) -> Tensor:
        """table[..., −back] in each row's stratum, to broadcast with times of so many axes."""
        if self.stratum is None:
            return table[(..., -back, *(None,) * axes)]
        return take(table, (self.codes(axes) + 1) * (table.shape[-1] // self.strata) - back)


def take(table: Tensor, index: Tensor) -> Tensor:
    """table[..., index], without the read-back that a zero-dimensional index would cause."""
    if has_draws_last(table):
        return embedding(index, table.T).movedim(-1, 0)
    if index.ndim == 1:
        return table.index_select(-1, index)
    return table.index_select(-1, index.reshape(-1)).reshape((*table.shape[:-1], *index.shape))


def has_draws_last(table: Tensor) -> bool:
    """Whether a table is laid out as `Curve.draws_last` leaves it."""
    return table.ndim == 2 and not is_traced() and table.stride() == (1, len(table))
