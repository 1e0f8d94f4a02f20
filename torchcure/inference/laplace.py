"""The Laplace approximation: normal given τ, and mixed over τ's marginal posterior."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcure.inference.coordinates import DIRECTIONS_AT_ONCE, Coordinates
from torchcure.inference.randomness import gamma, normal, uniform
from torchcure.inference.smoothing import Smoothing
from torchcure.inference.target import Target
from torchcure.inference.trace import Trace

# log τ's right tail falls off only like exp(−log τ / 2).
_BELOW, _ABOVE, _CELL = 10.0, 26.0, 0.2
# The step, in sds, of the differences that measure skew.
_PROBE = 0.5


class TauMarginal(NamedTuple):
    """Each p(log τ | data) with the likelihood replaced by its quadratic, on a grid of cells."""

    grid: Tensor  # (D, cells, J)
    probability: Tensor  # (D, cells, J)

    @classmethod
    def of(cls, frame: Coordinates, smoothing: Smoothing) -> "TauMarginal":
        like = frame.log_tau
        offsets = torch.arange(-_BELOW, _ABOVE, _CELL, dtype=like.dtype, device=like.device)
        grid = like + offsets.unsqueeze(-1)
        q, centre = frame.precision(grid), frame.precision(like)
        # b²/q less its value at the centre, in a form that does not cancel when b is large.
        terms = frame.b.square() * (centre - q) / (q * centre) - q.log()
        log_density = terms @ frame.lam.sign().mT / 2 + smoothing.log_density(grid)
        return cls(grid, log_density.nan_to_num(0.0).softmax(1))

    def quantile(self, levels: Tensor) -> Tensor:
        """log τ at each level, both (D, C, J)."""
        reached = self.probability.cumsum(1)
        cell = torch.searchsorted(reached.mT.contiguous(), levels.mT.contiguous()).mT
        cell = cell.clamp(max=self.grid.shape[1] - 1)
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
    directions = frame.coupling @ (frame.basis * q.rsqrt().mT)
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
    smoothing: Smoothing, frame: Coordinates, chains: int, draws: int, generator: torch.Generator
) -> Trace:
    """Independent draws, laid out as chains."""
    sets, weights, dimension = frame.lam.shape
    levels = uniform((sets, chains * draws, weights), frame.b, generator)
    log_tau = TauMarginal.of(frame, smoothing).quantile(levels)
    u = normal((sets, chains * draws, dimension), frame.b, generator) @ frame.coupling
    delta = gamma(smoothing.delta_shape, smoothing.delta_rate(log_tau.exp()), generator)
    accepted = torch.ones_like(delta[..., 0])
    columns = frame.position(u, log_tau).w, log_tau, delta, accepted, accepted == 0
    return Trace._make(column.unflatten(1, (chains, draws)) for column in columns)
