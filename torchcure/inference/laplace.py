"""The Laplace approximation: normal given τ, and mixed over τ's marginal posterior."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure.inference.adaptation import is_large
from torchcure.inference.coordinates import DIRECTIONS_AT_ONCE, Coordinates, large_group_masks
from torchcure.inference.draws import Trace, gamma, normal, uniform
from torchcure.inference.target import Smoothing, Target, unpenalized

# log τ's right tail falls off only like exp(−log τ / 2).
_BELOW, _ABOVE, _CELL = 10.0, 26.0, 0.2
# The step, in sds, of the differences that measure skew.
_PROBE = 0.5
_VALUES_AT_ONCE = 2**21
# All draws are looked at only if over one in 200 of the first are lost.
_FIRST_LOOK, _MOST_REDRAWS = 256, 10


class TauMarginal(NamedTuple):
    """Each p(log τ | data) with the likelihood replaced by its quadratic, on a grid of cells."""

    grid: Tensor  # (D, cells, J)
    probability: Tensor  # (D, cells, J)

    @classmethod
    def of(cls, coordinates: Coordinates, smoothing: Smoothing) -> "TauMarginal":
        like = coordinates.log_tau
        offsets = torch.arange(-_BELOW, _ABOVE, _CELL, dtype=like.dtype, device=like.device)
        marginal = cls._on(like + offsets.unsqueeze(-1), coordinates, smoothing)
        if not any(large := is_large(smoothing.penalties)):
            return marginal
        # So many coefficients can fix their τ to within one cell.
        tail = torch.full_like(like, 1e-6)
        low, high = marginal.quantile(tail) - _CELL, marginal.quantile(1 - tail) + _CELL
        finer = low + (high - low) * ((offsets + _BELOW) / (_BELOW + _ABOVE)).unsqueeze(-1)
        return cls._on(
            finer.where(like.new_tensor(large) > 0, marginal.grid), coordinates, smoothing
        )

    @classmethod
    def _on(cls, grid: Tensor, coordinates: Coordinates, smoothing: Smoothing) -> "TauMarginal":
        centre, b, fits = coordinates.precision(coordinates.log_tau), coordinates.typical_b(), []
        for cells in grid.split(_per_chunk(coordinates), 1):
            q = coordinates.precision(cells)
            # b²/q less its value at the centre, in a form that does not cancel when b is large.
            fits.append(
                (b.square() * (centre - q) / (q * centre) - q.log()) @ coordinates.lam.sign().mT
            )
        log_density = torch.cat(fits, 1) / 2 + smoothing.log_density(grid)
        return cls(grid, log_density.nan_to_num(0.0).softmax(1))

    def quantile(self, levels: Tensor) -> Tensor:
        """log τ at each level, both (D, C, J)."""
        reached = self.probability.cumsum(1)
        cell = torch.searchsorted(reached.mT.contiguous(), levels.mT.contiguous()).mT
        cell = cell.clamp(max=self.grid.shape[1] - 1)
        unused = (reached.gather(1, cell) - levels) / self.probability.gather(1, cell)
        return self.grid.gather(1, cell) + self.grid[:, :2].diff(dim=1) * (
            0.5 - unused.nan_to_num(0.5).clamp(0, 1)
        )

    def median(self) -> Tensor:
        return self.quantile(torch.full_like(self.grid[:, :1], 0.5))

    def spread(self) -> Tensor:
        mean = (self.probability * self.grid).sum(1, keepdim=True)
        return (self.probability * (self.grid - mean).square()).sum(1, keepdim=True).sqrt()


def skew_corrected(target: Target, coordinates: Coordinates) -> tuple[Coordinates, Tensor]:
    """Move the approximation from the mode to the mean, and say by how many sds w moved.

    To third order the mean is one Newton step away, on the gradient averaged over the normal
    distribution. Second differences along each whitened direction give that average.

    Many uncertain effects raise the mean of exp(η), and the intercept may move several sds to undo
    that. It is a sum of small shifts, for each of which the expansion holds, and is no sign of
    skew. So the move is given in two parts, (D, 2, d): that for skew, and that for large terms.
    """
    q = coordinates.precision(coordinates.log_tau)
    whitening = coordinates.whitening(q[..., : coordinates.core].rsqrt().mT)
    # A large group's levels share no row, so all are probed at once.
    sizes = pad(whitening.sizes, (coordinates.core, 0))
    levels = [mask * sizes for mask in large_group_masks(target.penalties, q, coordinates.core)]
    directions, mode = _PROBE * torch.cat([whitening.rows, *levels], 1), coordinates.centre()
    is_of_many = coordinates.lam[:, is_large(target.penalties), : coordinates.core].any(1)
    is_of_many = pad(is_of_many, (0, len(levels)), value=True)
    kinds = torch.stack([~is_of_many, is_of_many], 1).to(mode)  # (D, 2, directions)
    centre, mean_change = target.gradient(mode), torch.zeros_like(mode)
    for shifts, kind in zip(
        directions.split(DIRECTIONS_AT_ONCE, 1), kinds.split(DIRECTIONS_AT_ONCE, 2), strict=True
    ):
        gradients = target.gradient(mode + torch.cat([shifts, -shifts], 1))
        mean_change = mean_change + kind.repeat(1, 1, 2) @ (gradients - centre) / (2 * _PROBE**2)
    white = whitening.vjp(mean_change).nan_to_num(0.0)
    # The expansion holds only nearby: within an sd, or for the many within a typical draw.
    reach = mode.new_tensor([[1.0], [mode.shape[-1] ** 0.5]])
    steps, excess = whitening.step(white), white.abs().amax(-1, keepdim=True) / reach
    sd = (whitening.rows.square().sum(1, keepdim=True) + sizes.square()).sqrt()
    steps = steps / excess.clamp(min=1)
    return coordinates._replace(origin=coordinates.origin + steps.sum(1, keepdim=True)), steps / sd


def laplace_trace(
    target: Target, coordinates: Coordinates, chains: int, draws: int, generator: torch.Generator
) -> Trace:
    """Independent draws, laid out as chains.

    Where no event comes early, the log hazard has a wide normal distribution, part of which lies
    far up an exponential wall. The posterior ends at that wall, so such draws are made again.
    """
    smoothing = Smoothing(target.penalties, coordinates.b)
    marginal = TauMarginal.of(coordinates, smoothing)
    w, log_tau = _normal_draws(coordinates, marginal, chains * draws, generator)
    first = _heights(target, w[:, :_FIRST_LOOK])
    # Under a normal distribution the heights vary as half a χ² does, on d degrees of freedom at
    # most.
    lowest = first.median(1, keepdim=True).values - 3 * (1 + w.shape[-1] ** 0.5)
    if ((first < lowest).sum(1) > _FIRST_LOOK // 200).any():
        is_lost = torch.cat([first, _heights(target, w[:, _FIRST_LOOK:])], 1) < lowest
        for _ in range(_MOST_REDRAWS):
            if not (count := int(is_lost.sum(1).max())):
                break
            new_w, new_log_tau = _normal_draws(coordinates, marginal, count, generator)
            is_needed = torch.arange(count, device=w.device) < is_lost.sum(1, keepdim=True)
            w[is_lost], log_tau[is_lost] = new_w[is_needed], new_log_tau[is_needed]
            is_lost = is_lost.masked_scatter(is_lost, (_heights(target, new_w) < lowest)[is_needed])
    delta = gamma(smoothing.delta_shape, smoothing.delta_rate(log_tau.exp()), generator)
    accepted = torch.ones_like(delta[..., 0])
    columns = w, log_tau, delta, accepted, accepted == 0
    return Trace._make(column.unflatten(1, (chains, draws)) for column in columns)


def _normal_draws(
    coordinates: Coordinates, marginal: TauMarginal, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    sets, weights, dimension = coordinates.lam.shape
    log_tau = marginal.quantile(uniform((sets, count, weights), coordinates.b, generator))
    w = log_tau.new_empty((sets, count, dimension))
    for some, own in zip(*(x.split(_per_chunk(coordinates), 1) for x in (w, log_tau)), strict=True):
        some.copy_(
            coordinates.position(coordinates.correlate(normal(some.shape, w, generator)), own).w
        )
    return w, log_tau


def _heights(target: Target, w: Tensor) -> Tensor:
    parts = [unpenalized(target, x) for x in w.split(2 * DIRECTIONS_AT_ONCE, 1) if x.numel()]
    return torch.cat([w[:, :0, 0], *parts], 1).nan_to_num(-1e300, -1e300, -1e300)


def _per_chunk(coordinates: Coordinates) -> int:
    """How many points to take at once, so that temporaries stay small."""
    return max(_VALUES_AT_ONCE // coordinates.b.shape[-1], 1)
