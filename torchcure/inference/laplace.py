"""The Laplace approximation: normal given τ, and mixed over τ's marginal posterior."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcure.inference.coordinates import DIRECTIONS_AT_ONCE, Coordinates
from torchcure.inference.randomness import gamma, normal, uniform
from torchcure.inference.target import Penalty, Target
from torchcure.inference.trace import Trace

# log τ's right tail falls off only like exp(−log τ / 2).
_BELOW, _ABOVE, _CELL = 10.0, 26.0, 0.2
# The step, in sds, of the differences that measure skew.
_PROBE = 0.5


class TauMarginal(NamedTuple):
    """p(log τ | data) with the likelihood replaced by its quadratic, on a grid of cells."""

    grid: Tensor  # (D, cells, 1)
    probability: Tensor  # (D, cells, 1)

    @classmethod
    def of(cls, frame: Coordinates, penalty: Penalty) -> "TauMarginal":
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


def skew_corrected(target: Target, frame: Coordinates) -> tuple[Coordinates, Tensor]:
    """Move the approximation from the mode to the mean, and say by how many sds w moved, (D, d).

    To third order the mean is one Newton step away, on the gradient averaged over the normal
    law. Second differences along each whitened direction give that average.
    """
    q = frame.precision(frame.log_tau)
    directions = frame.basis * q.rsqrt().mT
    mode = frame.position(torch.zeros_like(q), frame.log_tau).w
    centre, bend = target.gradient(mode), torch.zeros_like(mode)
    for shifts in (_PROBE * directions).split(DIRECTIONS_AT_ONCE, 1):
        gradients = target.gradient(mode + torch.cat([shifts, -shifts], 1))
        bend += (gradients - centre).sum(1, keepdim=True) / (2 * _PROBE**2)
    step = (bend @ directions.mT).nan_to_num(0.0)
    # The expansion holds only nearby.
    step = step / step.abs().amax(-1, keepdim=True).clamp(min=1)
    moved = (step @ directions).squeeze(1) / directions.norm(dim=1)
    return frame._replace(origin=frame.origin + step @ directions), moved


def laplace_trace(
    penalty: Penalty, frame: Coordinates, chains: int, draws: int, generator: torch.Generator
) -> Trace:
    """Independent draws, laid out as chains."""
    sets, _, dimension = frame.origin.shape
    levels = uniform((sets, chains * draws, 1), frame.b, generator)
    log_tau = TauMarginal.of(frame, penalty).quantile(levels)
    w = frame.position(normal((sets, chains * draws, dimension), frame.b, generator), log_tau).w
    log_tau = log_tau.reshape(sets, chains, draws)
    delta = gamma(penalty.delta_shape, penalty.delta_rate(log_tau.exp()), generator)
    accepted = torch.ones_like(delta)
    return Trace(w.unflatten(1, (chains, draws)), log_tau, delta, accepted, accepted == 0)
