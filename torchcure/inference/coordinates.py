"""Coordinates in which the posterior is nearly a standard normal, whatever τ is.

Let H be the likelihood's curvature at the mode and Q the fixed prior precision. A change of basis,
w = origin + z V, makes every penalty diagonal, and within each penalty's block H + Q too. Given τ,
z is then about normal with precision q = q0 + τλ and mean b / q, so u = (z − b / q) √q is about
N(0, I) at every τ. That removes the funnels between the blocks and their τ.

The levels of a large group are not rotated. Each is about normal given τ and the core, with a mean
that follows the core linearly, so no matrix has more entries than the core times the levels.

The sampler reads each roughness off z, as Σ λz². So V must diagonalise the penalties exactly. How
well it suits H affects only efficiency.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure.inference.target import Penalty, Target, core_size, unpenalized_gradient

DIRECTIONS_AT_ONCE = 32
_DIFFERENCE_STEP = 1e-4
_SWEEPS = 12

_LEAST_EIGENVALUE = 1e-12
# The most log-likelihood that the quadratic may promise along a direction with little curvature.
_MOST_GAIN = 12.0


class Expansion(NamedTuple):
    """The unpenalized log-posterior around a point, with h coefficients in its core."""

    point: Tensor  # (D, 1, d)
    gradient: Tensor  # (D, 1, d)
    curvature: Tensor  # (D, h, h): H + Q
    cross: Tensor  # (D, h, d − h): between the core and the diagonal block
    diagonal: Tensor  # (D, 1, d − h): within the diagonal block
    hvp: Callable[[Tensor], Tensor]  # the whole curvature times directions, (D, k, d)

    @classmethod
    def at(cls, target: Target, point: Tensor) -> "Expansion":
        core, hvp = core_size(target), partial(_hvp, target, point)
        unit = target.unit[:, :core, None]
        rows = hvp(pad(unit.squeeze(-1).diag_embed(), (0, point.shape[-1] - core))) / unit
        diagonal = torch.zeros_like(point)
        if levels := large_group_masks(target.penalties, point, core):
            # No row has two levels of one group, so one direction serves them all.
            masks = torch.cat(levels, 1)
            diagonal = (hvp(masks) * masks).sum(1, keepdim=True)
        curvature = (rows[..., :core] + rows[..., :core].mT) / 2
        gradient = unpenalized_gradient(target, point)
        return cls(point, gradient, curvature, rows[..., core:], diagonal[..., core:], hvp)

    def following(self, weights: Tensor, groups: int) -> tuple[Tensor, Tensor]:
        """How the diagonal block's mean moves with the core, and the curvature that takes up.

        It solves (H + τ) F = cross by conjugate gradients, for the diagonal block's τ, (D, 1, d −
        h). One group's H is diagonal, but crossed groups compete for what the intercept gives up.
        """
        core, precision = self.curvature.shape[-1], self.diagonal.abs() + weights
        if groups <= 1:
            follow = self.cross / precision
            return -follow, follow @ self.cross.mT
        follow, residual = torch.zeros_like(self.cross), self.cross
        direction = residual / precision
        size = (residual * direction).sum(-1, keepdim=True)
        for _ in range(_SWEEPS):
            length = direction.abs().amax(-1, keepdim=True).clamp(min=1e-100)
            image = self.hvp(pad(direction / length, (core, 0)))[..., core:] * length
            image += weights * direction
            step = (size / (direction * image).sum(-1, keepdim=True)).nan_to_num(0, 0, 0).relu()
            follow, residual = follow + step * direction, residual - step * image
            before, size = size, (residual.square() / precision).sum(-1, keepdim=True)
            if (size < 1e-4 * self.curvature.diagonal(0, -2, -1).abs().unsqueeze(-1).sqrt()).all():
                break
            direction = residual / precision + (size / before).nan_to_num(0, 0, 0) * direction
        # In this form what is left to the core stays positive definite, however rough F is.
        taken = follow @ (self.cross + residual).mT
        return -follow, (taken + taken.mT) / 2


def large_group_masks(penalties: Sequence[Penalty], like: Tensor, core: int) -> list[Tensor]:
    """For each large group, a vector shaped as `like` that is 1 at its levels."""
    masks = []
    for penalty in penalties:
        if penalty.span.start >= core:
            masks.append(torch.zeros_like(like))
            masks[-1][..., penalty.span] = 1
    return masks


def penalized(curvature: Tensor, penalties: Sequence[Penalty], tau: Tensor) -> Tensor:
    """Add the Hessian of each penalty that lies within the matrix, at τ shaped (D, 1, J)."""
    precision = curvature.clone()
    for penalty, weight in zip(penalties, tau.split(1, -1), strict=True):
        if penalty.span.start < curvature.shape[-1]:
            precision[:, penalty.span, penalty.span] += weight * (
                penalty.matrix().T @ penalty.matrix()
            )
    return precision


def _hvp(target: Target, point: Tensor, directions: Tensor) -> Tensor:
    """Central differences of the exact gradient, with the directions batched as chains."""
    rows = []
    for some in directions.split(DIRECTIONS_AT_ONCE, 1):
        shifts = _DIFFERENCE_STEP * torch.cat([-some, some], 1)
        behind, ahead = unpenalized_gradient(target, point + shifts).chunk(2, 1)
        rows.append((behind - ahead) / (2 * _DIFFERENCE_STEP))
    return torch.cat(rows, 1)


class Position(NamedTuple):
    """A point (u, log τ), with the pieces that its density and its force share."""

    w: Tensor  # (D, C, d), as all but the τ are
    log_tau: Tensor  # (D, C, J)
    tau: Tensor
    z: Tensor
    mean: Tensor  # b / q
    q: Tensor
    penalty: Tensor  # τλ


class Whitening(NamedTuple):
    """A linear map from coordinates that are about N(0, I) to steps in w."""

    rows: Tensor  # (D, h, d): the core's directions, which the diagonal block follows
    sizes: Tensor  # (D, 1, d − h): the diagonal block's own

    def step(self, white: Tensor) -> Tensor:
        core = self.rows.shape[1]
        return pad(white[..., core:] * self.sizes, (core, 0)).baddbmm(white[..., :core], self.rows)

    def vjp(self, gradient: Tensor) -> Tensor:
        levels = gradient[..., self.rows.shape[1] :] * self.sizes
        return torch.cat([gradient @ self.rows.mT, levels], -1)


class Coordinates(NamedTuple):
    """The rows of `basis` are directions in the core: each penalty's, then the unpenalized ones."""

    origin: Tensor  # (D, 1, d)
    basis: Tensor  # (D, h, h): V
    inverse: Tensor  # (D, h, h)
    coupling: Tensor  # (D, h, h): the root of u's correlations, which lie between blocks
    follow: Tensor  # (D, h, d − h): what the core's z adds to the diagonal block's b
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
        point, core = expansion.point, expansion.curvature.shape[-1]
        origin, lam = point.clone(), torch.zeros_like(point).repeat(1, len(penalties), 1)
        for index, penalty in enumerate(penalties):
            origin[..., penalty.span] = penalty.centre
            lam[:, index, penalty.span] = float(penalty.span.start >= core)
        weights, effects = tau @ lam[..., core:], point[..., core:]
        moves, taken = expansion.following(weights, sum(p.span.start >= core for p in penalties))

        whiten, restore, is_definite = _whitening(
            penalized(expansion.curvature - taken, penalties, tau)
        )
        rotation = _rotation(whiten, penalties, lam)
        basis, inverse = torch.linalg.solve(rotation, whiten), restore @ rotation
        coupling = symmetric_roots(rotation.mT @ rotation)[0]

        by_core, by_levels = expansion.gradient.tensor_split([core], -1)
        slope = (by_core + (by_levels - weights * effects) @ moves.mT) @ basis.mT
        least = (slope.square() / (2 * _MOST_GAIN)).clamp(_LEAST_EIGENVALUE, 1)
        q0 = torch.maximum((1 - tau @ lam[..., :core]).abs(), least)
        z, diagonal = (point - origin)[..., :core] @ inverse, expansion.diagonal.abs()
        follow = basis @ moves * (diagonal + weights)
        b = torch.cat([slope + q0 * z, by_levels + diagonal * effects - z @ follow], -1)
        q0 = torch.cat([q0, diagonal], -1)
        return cls(origin, basis, inverse, coupling, follow, q0, lam, b, tau.log()), is_definite

    @property
    def core(self) -> int:
        return self.basis.shape[-1]

    @property
    def has_diagonal_block(self) -> bool:
        return self.follow.shape[-1] > 0

    def precision(self, log_tau: Tensor) -> Tensor:
        """q, (D, C, d), for log τ shaped (D, C, J)."""
        return self.q0.baddbmm(log_tau.exp(), self.lam)

    def typical_b(self) -> Tensor:
        """The root mean square of b over the core's distribution.

        With the core fixed at its mean, a large group would lose the variance that the core takes
        up, and levels nested in a smaller group would get too small a σ.
        """
        q = self.precision(self.log_tau)[..., : self.core]
        mean = self.b[..., self.core :] + (self.b[..., : self.core] / q) @ self.follow
        variance = (self.coupling @ (self.follow * q.rsqrt().mT)).square().sum(1, keepdim=True)
        return torch.cat([self.b[..., : self.core].abs(), (mean.square() + variance).sqrt()], -1)

    def whitening(self, sizes: Tensor | float = 1.0) -> Whitening:
        """Where it was made, with the core's coordinates scaled by `sizes`, (D, h, 1)."""
        q = self.precision(self.log_tau)[..., self.core :]
        return Whitening(
            self.coupling @ (torch.cat([self.basis, self.follow / q], -1) * sizes), q.rsqrt()
        )

    def correlate(self, white: Tensor) -> Tensor:
        """From N(0, I) to the approximate distribution of u."""
        return torch.cat([white[..., : self.core] @ self.coupling, white[..., self.core :]], -1)

    def position(self, u: Tensor, log_tau: Tensor) -> Position:
        tau, mean, q, penalty = self._conditional(log_tau)
        z = torch.addcmul(mean, u, q.rsqrt())
        if not self.has_diagonal_block:
            return Position(self.origin.baddbmm(z, self.basis), log_tau, tau, z, mean, q, penalty)
        pulled = self._pulled(z, q)
        z, mean = z + pulled, mean + pulled
        w = torch.cat([z[..., : self.core].bmm(self.basis), z[..., self.core :]], -1)
        return Position(w.add_(self.origin), log_tau, tau, z, mean, q, penalty)

    def centre(self) -> Tensor:
        """w at u = 0 and the τ where it was made, (D, 1, d)."""
        return self.position(torch.zeros_like(self.b), self.log_tau).w

    def locate(self, w: Tensor, log_tau: Tensor) -> tuple[Tensor, Position]:
        """The u whose `position` has these parameters, and that position."""
        tau, mean, q, penalty = self._conditional(log_tau)
        z = w - self.origin
        if self.has_diagonal_block:
            z[..., : self.core] = z[..., : self.core].bmm(self.inverse)
            mean += self._pulled(z, q)
        else:
            z = z.bmm(self.inverse)
        return (z - mean).div_(q.rsqrt()), Position(w, log_tau, tau, z, mean, q, penalty)

    def _conditional(self, log_tau: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        tau = log_tau.exp()
        penalty = tau * self.lam if tau.shape[-1] == 1 else tau.bmm(self.lam)
        q = self.q0 + penalty
        return tau, self.b / q, q, penalty

    def _pulled(self, z: Tensor, q: Tensor) -> Tensor:
        """What the core adds to each coordinate's mean."""
        return pad(z[..., : self.core].bmm(self.follow), (self.core, 0)).div_(q)


def _rotation(whiten: Tensor, penalties: Sequence[Penalty], lam: Tensor) -> Tensor:
    """The map from the whitened core to z, (D, h, h). It fills in the core's λ.

    Each block takes the axes of its own marginal distribution, which are independent and of
    variance 1. The unpenalized coordinates are orthogonal to all blocks, and so follow their
    conditional mean.
    """
    inner = {index: p for index, p in enumerate(penalties) if p.span.start < whiten.shape[-1]}
    axes: list[Tensor] = []
    for index, penalty in inner.items():
        root = penalty.matrix()
        vectors, singular, _ = torch.linalg.svd(whiten[..., penalty.span] @ root.T, len(inner) == 1)
        first, count = sum(block.shape[-1] for block in axes), min(root.shape)
        lam[:, index, first : first + count] = singular[:, :count].square()
        if len(inner) == 1:
            return vectors
        axes.append(vectors[..., :count])
    blocks = torch.cat(axes, -1)
    return torch.cat([blocks, torch.linalg.qr(blocks, "complete").Q[..., blocks.shape[-1] :]], -1)


def _whitening(precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """W with W · precision · W' = I, its inverse, and whether precision is positive definite."""
    precision = precision.nan_to_num(0.0, 0.0, 0.0)
    # On a unit diagonal the eigenvalues do not depend on the covariates' units.
    diagonal = precision.diagonal(dim1=-2, dim2=-1).abs().unsqueeze(-1)
    scale = torch.where(diagonal > 1e-100, diagonal, 1.0).sqrt()
    # Uncoupled coefficients would tie at 1, and rounding would then choose their eigenvectors.
    scale = scale * (1 + 1e-6 * torch.ones_like(scale).cumsum(-2))
    values, vectors = torch.linalg.eigh(precision / scale / scale.mT)
    # Each of them is now its own eigenvector, whose sign rounding would still choose.
    vectors = torch.where(vectors.amin(-2, keepdim=True) < 1e-9 - 1, -vectors, vectors)
    roots = values.abs().clamp(min=_LEAST_EIGENVALUE).sqrt().unsqueeze(-2)
    return (vectors / roots / scale).mT, vectors * roots * scale, values[..., 0] > 0


def symmetric_roots(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The symmetric square root of a positive definite matrix, and its inverse."""
    values, vectors = torch.linalg.eigh(matrix)
    roots = values.clamp(min=1e-12).sqrt().unsqueeze(-2)
    return (vectors * roots) @ vectors.mT, (vectors / roots) @ vectors.mT
