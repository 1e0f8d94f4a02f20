"""The promotion time and mixture models, and that with no cure, as choices of one function.

Let η be the incidence predictor, Λ(t) = e^(z'γ) H0(t) the latent cumulative hazard, and
G(η) = −log P(cured). In each model a subject who is event-free at t is like a new subject with
the predictor y = η − Λ(t), so that

    log S_p(t) = G(y) − G(η)    and    h_p(t) = G'(y) Λ'(t).

The promotion time model has G = exp, the mixture model G = softplus, and one with no cure G(y) = y.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchcure.model.numerics import (
    LOG2_E,
    at_most,
    exp_,
    expm1,
    finite_exp,
    largest_log,
    log_any,
    logsigmoid,
)


class Family(ABC):
    """The function G, in the forms that stay accurate at the extremes."""

    @abstractmethod
    def exponent(self, y: Tensor) -> Tensor:
        """G(y)."""

    @abstractmethod
    def inverse(self, exponent: Tensor) -> Tensor:
        """The y with G(y) = exponent."""

    @abstractmethod
    def log_survival(self, y: Tensor, latent: Tensor) -> Tensor:
        """G(y − Λ) − G(y): no event while the latent cumulative hazard grows by Λ."""

    @abstractmethod
    def log_slope(self, y: Tensor) -> Tensor:
        """log G'(y)."""

    @abstractmethod
    def log_event(self, y: Tensor, log_share: Tensor | float = 0.0) -> Tensor:
        """log P(an event) while a share of the remaining latent distribution passes."""

    @abstractmethod
    def slope_(self, y: Tensor) -> Tensor:
        """G'(y), overwriting y."""

    @abstractmethod
    def score(self, slope: Tensor, event: Tensor) -> Tensor:
        """d/dy of event · log G'(y), given slope = G'(y)."""

    @abstractmethod
    def passage_(self, slope: Tensor, gain: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """G(y) − G(y − gain), G'(y) − G'(y − gain) and G'(y − gain), overwriting slope = G'(y)."""

    @abstractmethod
    def share(self, y: Tensor, probability: Tensor) -> Tensor:
        """The share of the latent distribution by which an event has a probability; 1+ if never."""

    def log_cure(self, y: Tensor) -> Tensor:
        """log P(no event ever), if a latent cause is sure to fire."""
        return -self.exponent(y)

    def survival_(self, slope: Tensor, left: Tensor) -> Tensor:
        """S_p, from a moderate slope = G'(y) and left = e^−Λ, which it may overwrite."""
        return _times_(left, slope).add_(1 - slope)

    def susceptible_survival_(self, slope: Tensor, left: Tensor) -> Tensor:
        """S_u, likewise."""
        return left.expand(len(slope), *left.shape[1:])

    def cumulative_hazard_(self, slope: Tensor, left: Tensor) -> Tensor:
        """−log S_p, likewise."""
        return self.survival_(slope, left).log_().neg_()

    def balanced(self, y: Tensor, log_risk: Tensor) -> tuple[Tensor, Tensor]:
        """Predictors with the same survival curve, for which G(y) does not overflow."""
        return y, log_risk

    def slopes_(self, eta: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        """G'(η − Λ), and G'(η) less that, overwriting η."""
        at_time = self.slope_(eta - latent)
        return at_time, self.slope_(eta).sub_(at_time)

    def log_term_(self, eta: Tensor, latent: Tensor, event: Tensor) -> Tensor:
        """log S_p + event · log G'(η − Λ), free to overwrite η and Λ."""
        terms = self.log_survival(eta, latent)
        return terms.addcmul_(event, self.log_slope(eta.sub_(latent)))


class PromotionTime(Family):
    """Poisson(e^η) latent causes, of which the first to fire brings the event."""

    def exponent(self, y: Tensor) -> Tensor:
        return y.exp()

    def inverse(self, exponent: Tensor) -> Tensor:
        return exponent.log()

    def log_survival(self, y: Tensor, latent: Tensor) -> Tensor:
        log_left = -latent
        share = expm1(log_left)
        if latent.requires_grad:  # expm1's derivative is its value plus 1, which cancels.
            share = torch.where(latent > 1, log_left.exp() - 1, share)
        return y.exp() * share

    def log_slope(self, y: Tensor) -> Tensor:
        return y

    def log_event(self, y: Tensor, log_share: Tensor | float = 0.0) -> Tensor:
        return log_any(y + log_share)

    def share(self, y: Tensor, probability: Tensor) -> Tensor:
        return torch.where(probability < 1, -torch.log1p(-probability) * finite_exp(-y), 1.0)

    def survival_(self, slope: Tensor, left: Tensor) -> Tensor:
        return _times_(left.sub_(1), slope * LOG2_E).exp2_()

    def susceptible_survival_(self, slope: Tensor, left: Tensor) -> Tensor:
        slope = slope.clamp(min=1e-18)  # So few causes are one cause, to every digit.
        return _times_(left, slope).expm1_().div_(slope.expm1())

    def cumulative_hazard_(self, slope: Tensor, left: Tensor) -> Tensor:
        return _times_(left.neg_().add_(1), slope)

    def balanced(self, y: Tensor, log_risk: Tensor) -> tuple[Tensor, Tensor]:
        # Among so many causes the first fires while F is still linear: only θ · risk matters.
        cap = largest_log(y.dtype)
        return at_most(y, cap), log_risk + (y - cap).relu()

    def slope_(self, y: Tensor) -> Tensor:
        return exp_(y)

    def score(self, slope: Tensor, event: Tensor) -> Tensor:
        return event

    def passage_(self, slope: Tensor, gain: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        fall = gain.neg().expm1_().mul_(slope).neg_()
        return fall.clone(), fall, slope.sub_(fall)

    def slopes_(self, eta: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        at_time = eta.mul_(LOG2_E).sub(latent, alpha=LOG2_E).exp2_()
        if eta.dtype != torch.float64:  # Quicker, but it cancels where θ is huge and Λ tiny.
            return at_time, eta.exp2_().sub_(at_time)
        return at_time, eta.exp2_().mul_(latent.neg().expm1_()).neg_()

    def log_term_(self, eta: Tensor, latent: Tensor, event: Tensor) -> Tensor:
        y = eta - latent
        return exp_(eta).mul_(latent.neg_().expm1_()).addcmul_(event, y)


class Mixture(Family):
    """One latent cause with probability sigmoid(η), and otherwise none."""

    def exponent(self, y: Tensor) -> Tensor:
        return -logsigmoid(-y)

    def inverse(self, exponent: Tensor) -> Tensor:
        return exponent + torch.log(-torch.expm1(-exponent))

    def log_survival(self, y: Tensor, latent: Tensor) -> Tensor:
        y = y.minimum(latent + 40)  # Cure is then negligible, and a larger y would swallow Λ.
        return logsigmoid(-y) - logsigmoid(latent - y)

    def log_slope(self, y: Tensor) -> Tensor:
        return logsigmoid(y)

    def log_event(self, y: Tensor, log_share: Tensor | float = 0.0) -> Tensor:
        return logsigmoid(y) + log_share

    def share(self, y: Tensor, probability: Tensor) -> Tensor:
        return probability * (1 + finite_exp(-y))

    def slope_(self, y: Tensor) -> Tensor:
        return y.sigmoid_()

    def score(self, slope: Tensor, event: Tensor) -> Tensor:
        return event.addcmul(event, slope, value=-1)

    def passage_(self, slope: Tensor, gain: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # Minus the probability of an event, and so that of none.
        change = gain.neg().expm1_().mul_(slope).clamp_(min=torch.finfo(gain.dtype).eps - 1)
        spared = change + 1
        fall = (slope - 1).mul_(change).div_(spared)
        # Not slope − fall: past a zero tail's horizon a huge gain multiplies that one's rounding.
        return change.log1p_().neg_(), fall, slope.mul_(exp_(-gain)).div_(spared)


class NoCure(Family):
    """G(y) = y: one latent cause for everybody. A population's own hazard is fitted as that."""

    def exponent(self, y: Tensor) -> Tensor:
        return y

    def inverse(self, exponent: Tensor) -> Tensor:
        return exponent

    def log_cure(self, y: Tensor) -> Tensor:
        return torch.full_like(y, -math.inf)

    def log_survival(self, y: Tensor, latent: Tensor) -> Tensor:
        return -latent

    def log_slope(self, y: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def log_event(self, y: Tensor, log_share: Tensor | float = 0.0) -> Tensor:
        return torch.zeros_like(y) + log_share

    def share(self, y: Tensor, probability: Tensor) -> Tensor:
        return probability

    def slope_(self, y: Tensor) -> Tensor:
        return y.fill_(1)

    def score(self, slope: Tensor, event: Tensor) -> Tensor:
        return torch.zeros_like(event)

    def passage_(self, slope: Tensor, gain: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return gain.clone(), torch.zeros_like(gain), slope

    def log_term_(self, eta: Tensor, latent: Tensor, event: Tensor) -> Tensor:
        # A late entry subtracts its own Λ, and of two such giants only rounding would be left.
        return latent.masked_fill_(latent > 1e8, math.nan).neg_()


FAMILIES: dict[str, Family] = {"promotion": PromotionTime(), "mixture": Mixture(), "none": NoCure()}


def _times_(values: Tensor, factor: Tensor) -> Tensor:
    """The product, in place unless one row of values serves many rows of factors."""
    return values.mul_(factor) if len(values) == len(factor) else values * factor
