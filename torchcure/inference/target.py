"""All that inference knows about a model.

A target is a batch of D posteriors over a vector w of one dimension d:

    log p(w, τ) = log-likelihood(w) − (w − μ)'Q(w − μ) / 2 − Σ τ · roughness(w) / 2 + terms in τ

The first h coefficients are the core. The rest, the diagonal block, are the levels of large groups:
each group has an identity penalty and a diagonal curvature, and Q does not touch it.

Points are float64 tensors (D, C, d): C chains for each data set.
"""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor


class Penalty(Protocol):
    """roughness(w) = ‖matrix (w[span] − centre)‖² + floor. `model.priors.Penalty` has the rest."""

    @property
    def span(self) -> slice: ...
    @property
    def centre(self) -> Tensor: ...
    @property
    def floor(self) -> float: ...
    @property
    def rank(self) -> int: ...
    @property
    def hyperprior(self) -> tuple[float, float, float]:
        """ν, a and b."""

    def matrix(self) -> Tensor: ...
    def roughness(self, w: Tensor) -> Tensor: ...
    def slope(self, w: Tensor) -> Tensor: ...


class Target(Protocol):
    @property
    def penalties(self) -> Sequence[Penalty]:
        """On separate spans, the baseline's first."""

    @property
    def prior_mean(self) -> Tensor:
        """μ, (D, h)."""

    @property
    def prior_precision(self) -> Tensor:
        """Q, (D, h, h)."""

    @property
    def start(self) -> Tensor:
        """Where the search for the mode begins, (D, d)."""

    @property
    def unit(self) -> Tensor:
        """Each parameter's natural size, (D, d)."""

    def log_likelihood(self, w: Tensor) -> Tensor:
        """(D, C)."""

    def gradient(self, w: Tensor) -> Tensor:
        """The gradient of the log-likelihood, (D, C, d). Here w may be float32, and so is that."""

    def to(self, dtype: torch.dtype) -> "Target":
        """The same target, with its arithmetic on rows done in `dtype`."""


def core_size(target: Target) -> int:
    return target.prior_precision.shape[-1]


def unpenalized(target: Target, w: Tensor) -> Tensor:
    """The terms of the log-posterior that hold no τ, (D, C)."""
    deviation = w[..., : core_size(target)] - target.prior_mean.unsqueeze(1)
    prior = torch.linalg.vecdot(deviation @ target.prior_precision, deviation)
    return target.log_likelihood(w).sub(prior, alpha=0.5)


def unpenalized_gradient(target: Target, w: Tensor) -> Tensor:
    """The gradient of `unpenalized`, (D, C, d)."""
    core, gradient = core_size(target), target.gradient(w)
    gradient[..., :core] += (
        target.prior_mean.unsqueeze(1) - w[..., :core]
    ) @ target.prior_precision
    return gradient


class Smoothing:
    def __init__(self, penalties: Sequence[Penalty], like: Tensor) -> None:
        self.penalties = penalties
        numbers = like.new_tensor([[*p.hyperprior, p.rank, p.floor] for p in penalties])
        nu, a, self._b, rank, self.floor = numbers.T.contiguous()
        self._half_nu, self._knee = nu / 2, (nu / (2 * self._b)).log()
        # The shapes of τ's Gamma distribution given w and δ, and of δ's given τ.
        self.tau_shape, self.delta_shape = (nu + rank) / 2, a + nu / 2

    def roughness(self, w: Tensor) -> Tensor:
        return torch.stack([penalty.roughness(w) for penalty in self.penalties], -1)

    def slope(self, w: Tensor, tau: Tensor) -> Tensor:
        """The gradient of Σ τ · roughness / 2."""
        slope = torch.zeros_like(w)
        for penalty, weight in zip(self.penalties, tau.split(1, -1), strict=True):
            slope[..., penalty.span] = weight * penalty.slope(w)
        return slope

    def tau_rate(self, w: Tensor, delta: Tensor | float) -> Tensor:
        return self.roughness(w) / 2 + self._half_nu * delta

    def delta_rate(self, tau: Tensor) -> Tensor:
        return torch.addcmul(self._b, tau, self._half_nu)

    def log_density(self, log_tau: Tensor) -> Tensor:
        """log of τ^(rank/2) exp(−τ · floor / 2) p(log τ), with δ integrated out."""
        knee = log_tau + self._knee
        density = self.tau_shape * log_tau - self.floor / 2 * log_tau.exp()
        return density.addcmul_(self.delta_shape, knee.logaddexp(torch.zeros_like(knee)), value=-1)

    def log_density_slope(self, log_tau: Tensor, tau: Tensor) -> Tensor:
        slope = self.tau_shape.addcmul(
            self.delta_shape, (log_tau + self._knee).sigmoid_(), value=-1
        )
        return slope.addcmul_(self.floor, tau, value=-0.5)
