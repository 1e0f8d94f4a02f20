"""The Laplace approximation: normal given τ, and mixed over τ's marginal posterior."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcure.inference.randomness import gamma, normal, uniform
from torchcure.inference.reparametrization import Reparametrization
from torchcure.inference.target import Penalty, Target, unpenalized_gradient

# log τ's right tail falls off only like exp(−log τ / 2).
_BELOW, _ABOVE, _CELL = 10.0, 26.0, 0.2


class TauMarginal(NamedTuple):
    """p(log τ | data) with the likelihood replaced by its quadratic, on a grid of cells."""

    grid: Tensor  # (D, cells, 1)
    probability: Tensor  # (D, cells, 1)

    @classmethod
    def of(cls, frame: Reparametrization, penalty: Penalty) -> "TauMarginal":
        like = frame.log_tau
        offsets = torch.arange(-_BELOW, _ABOVE, _CELL, dtype=like.dtype, device=like.device)
        grid = like + offsets.unsqueeze(-1)
        q = frame.precision(grid)
        # b²/q less its value at the centre, in a form that does not cancel when b is large.
        centre = frame.precision(like)
        fit = frame.b.square() * (centre - q) / (q * centre)
        log_density = (fit - q.log()).sum(-1, keepdim=True) / 2 - grid.exp() * penalty.floor / 2
        log_density = (log_density + penalty.log_weight_density(grid)).nan_to_num(0.0)
        return cls(grid, log_density.softmax(1))

    def quantile(self, levels: Tensor) -> Tensor:
        """log τ at each level, both (D, C, 1)."""
        reached = self.probability.cumsum(1)
        cell = torch.searchsorted(reached.squeeze(-1), levels.squeeze(-1))
        cell = cell.clamp(max=self.grid.shape[1] - 1).unsqueeze(-1)
        unused = (reached.gather(1, cell) - levels) / self.probability.gather(1, cell)
        return self.grid.gather(1, cell) + _CELL * (0.5 - unused.nan_to_num(0.5).clamp(0, 1))

    def median(self) -> Tensor:
        return self.quantile(torch.full_like(self.grid[:, :1], 0.5))

    def spread(self) -> Tensor:
        mean = (self.probability * self.grid).sum(1, keepdim=True)
        return (self.probability * (self.grid - mean).square()).sum(1, keepdim=True).sqrt()


def laplace_draws(
    target: Target, frame: Reparametrization, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Independent draws of w, (D, count, d), and of log τ and δ, (D, count, 1)."""
    sets, _, dimension = frame.origin.shape
    penalty = target.smoothing
    log_tau = TauMarginal.of(frame, penalty).quantile(uniform((sets, count, 1), frame.b, generator))
    w = frame.to_parameters(normal((sets, count, dimension), frame.b, generator), log_tau)
    return w, log_tau, gamma(penalty.delta_shape, penalty.delta_rate(log_tau.exp()), generator)
