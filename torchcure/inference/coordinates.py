"""Coordinates in which the posterior is nearly a standard normal, whatever τ is.

Let H be the likelihood's curvature at the mode and Q the fixed prior precision. A change of basis,
w = origin + z V, makes every penalty diagonal, and within each penalty's block H + Q too. Given τ,
z is then about normal with precision q = q0 + τλ and mean b / q, so u = (z − b / q) √q is about
N(0, I) at every τ. That removes the funnels between the blocks and their τ.

The sampler reads each roughness off z, as Σ λz². So V must diagonalise the penalties exactly. How
well it suits H affects only efficiency.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcure.inference.adaptation import symmetric_roots
from torchcure.inference.target import Penalty, Target, unpenalized_gradient

_DIFFERENCE_STEP = 1e-4
DIRECTIONS_AT_ONCE = 32
_LEAST_EIGENVALUE = 1e-12
# The most log-likelihood that the quadratic may promise along a direction with little curvature.
_MOST_GAIN = 12.0


class Expansion(NamedTuple):
    """The unpenalized log-posterior to second order around a point."""

    point: Tensor  # (D, 1, d)
    gradient: Tensor  # (D, 1, d)
    curvature: Tensor  # (D, d, d): H + Q

    @classmethod
    def at(cls, target: Target, point: Tensor) -> "Expansion":
        """Central differences of the exact gradient, with the directions batched as chains."""
        steps = _DIFFERENCE_STEP * target.unit
        rows = []
        for shifts in torch.diag_embed(steps).split(DIRECTIONS_AT_ONCE, 1):
            gradients = unpenalized_gradient(target, point + torch.cat([-shifts, shifts], 1))
            behind, ahead = gradients.chunk(2, 1)
            rows.append(behind - ahead)
        curvature = torch.cat(rows, 1) / (2 * steps.unsqueeze(-1))
        return cls(point, unpenalized_gradient(target, point), (curvature + curvature.mT) / 2)

    def precision(self, penalties: Sequence[Penalty], tau: Tensor) -> Tensor:
        """The Hessian of the negative log-posterior at τ, (D, 1, J)."""
        precision = self.curvature.clone()
        for penalty, weight in zip(penalties, tau.split(1, -1), strict=True):
            root = penalty.matrix()
            precision[:, penalty.span, penalty.span] += weight * (root.T @ root)
        return precision


class Position(NamedTuple):
    """A point (u, log τ), with the pieces that its density and its force share."""

    w: Tensor  # (D, C, d), as all but the τ are
    log_tau: Tensor  # (D, C, J)
    tau: Tensor
    z: Tensor
    mean: Tensor  # b / q
    q: Tensor
    penalty: Tensor  # τλ


class Coordinates(NamedTuple):
    """The rows of `basis` are directions in w: each penalty's, and then the unpenalized ones."""

    origin: Tensor  # (D, 1, d)
    basis: Tensor  # (D, d, d): V
    inverse: Tensor  # (D, d, d)
    coupling: Tensor  # (D, d, d): the root of u's correlations, which lie between blocks
    q0: Tensor  # (D, 1, d)
    lam: Tensor  # (D, J, d)
    b: Tensor  # (D, 1, d)
    log_tau: Tensor  # (D, 1, J): where it was made

    @classmethod
    def of(
        cls, expansion: Expansion, penalties: Sequence[Penalty], tau: Tensor
    ) -> tuple["Coordinates", Tensor]:
        """The coordinates at τ, (D, 1, J), and whether the Hessian was positive definite.

        If it was not, its eigenvalues' magnitudes stand in.
        """
        point = expansion.point
        whiten, restore, is_definite = _whitening(expansion.precision(penalties, tau))
        rotation, lam = _rotation(whiten, penalties)
        basis, inverse = torch.linalg.solve(rotation, whiten), restore @ rotation
        coupling = symmetric_roots(rotation.mT @ rotation)[0]

        origin = point.clone()
        for penalty in penalties:
            origin[..., penalty.span] = penalty.centre
        slope = expansion.gradient @ basis.mT
        least = (slope.square() / (2 * _MOST_GAIN)).clamp(_LEAST_EIGENVALUE, 1)
        q0 = torch.maximum((1 - tau @ lam).abs(), least)
        b = slope + q0 * ((point - origin) @ inverse)
        return cls(origin, basis, inverse, coupling, q0, lam, b, tau.log()), is_definite

    def precision(self, log_tau: Tensor) -> Tensor:
        """q, (D, C, d), for log τ shaped (D, C, J)."""
        return self.q0.baddbmm(log_tau.exp(), self.lam)

    def position(self, u: Tensor, log_tau: Tensor) -> Position:
        tau, mean, q, penalty = self._conditional(log_tau)
        z = torch.addcmul(mean, u, q.rsqrt())
        return Position(self.origin.baddbmm(z, self.basis), log_tau, tau, z, mean, q, penalty)

    def locate(self, w: Tensor, log_tau: Tensor) -> tuple[Tensor, Position]:
        """The u whose `position` has these parameters, and that position."""
        tau, mean, q, penalty = self._conditional(log_tau)
        z = (w - self.origin).bmm(self.inverse)
        return (z - mean).div_(q.rsqrt()), Position(w, log_tau, tau, z, mean, q, penalty)

    def _conditional(self, log_tau: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        tau = log_tau.exp()
        penalty = tau * self.lam if tau.shape[-1] == 1 else tau.bmm(self.lam)
        q = self.q0 + penalty
        return tau, self.b / q, q, penalty


def _rotation(whiten: Tensor, penalties: Sequence[Penalty]) -> tuple[Tensor, Tensor]:
    """The map from whitened coordinates to z, (D, d, d), and λ.

    Each block takes the axes of its own marginal law, which are independent and of variance 1.
    The unpenalized coordinates are orthogonal to all blocks, and so follow their conditional mean.
    """
    axes: list[Tensor] = []
    lam = torch.zeros_like(whiten[:, :1]).repeat(1, len(penalties), 1)
    for index, penalty in enumerate(penalties):
        root = penalty.matrix()
        vectors, singular, _ = torch.linalg.svd(whiten[..., penalty.span] @ root.T, index == 0)
        first, count = sum(block.shape[-1] for block in axes), min(root.shape)
        lam[:, index, first : first + count] = singular[:, :count].square()
        if len(penalties) == 1:
            return vectors, lam
        axes.append(vectors[..., :count])
    penalized = torch.cat(axes, -1)
    free = torch.linalg.qr(penalized, mode="complete").Q[..., penalized.shape[-1] :]
    return torch.cat([penalized, free], -1), lam


def _whitening(precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """W with W · precision · W' = I, its inverse, and whether precision is positive definite."""
    precision = precision.nan_to_num(0.0, 0.0, 0.0)
    # On a unit diagonal the eigenvalues do not depend on the covariates' units.
    diagonal = precision.diagonal(dim1=-2, dim2=-1).abs().unsqueeze(-1)
    scale = torch.where(diagonal > 1e-100, diagonal, 1.0).sqrt()
    values, vectors = torch.linalg.eigh(precision / scale / scale.mT)
    roots = values.abs().clamp(min=_LEAST_EIGENVALUE).sqrt().unsqueeze(-2)
    return (vectors / roots / scale).mT, vectors * roots * scale, values[..., 0] > 0
