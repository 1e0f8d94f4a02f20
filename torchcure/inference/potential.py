"""The posterior as the block kernel sees it: a density of x = (u, log τ), with δ integrated out."""

import torch
from torch import Tensor

from torchcure.inference.coordinates import Coordinates, Position
from torchcure.inference.smoothing import Smoothing
from torchcure.inference.target import Target


def potential(smoothing: Smoothing, at: Position, log_density: Tensor) -> Tensor:
    """−log p(x), (D, C, 1), given `unpenalized` there. Σ log q is the Jacobian of u → z."""
    twice = at.q.log().addcmul_(at.penalty, at.z.square()).sum(-1, keepdim=True)
    return twice.mul_(0.5).sub_(log_density).sub_(smoothing.log_density(at.log_tau).sum(-1, True))


class Force:
    """Minus the gradient of `potential`, computed in `dtype` from the likelihood's gradient."""

    def __init__(self, target: Target, frame: Coordinates, dtype: torch.dtype) -> None:
        self.frame = Coordinates._make(part.to(dtype) for part in frame)
        self.smoothing = Smoothing(target.penalties, self.frame.b)
        self.to_z, self.to_tau = self.frame.basis.mT.contiguous(), self.frame.lam.mT.contiguous()
        # The fixed prior's gradient in z is pull + z · bend.
        precision = target.prior_precision @ frame.basis.mT
        self.pull = (
            (target.prior_mean.unsqueeze(1) - frame.origin[..., : frame.core]) @ precision
        ).to(dtype)
        self.bend = -(frame.basis @ precision).to(dtype)

    def __call__(self, at: Position, gradient: Tensor) -> Tensor:
        """(D, C, d + J), as x is. It uses dz/d log τ = −τλ (z + b / q) / 2q."""
        by_z = (
            self._with_fringe(at, gradient)
            if self.frame.has_fringe
            else self._core(at.z, at.penalty, gradient)
        )
        terms = (at.z + at.mean).mul_(by_z).add_(1).div_(at.q).addcmul_(at.z, at.z)
        by_log_tau = self.smoothing.log_density_slope(at.log_tau, at.tau)
        by_log_tau.addcmul_(terms.bmm(self.to_tau), at.tau, value=-0.5)
        return torch.cat([by_z.mul_(at.q.rsqrt()), by_log_tau], -1)

    def _core(self, z: Tensor, penalty: Tensor, gradient: Tensor) -> Tensor:
        by_z = torch.baddbmm(self.pull, z, self.bend).addcmul_(penalty, z, value=-1)
        return by_z.baddbmm_(gradient, self.to_z)

    def _with_fringe(self, at: Position, gradient: Tensor) -> Tensor:
        """At a fixed u, the core takes the fringe along."""
        core = self.frame.core
        by_z = gradient.addcmul(at.penalty, at.z, value=-1)
        inner = self._core(at.z[..., :core], at.penalty[..., :core], gradient[..., :core])
        by_z[..., :core] = inner.baddbmm_(by_z[..., core:] / at.q[..., core:], self.frame.follow.mT)
        return by_z
