"""Coordinates in which the posterior is nearly a standard normal, whatever τ is.

Let H be the likelihood's curvature at the mode, Q the fixed prior precision and P the penalty.
One change of basis, w = origin + z V, makes H + Q and P both diagonal. Given τ, z is then about
normal with precision q = q0 + τλ and mean b / q, so u = (z − b / q) √q is about N(0, I) at every
τ. That removes the funnel between the spline and τ, at a cost linear in the dimension.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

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


class Position(NamedTuple):
    """A point (u, log τ), with the pieces that its density and its force share."""

    w: Tensor  # (D, C, d), as all but log τ are
    log_tau: Tensor  # (D, C, 1)
    z: Tensor
    mean: Tensor  # b / q
    q: Tensor
    penalty: Tensor  # τλ


class Coordinates(NamedTuple):
    """The rows of `basis` are directions in w, the penalized ones first."""

    origin: Tensor  # (D, 1, d)
    basis: Tensor  # (D, d, d): V
    inverse: Tensor  # (D, d, d)
    q0: Tensor  # (D, 1, d)
    lam: Tensor  # (D, 1, d)
    b: Tensor  # (D, 1, d)
    log_tau: Tensor  # (D, 1, 1): where it was made

    @classmethod
    def of(
        cls, expansion: Expansion, penalty: Penalty, tau: Tensor
    ) -> tuple["Coordinates", Tensor]:
        """The reparametrization at τ, (D, 1, 1), and whether the Hessian was positive definite.

        If it was not, its eigenvalues' magnitudes stand in. Any invertible basis leaves the
        posterior exact, so a poor one costs only efficiency.
        """
        point, size = expansion.point, len(penalty.centre)
        root = pad(penalty.root, (0, point.shape[-1] - size))
        whiten, restore, is_definite = _whitening(expansion.curvature + tau * (root.T @ root))
        rotation, singular, _ = torch.linalg.svd(whiten @ root.T)
        basis, inverse = rotation.mT @ whiten, restore @ rotation
        lam = pad(singular.square(), (0, point.shape[-1] - singular.shape[-1])).unsqueeze(1)

        origin = point.clone()
        origin[..., :size] = penalty.centre
        slope = expansion.gradient @ basis.mT
        least = (slope.square() / (2 * _MOST_GAIN)).clamp(_LEAST_EIGENVALUE, 1)
        q0 = torch.maximum((1 - tau * lam).abs(), least)
        b = slope + q0 * ((point - origin) @ inverse)
        return cls(origin, basis, inverse, q0, lam, b, tau.log()), is_definite

    def precision(self, log_tau: Tensor) -> Tensor:
        """q, (D, C, d), for log τ shaped (D, C, 1)."""
        return torch.addcmul(self.q0, log_tau.exp(), self.lam)

    def position(self, u: Tensor, log_tau: Tensor) -> Position:
        mean, q, penalty = self._conditional(log_tau)
        z = torch.addcmul(mean, u, q.rsqrt())
        return Position(torch.baddbmm(self.origin, z, self.basis), log_tau, z, mean, q, penalty)

    def locate(self, w: Tensor, log_tau: Tensor) -> tuple[Tensor, Position]:
        """The u whose `position` has these parameters, and that position."""
        mean, q, penalty = self._conditional(log_tau)
        z = (w - self.origin).bmm(self.inverse)
        return (z - mean).div_(q.rsqrt()), Position(w, log_tau, z, mean, q, penalty)

    def _conditional(self, log_tau: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        penalty = log_tau.exp() * self.lam
        q = self.q0 + penalty
        return self.b / q, q, penalty


def _whitening(precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """W with W · precision · W' = I, its inverse, and whether precision is positive definite."""
    precision = precision.nan_to_num(0.0, 0.0, 0.0)
    # On a unit diagonal the eigenvalues do not depend on the covariates' units.
    diagonal = precision.diagonal(dim1=-2, dim2=-1).abs().unsqueeze(-1)
    scale = torch.where(diagonal > 1e-100, diagonal, 1.0).sqrt()
    values, vectors = torch.linalg.eigh(precision / scale / scale.mT)
    roots = values.abs().clamp(min=_LEAST_EIGENVALUE).sqrt().unsqueeze(-2)
    return (vectors / roots / scale).mT, vectors * roots * scale, values[..., 0] > 0
