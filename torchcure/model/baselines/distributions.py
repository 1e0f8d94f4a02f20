"""The seven standard parametric distributions. Each reports its parameters as flexsurv does."""

import math
from abc import abstractmethod
from typing import ClassVar

import torch
from torch import Tensor
from torch.special import gammainc, gammaincc, log_ndtr

from torchcure.model.baselines.parametric import Parametric
from torchcure.model.data import is_traced
from torchcure.model.numerics import exprel, finite_exp, logsigmoid

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2
# The prior sds of a log time in horizons, and of the log of a shape.
_LOCATION_SD, _SHAPE_SD = 10.0, 2.0
# For a smaller |Q|, an expansion about the normal distribution is good to 1e-8.
_NEAR_NORMAL = 0.02
_DIFFERENCE_STEP = 1e-4
_GAMMA_COST = 30  # A gradient takes the incomplete gamma function three times.


class LocationScale(Parametric):
    """log T = μ + σW, for a standard variable W. The parameters are μ, log σ and any others."""

    prior_sds: ClassVar[tuple[float, ...]] = (_LOCATION_SD, _SHAPE_SD)
    is_usually_accelerated = True

    @abstractmethod
    def standard(self, w: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
        """The log hazard and the cumulative hazard of W, given log σ and any other parameter."""

    def hazards(self, time: Tensor, mu: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
        log_time, log_sigma = time.log(), others[0]
        log_hazard, cumulative = self.standard((log_time - mu) * finite_exp(-log_sigma), *others)
        return log_hazard - log_sigma - log_time, cumulative

    def log_hazard(self, time: Tensor, *parameters: Tensor) -> Tensor:
        return self.hazards(time, *parameters)[0]

    def cumulative_hazard(self, time: Tensor, *parameters: Tensor) -> Tensor:
        return self.hazards(time, *parameters)[1]

    def initial(self, log_rate: float) -> list[float]:
        return [-log_rate] + [0.0] * (len(self.prior_sds) - 1)

    @property
    def absorbs_shift(self) -> bool:
        return self.spec.accelerated

    def shifted(self, phi: Tensor, shift: Tensor) -> Tensor:
        return torch.cat([phi[..., :1] - shift, phi[..., 1:]], -1)

    def reported(self, phi: Tensor) -> Tensor:
        """The shape 1 / σ and the scale e^μ."""
        return torch.stack([(-phi[..., 1]).exp(), self.horizon * phi[..., 0].exp()], -1)


class Exponential(Parametric, name="exponential"):
    """h0(t) = rate."""

    names, prior_sds = ("rate",), (_LOCATION_SD,)
    absorbs_shift = allows_events_at_zero = True

    def log_hazard(self, time: Tensor, log_rate: Tensor) -> Tensor:
        return log_rate

    def cumulative_hazard(self, time: Tensor, log_rate: Tensor) -> Tensor:
        return finite_exp(log_rate) * time

    def initial(self, log_rate: float) -> list[float]:
        return [log_rate]

    def shifted(self, phi: Tensor, shift: Tensor) -> Tensor:
        return phi + shift

    def reported(self, phi: Tensor) -> Tensor:
        return phi.exp() / self.horizon


class Gompertz(Parametric, name="gompertz"):
    """h0(t) = rate · exp(shape · t). With a negative shape, some never have the event."""

    # The shape is per horizon, and so is large if follow-up lasts far longer than the events do.
    names, prior_sds = ("shape", "rate"), (50.0, _LOCATION_SD)
    absorbs_shift = allows_events_at_zero = is_defective = True

    def log_hazard(self, time: Tensor, shape: Tensor, log_rate: Tensor) -> Tensor:
        return log_rate + (shape * time).clamp(max=80)

    def cumulative_hazard(self, time: Tensor, shape: Tensor, log_rate: Tensor) -> Tensor:
        return finite_exp(log_rate + time.log() + exprel(shape * time).log())

    def initial(self, log_rate: float) -> list[float]:
        # A negative shape would start on the ridge where it trades against the cure fraction.
        return [0.0 if self.spec.family == "none" else math.exp(log_rate) / 4, log_rate]

    def shifted(self, phi: Tensor, shift: Tensor) -> Tensor:
        shape = phi[..., :1] * shift.exp() if self.spec.accelerated else phi[..., :1]
        return torch.cat([shape, phi[..., 1:] + shift], -1)

    def reported(self, phi: Tensor) -> Tensor:
        return torch.stack([phi[..., 0], phi[..., 1].exp()], -1) / self.horizon


class Weibull(LocationScale, name="weibull"):
    """S0(t) = exp(−(t / scale)^shape)."""

    names = ("shape", "scale")
    absorbs_shift, is_usually_accelerated = True, False

    def standard(self, w: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        return w, finite_exp(w)

    def shifted(self, phi: Tensor, shift: Tensor) -> Tensor:
        return super().shifted(phi, shift if self.spec.accelerated else shift * phi[..., 1:].exp())


class LogLogistic(LocationScale, name="loglogistic"):
    """S0(t) = 1 / (1 + (t / scale)^shape)."""

    names = ("shape", "scale")

    def standard(self, w: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        return logsigmoid(w), -logsigmoid(-w)


class LogNormal(LocationScale, name="lognormal"):
    """log T is normal, with mean `meanlog` and standard deviation `sdlog`."""

    names: ClassVar[tuple[str, ...]] = ("meanlog", "sdlog")

    def standard(self, w: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        cumulative = -log_ndtr(-w)
        return cumulative - w.square() / 2 - _LOG_ROOT_2PI, cumulative

    def reported(self, phi: Tensor) -> Tensor:
        mu, log_sigma, *others = phi.unbind(-1)
        return torch.stack([mu + math.log(self.horizon), log_sigma.exp(), *others], -1)


class GeneralizedGamma(LogNormal, name="gengamma"):
    """Prentice's form: the log-normal at Q = 0, the Weibull at Q = 1 and the gamma at Q = σ."""

    names = ("mu", "sigma", "Q")
    prior_sds = (_LOCATION_SD, _SHAPE_SD, 2.0)
    row_cost = _GAMMA_COST

    def standard(self, w: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
        return log_gamma_hazards(w, others[1])

    def initial(self, log_rate: float) -> list[float]:
        return [-log_rate, 0.0, 0.5]


class Gamma(LocationScale, name="gamma"):
    """The density is proportional to t^(shape − 1) exp(−rate · t). Its mean is e^μ."""

    names, row_cost = ("shape", "rate"), _GAMMA_COST

    def standard(self, w: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
        return log_gamma_hazards(w, others[0].exp())

    def reported(self, phi: Tensor) -> Tensor:
        shape = (-2 * phi[..., 1]).exp()
        return torch.stack([shape, shape / (self.horizon * phi[..., 0].exp())], -1)


def log_gamma_hazards(w: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    """The log hazard and the cumulative hazard of W = log(Q² G) / Q, for G ~ Gamma(1 / Q²).

    Torch's incomplete gamma function has no gradient in its shape. So the cumulative hazard is
    given its derivatives: the hazard in w, and a central difference in Q. They are first
    derivatives only.
    """
    dtype, w, q = w.dtype, w.double(), q.double()
    z = (q * w).clamp(-1e6, 200.0)
    log_density = -(w.square() * _deviance_ratio(z)) / 2 - _LOG_ROOT_2PI - _stirling_error(q)
    fixed_w, fixed_q = w.detach(), q.detach()
    is_near = fixed_q.abs() < _NEAR_NORMAL  # A difference must not span two formulas.
    cumulative = _cumulative_hazard(fixed_w, fixed_q, is_near)
    # Where survival underflows, the hazard is minus the slope of the log density.
    is_far = cumulative > 600
    log_far = (torch.where(is_far, w, 1.0) * exprel(z)).log()
    if torch.is_grad_enabled() and (w.requires_grad or q.requires_grad):
        ahead, behind = (
            _cumulative_hazard(fixed_w, fixed_q + step, is_near).clamp(max=700)
            for step in (_DIFFERENCE_STEP, -_DIFFERENCE_STEP)
        )
        hazard = (log_density.detach() + cumulative).clamp(max=300).exp()
        by_q = (ahead - behind) / (2 * _DIFFERENCE_STEP)
        cumulative = cumulative + (w - fixed_w) * hazard + (q - fixed_q) * by_q
    log_hazard = torch.where(is_far, log_far, log_density + cumulative)
    return log_hazard.to(dtype), torch.where(is_far, log_far - log_density, cumulative).to(dtype)


def _cumulative_hazard(w: Tensor, q: Tensor, is_near: Tensor) -> Tensor:
    """−log P(W > w), which is infinite where that probability underflows."""
    z, shape = (q * w).clamp(-1e6, 200.0), torch.where(is_near, 1.0, q).pow(-2)
    x, is_low, is_tiny = shape * z.exp(), z < 0, z < -600
    # The tail on w's side of the mode keeps its digits, however small it is. Each function is
    # asked only where it is wanted, since it returns at once for x = 0.
    tail = torch.where(is_low, gammainc(shape, x * is_low), gammaincc(shape, x * ~is_low))
    tail = torch.where(is_tiny, (shape * (z + shape.log()) - (shape + 1).lgamma()).exp(), tail)
    exact = -torch.where(is_low == (q < 0), tail.log(), (-tail).log1p())
    if q.is_cpu and not is_traced() and not is_near.any():
        return exact
    # Barndorff-Nielsen's corrected root of the deviance is normal to third order in Q.
    root = w * _deviance_ratio(z).sqrt() + q * (1 / 3 - z.clamp(-1, 1) / 36)
    return torch.where(is_near, -log_ndtr(-root), exact)


def _deviance_ratio(z: Tensor) -> Tensor:
    """2 (e^z − 1 − z) / z², which is 1 at 0."""
    is_small = z.abs() < 1e-2
    safe = torch.where(is_small, 1.0, z)
    series = 1 + z / 3 * (1 + z / 4 * (1 + z / 5 * (1 + z / 6)))
    return torch.where(is_small, series, 2 * (safe.expm1() - safe) / safe.square())


def _stirling_error(q: Tensor) -> Tensor:
    """log Γ(a) less Stirling's approximation to it, for a = 1 / Q²."""
    is_small = q.abs() < 0.1
    a = torch.where(is_small, 1.0, q).pow(-2)
    exact = a.lgamma() - (a - 0.5) * a.log() + a - _LOG_ROOT_2PI
    return torch.where(is_small, q.square() / 12 - q.pow(6) / 360, exact)
