"""Baselines that are given by two formulas: the log hazard and the cumulative hazard."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchcure.model.baselines.base import Baseline, Curve
from torchcure.model.numerics import LARGEST, at_most
from torchcure.model.priors import BaselinePrior, Penalty
from torchcure.model.spec import Spec

# The formulas see no time outside this range, in horizons. Its ends stand for 0 and for infinity.
_EARLIEST, _LATEST = 1e-30, 1e30
# Time 0 under accelerated failure times. It leaves room for a slow clock, and so keeps its ratio.
_START = 1e-20
_BISECTIONS, _NEWTON_STEPS = 12, 4


@dataclass(frozen=True)
class ParametricCurve(Curve):
    """A `Parametric` baseline's formulas, at each row's parameters and on each row's clock."""

    log_speed: Tensor | None = None  # (..., n): under accelerated failure times, the log risk

    def log_hazard(self, time: Tensor) -> Tensor:
        return self._per_unit(self.baseline.log_hazard(*self._arguments(time)), time)

    def cumulative_hazard(self, time: Tensor) -> Tensor:
        return _from_zero(self.baseline.cumulative_hazard(*self._arguments(time)), time)

    def hazards(self, time: Tensor) -> tuple[Tensor, Tensor]:
        log_hazard, cumulative = self.baseline.hazards(*self._arguments(time))
        return self._per_unit(log_hazard, time), _from_zero(cumulative, time)

    def time_at(self, level: Tensor) -> Tensor:
        """Invert H0 in log time, by bisection and then by Newton's method."""
        axes, baseline = level.ndim - self.phi.ndim + 1, self.baseline
        parameters, tiny = self._parameters(axes), torch.finfo(level.dtype).tiny
        width = math.log(_LATEST)
        with torch.no_grad():
            x = torch.zeros_like(level)
            for _ in range(_BISECTIONS):
                width /= 2
                is_early = baseline.cumulative_hazard(x.exp(), *parameters) < level
                x = torch.where(is_early, x + width, x - width)
            most = baseline.cumulative_hazard(level.new_full((1,) * axes, _LATEST), *parameters)
        low, high = x - width, x + width
        for _ in range(_NEWTON_STEPS):
            x = x.detach()  # The last step alone has the gradient of the implicit function.
            log_hazard, cumulative = baseline.hazards(x.exp(), *parameters)
            log_cumulative = cumulative.clamp(tiny, LARGEST).log()
            slope = (log_hazard + x - log_cumulative).detach().clamp(-40, 40).exp()
            x = (x + (level.clamp(min=tiny).log() - log_cumulative) / slope).clamp(low, high)
        time = baseline.horizon * (x - self._log_speed(axes)).exp()
        return torch.where(level > most, math.inf, time * (level > 0))

    def proportional(self, log_risk: Tensor) -> tuple[Curve, Tensor]:
        if not self.baseline.spec.accelerated:
            return self, log_risk
        return replace(self, log_speed=log_risk), torch.zeros_like(log_risk)

    @property
    def strata(self) -> int:
        return self.phi.shape[-1] // self.baseline.free_size

    def _parameters(self, axes: int) -> list[Tensor]:
        return [self.from_end(self.phi, axes, k) for k in range(self.baseline.free_size, 0, -1)]

    def _log_speed(self, axes: int) -> Any:
        if self.log_speed is None:
            return 0.0
        return self.log_speed[(..., *(None,) * (axes + self.phi.ndim - 1 - self.log_speed.ndim))]

    def _arguments(self, time: Tensor) -> list[Tensor]:
        share = (time / self.baseline.horizon).to(self.phi.dtype).clamp(_EARLIEST, _LATEST)
        if self.log_speed is not None:
            speed = self._log_speed(time.ndim).clamp(-60, 60).exp()
            share = (share.clamp(min=_START) * speed).clamp(_EARLIEST, _LATEST)
        return [share, *self._parameters(time.ndim)]

    def _per_unit(self, log_hazard: Tensor, time: Tensor) -> Tensor:
        # A hazard that is constant in time still gets the times' shape.
        log_unit = torch.full_like(time, math.log(self.baseline.horizon), dtype=log_hazard.dtype)
        return log_hazard + self._log_speed(time.ndim) - log_unit


def _from_zero(cumulative: Tensor, time: Tensor) -> Tensor:
    return at_most(cumulative, LARGEST) * (time > 0)


class Parametric(Baseline):
    """A baseline with a few unconstrained parameters, which have independent normal priors.

    A subclass gives `prior_sds`, `log_hazard` and `cumulative_hazard`, in plain torch. Their
    arguments broadcast together. Time is in horizons, so no prior depends on the data's unit.
    Fitting, predictions, checks and saving need nothing else.

    Example:
        >>> class Rayleigh(Parametric, name="rayleigh"):  # doctest: +SKIP
        ...     prior_sds = (10.0,)
        ...
        ...     def log_hazard(self, time, level):
        ...         return level + time.log()
        ...
        ...     def cumulative_hazard(self, time, level):
        ...         return level.exp() * time**2 / 2
    """

    curve_class = ParametricCurve
    allows_events_at_zero, row_cost = False, 3
    # One for each parameter. The prior means are 0.
    prior_sds: ClassVar[tuple[float, ...]]
    # Whether covariates usually multiply its time, rather than its hazard.
    is_usually_accelerated: ClassVar[bool] = False

    def __init_subclass__(cls, name: str | None = None) -> None:
        super().__init_subclass__(name)
        if name is not None and not cls.names:
            cls.names = tuple(f"phi[{k}]" for k in range(len(cls.prior_sds)))

    @abstractmethod
    def log_hazard(self, time: Tensor, /, *parameters: Any, **_: Any) -> Tensor:
        """log h0(t)."""

    @abstractmethod
    def cumulative_hazard(self, time: Tensor, /, *parameters: Any, **_: Any) -> Tensor:
        """H0(t), the integral of h0 from 0."""

    def hazards(self, time: Tensor, /, *parameters: Any, **_: Any) -> tuple[Tensor, Tensor]:
        """Both, for a subclass that can share their work."""
        return self.log_hazard(time, *parameters), self.cumulative_hazard(time, *parameters)

    @property
    def absorbs_shift(self) -> bool:
        return False

    def shifted(self, phi: Tensor, shift: Tensor) -> Tensor:
        return phi

    def initial(self, log_rate: float) -> list[float]:
        return [0.0] * len(self.prior_sds)

    @classmethod
    def size(cls, spec: Spec) -> int:
        return len(cls.prior_sds)

    @classmethod
    @torch.inference_mode(False)  # The tensors are kept, and may meet autograd later.
    def prior_for(cls, spec: Spec) -> BaselinePrior:
        sds = torch.tensor(cls.prior_sds, dtype=torch.float64, device="cpu")
        return BaselinePrior(
            smoothness=Penalty(slice(0, 0), sds[:0]),
            level=Penalty(slice(0, len(sds)), 0 * sds, sds.reciprocal().diag()),
        )

    def constants(self, knots: np.ndarray) -> dict[str, np.ndarray]:
        return {"walk": np.diag(np.array(self.prior_sds, dtype=float))}
