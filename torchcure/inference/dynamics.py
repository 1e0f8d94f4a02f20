"""Hamiltonian dynamics on x = (u, log τ), with δ integrated out: the energy, force and integrators.

The posterior is close to N(0, I), and that part of the dynamics is followed exactly, as a rotation
of (v, momentum). Between rotations, the rest of the force kicks the momentum.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcure.inference.coordinates import Coordinates, Position
from torchcure.inference.target import Smoothing, Target


def potential(smoothing: Smoothing, at: Position, log_density: Tensor) -> Tensor:
    """−log p(x), (D, C, 1), given `unpenalized` there. Σ log q is the Jacobian of u → z."""
    twice = at.q.log().addcmul_(at.penalty, at.z.square()).sum(-1, keepdim=True)
    return twice.mul_(0.5).sub_(log_density).sub_(smoothing.log_density(at.log_tau).sum(-1, True))


class Force:
    """Minus the gradient of `potential`, computed in `dtype` from the likelihood's gradient."""

    def __init__(self, target: Target, coordinates: Coordinates, dtype: torch.dtype) -> None:
        self.coordinates = Coordinates._make(part.to(dtype) for part in coordinates)
        self.smoothing = Smoothing(target.penalties, self.coordinates.b)
        self.to_z, self.to_tau = (
            self.coordinates.basis.mT.contiguous(),
            self.coordinates.lam.mT.contiguous(),
        )
        # The fixed prior's gradient in z is intercept + z · hessian.
        precision = target.prior_precision @ coordinates.basis.mT
        self.intercept = (
            (target.prior_mean.unsqueeze(1) - coordinates.origin[..., : coordinates.core])
            @ precision
        ).to(dtype)
        self.hessian = -(coordinates.basis @ precision).to(dtype)

    def __call__(self, at: Position, gradient: Tensor) -> Tensor:
        """(D, C, d + J), as x is. It uses dz/d log τ = −τλ (z + b / q) / 2q."""
        by_z = (
            self._with_levels(at, gradient)
            if self.coordinates.has_diagonal_block
            else self._core(at.z, at.penalty, gradient)
        )
        terms = (at.z + at.mean).mul_(by_z).add_(1).div_(at.q).addcmul_(at.z, at.z)
        by_log_tau = self.smoothing.log_density_slope(at.log_tau, at.tau)
        by_log_tau.addcmul_(terms.bmm(self.to_tau), at.tau, value=-0.5)
        return torch.cat([by_z.mul_(at.q.rsqrt()), by_log_tau], -1)

    def _core(self, z: Tensor, penalty: Tensor, gradient: Tensor) -> Tensor:
        by_z = torch.baddbmm(self.intercept, z, self.hessian).addcmul_(penalty, z, value=-1)
        return by_z.baddbmm_(gradient, self.to_z)

    def _with_levels(self, at: Position, gradient: Tensor) -> Tensor:
        """At a fixed u, the core takes the diagonal block along."""
        core = self.coordinates.core
        by_z = gradient.addcmul(at.penalty, at.z, value=-1)
        inner = self._core(at.z[..., :core], at.penalty[..., :core], gradient[..., :core])
        by_z[..., :core] = inner.baddbmm_(
            by_z[..., core:] / at.q[..., core:], self.coordinates.follow.mT
        )
        return by_z


class Scheme(NamedTuple):
    """A kick, a turn, a kick and so on, as multiples of the angle of one step."""

    kicks: tuple[float, ...]
    turns: tuple[float, ...]

    @classmethod
    def of(cls, steps: int) -> "Scheme":
        """Leapfrog, or the schemes of Blanes, Casas and Sanz-Serna (2014), which err less."""
        if steps == 2:
            return cls((0.4236, 1.1528, 0.4236), (1.0, 1.0))
        if steps == 3:
            return cls((0.3566, 1.1434, 1.1434, 0.3566), (0.8886, 1.2228, 0.8886))
        return cls((0.5, *[1.0] * (steps - 1), 0.5), (1.0,) * steps)

    def travel_(
        self,
        v: Tensor,
        momentum: Tensor,
        force: Tensor,
        angle: Tensor,
        force_at: Callable[[Tensor], Tensor],
    ) -> None:
        """All but the last kick, in place. A force is the gradient of log p, and is overwritten."""
        angles = {turn: turn * angle for turn in set(self.turns)}
        rotations = {turn: (size.cos(), size.sin()) for turn, size in angles.items()}
        for step, turn in enumerate(self.turns):
            force = force_at(v) if step else force
            momentum.addcmul_(angle, force.add_(v), value=self.kicks[step])
            cos, sin = rotations[turn]
            advance = momentum * sin
            momentum.mul_(cos).addcmul_(v, sin, value=-1)
            v.mul_(cos).add_(advance)

    def arrive_(self, v: Tensor, momentum: Tensor, force: Tensor, angle: Tensor) -> None:
        """The last kick. It stands apart because the caller keeps the pieces of its force."""
        momentum.addcmul_(angle, force.add_(v), value=self.kicks[-1])


class Leapfrog(Scheme):
    """The same kicks, with the whole force, and straight lines between them."""

    def travel_(
        self,
        v: Tensor,
        momentum: Tensor,
        force: Tensor,
        angle: Tensor,
        force_at: Callable[[Tensor], Tensor],
    ) -> None:
        for step, turn in enumerate(self.turns):
            momentum.addcmul_(angle, force_at(v) if step else force, value=self.kicks[step])
            v.addcmul_(angle, momentum, value=turn)

    def arrive_(self, v: Tensor, momentum: Tensor, force: Tensor, angle: Tensor) -> None:
        momentum.addcmul_(angle, force, value=self.kicks[-1])
