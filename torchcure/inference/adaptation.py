"""Warm-up: the step size, and the metric x = shift + v · scale that makes v close to N(0, I).

All of a data set's chains are tuned together. The metric is dense among the small blocks and the
log τ, and diagonal within a large block.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchcure.inference.coordinates import Coordinates, symmetric_roots
from torchcure.inference.target import Penalty

_WINDOW = 10

MOST_DENSE_RANK = 100


class Window(NamedTuple):
    ages: Sequence[int]  # for each iteration, how long the step size has been adapting undisturbed
    settles: bool
    collects: bool
    rescales: bool


def windows(iterations: int) -> Iterator[Window]:
    """Cut a warm-up into windows: settle, learn the scale twice, then tune the step size alone."""
    bounds = [round(share * iterations) for share in (0, 0.15, 0.4, 0.75, 1)]
    for stage, (start, stop) in enumerate(pairwise(bounds)):
        length, collects = stop - start, stage in (1, 2) and iterations >= 20
        for first in range(0, length, _WINDOW):
            last = min(first + _WINDOW, length)
            ages = range(first, last) if stage else [0] * (last - first)
            yield Window(ages, stage == 0, collects, collects and last == length)


def nudge(size: Tensor, excess_acceptance: Tensor, age: int) -> Tensor:
    """A Robbins-Monro step on a proposal's log size, towards its target acceptance rate."""
    return size * (excess_acceptance * (1 + age / 3) ** -0.7).exp()


def matched_scale(positions: Tensor, forces: Tensor) -> tuple[Tensor, Tensor]:
    """The symmetric A, and its inverse, that best turns N(0, I) into the sampled distribution.

    A² is the geometric mean of the positions' covariance and the forces' inverse covariance.
    That minimises the Fisher divergence, and on a normal distribution their sampling errors cancel,
    so a few draws are enough. Both inputs are (D, draws, dimension).
    """
    force_root, force_inverse_root = symmetric_roots(_covariance(forces))
    middle, _ = symmetric_roots(force_root @ _covariance(positions) @ force_root)
    return symmetric_roots(force_inverse_root @ middle @ force_inverse_root)


def matched_spread(positions: Tensor, forces: Tensor) -> tuple[Tensor, Tensor]:
    """The same for each coordinate alone: its centre and its sd, (D, 1, dimension).

    The mean force corrects the mean position. Among thousands of coordinates, the noise in a plain
    mean would add up to more than a step can bear.
    """
    moments = (
        torch.var_mean(_tamed(x), 1, correction=0, keepdim=True) for x in (positions, forces)
    )
    (variance, mean), (force_variance, force) = moments
    prior = 3 / positions.shape[1]
    variance = ((variance + prior) / (force_variance + prior)).sqrt()
    return mean + variance * force, variance.sqrt()


def _tamed(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0).clamp(-1e3, 1e3)


def _covariance(values: Tensor) -> Tensor:
    """The sample covariance, shrunk towards I as if by one more draw for each dimension."""
    _, count, dimension = values.shape
    values = _tamed(values)
    centred = values - values.mean(1, keepdim=True)
    identity = torch.eye(dimension, dtype=values.dtype, device=values.device)
    return (centred.mT @ centred + dimension * identity) / (count + dimension)


class Metric(NamedTuple):
    shift: Tensor  # (D, 1, n), for n = d + J
    scale: Tensor  # (D, k, k)
    unscale: Tensor  # its inverse
    spread: Tensor | None = None  # (D, 1, n), if k < n: the diagonal, where it is not dense
    dense: Tensor | None = None  # (k,), if k < n: where it is dense

    @classmethod
    def first(
        cls, coordinates: Coordinates, dense: Tensor | None, log_tau: Tensor, sd: Tensor
    ) -> "Metric":
        """From the normal approximation, and the centre and sd of each log τ, (D, 1, J)."""
        shift, coupling = (
            torch.cat([torch.zeros_like(coordinates.b), log_tau], -1),
            coordinates.coupling,
        )
        if dense is not None:
            inner = dense[: -log_tau.shape[-1]]
            coupling = coupling[:, inner][..., inner]
        pairs = zip(coupling, sd, strict=True)
        scale = torch.stack([torch.block_diag(u, own[0].diag()) for u, own in pairs])
        spread = None if dense is None else torch.ones_like(shift)
        return cls(shift, scale, scale.inverse(), spread, dense)

    def to(self, dtype: torch.dtype) -> "Metric":
        spread = None if self.spread is None else self.spread.to(dtype)
        return self._replace(shift=self.shift.to(dtype), scale=self.scale.to(dtype), spread=spread)

    def x(self, v: Tensor) -> Tensor:
        if self.spread is None:
            return self.shift.baddbmm(v, self.scale)
        return self._times(v, self.scale, self.spread).add_(self.shift)

    def v(self, x: Tensor) -> Tensor:
        spread = None if self.spread is None else 1 / self.spread
        return self._times(x - self.shift, self.unscale, spread)

    def vjp(self, force: Tensor) -> Tensor:
        """A gradient in x, as one in v."""
        return self._times(force, self.scale.mT, self.spread)

    def refined(self, v: Tensor, force: Tensor) -> "Metric":
        """The metric that suits these positions and forces, each (D, draws, n)."""
        centre, spread = v.mean(1, keepdim=True), self.spread
        if spread is not None and self.dense is not None:
            own_centre, factor = matched_spread(v, force)
            centre = own_centre.index_copy(-1, self.dense, centre[..., self.dense])
            v, force, spread = v[..., self.dense], force[..., self.dense], spread * factor
        scale, unscale = matched_scale(v, force)
        return Metric(
            self.x(centre), scale @ self.scale, self.unscale @ unscale, spread, self.dense
        )

    def _times(self, values: Tensor, matrix: Tensor, diagonal: Tensor | None) -> Tensor:
        if diagonal is None or self.dense is None:
            return values.bmm(matrix)
        inner = values.index_select(-1, self.dense).bmm(matrix)
        return (values * diagonal).index_copy_(-1, self.dense, inner)


def is_large(penalties: Sequence[Penalty]) -> list[bool]:
    """Which blocks are diagonal. The baseline's never is."""
    return [index > 0 and penalty.rank > MOST_DENSE_RANK for index, penalty in enumerate(penalties)]


def dense_places(coordinates: Coordinates, penalties: Sequence[Penalty]) -> Tensor | None:
    """The places in x = (u, log τ) outside the large blocks, or None if those are all."""
    if not any(large := is_large(penalties)):
        return None
    is_diagonal = coordinates.lam[0, large].sum(0) > 0
    return torch.cat([~is_diagonal, is_diagonal.new_ones(len(penalties))]).nonzero()[:, 0]
