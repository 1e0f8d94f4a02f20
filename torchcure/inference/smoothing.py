"""The J penalties together, and the laws of their weights. Each τ and δ is (..., J)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchcure.inference.target import Penalty


class Smoothing:
    def __init__(self, penalties: Sequence[Penalty], like: Tensor) -> None:
        self.penalties = penalties
        numbers = like.new_tensor([[*p.law, p.rank, p.floor] for p in penalties])
        nu, a, self._b, rank, self.floor = numbers.T.contiguous()
        self._half_nu, self._knee = nu / 2, (nu / (2 * self._b)).log()
        # The shapes of τ's Gamma law given w and δ, and of δ's given τ.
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
