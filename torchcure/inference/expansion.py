"""The log-posterior to second order, with no matrix as large as the fringe squared."""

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


class Expansion(NamedTuple):
    """The unpenalized log-posterior around a point, with h coefficients in its core."""

    point: Tensor  # (D, 1, d)
    gradient: Tensor  # (D, 1, d)
    curvature: Tensor  # (D, h, h): H + Q
    cross: Tensor  # (D, h, d − h): between the core and the fringe
    diagonal: Tensor  # (D, 1, d − h): within the fringe
    bend: Callable[[Tensor], Tensor]  # the whole curvature times directions, (D, k, d)

    @classmethod
    def at(cls, target: Target, point: Tensor) -> "Expansion":
        core, bend = core_size(target), partial(_bend, target, point)
        unit = target.unit[:, :core, None]
        rows = bend(pad(unit.squeeze(-1).diag_embed(), (0, point.shape[-1] - core))) / unit
        diagonal = torch.zeros_like(point)
        if fringe := fringe_masks(target.penalties, point, core):
            # No row has two levels of one group, so one direction serves them all.
            masks = torch.cat(fringe, 1)
            diagonal = (bend(masks) * masks).sum(1, keepdim=True)
        curvature = (rows[..., :core] + rows[..., :core].mT) / 2
        gradient = unpenalized_gradient(target, point)
        return cls(point, gradient, curvature, rows[..., core:], diagonal[..., core:], bend)

    def following(self, weights: Tensor, groups: int) -> tuple[Tensor, Tensor]:
        """How the fringe's conditional mean moves with the core, and the curvature that takes up.

        It solves (H + τ) F = cross by conjugate gradients, for the fringe's τ, (D, 1, d − h). One
        group's H is diagonal, but crossed groups compete for what the intercept gives up.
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
            image = self.bend(pad(direction / length, (core, 0)))[..., core:] * length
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


def fringe_masks(penalties: Sequence[Penalty], like: Tensor, core: int) -> list[Tensor]:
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


def _bend(target: Target, point: Tensor, directions: Tensor) -> Tensor:
    """Central differences of the exact gradient, with the directions batched as chains."""
    rows = []
    for some in directions.split(DIRECTIONS_AT_ONCE, 1):
        shifts = _DIFFERENCE_STEP * torch.cat([-some, some], 1)
        behind, ahead = unpenalized_gradient(target, point + shifts).chunk(2, 1)
        rows.append((behind - ahead) / (2 * _DIFFERENCE_STEP))
    return torch.cat(rows, 1)
