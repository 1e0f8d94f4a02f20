"""Gaussian priors on blocks of the parameter vector, whose weight τ may be random."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcure.model.numerics import product

# How many coefficients a stratum's departure from a spline has.
WALK_STEPS = 13


@dataclass(frozen=True)
class Penalty:
    """The prior τ^(rank/2) exp(−τ · roughness / 2) on w[span].

    Its weight has τ | δ ~ Gamma(ν/2, νδ/2) and δ ~ Gamma(a, b). The default makes σ = τ^(−1/2)
    half-t, with 3 degrees of freedom and scale 1.
    """

    span: slice
    centre: Tensor  # (size,)
    root: Tensor | None = None  # R, (rank, size), or None for the identity
    floor: float = 0.0
    hyperprior: tuple[float, float, float] = (3.0, 0.5, 0.5)  # ν, a and b

    @property
    def rank(self) -> int:
        return len(self.centre if self.root is None else self.root)

    def matrix(self) -> Tensor:
        return torch.ones_like(self.centre).diag() if self.root is None else self.root

    def to(self, device: torch.device, dtype: torch.dtype) -> "Penalty":
        root = None if self.root is None else self.root.to(device, dtype)
        return replace(self, centre=self.centre.to(device, dtype), root=root)

    def roughness(self, w: Tensor) -> Tensor:
        """‖R (w[span] − centre)‖² + floor, for w shaped (..., dimension)."""
        differences = self._differences(w)
        total = (differences * differences).sum(-1)
        return total + self.floor if self.floor else total

    def slope(self, w: Tensor) -> Tensor:
        """Half the gradient of the roughness in w[span]."""
        return self._differences(w) if self.root is None else self._differences(w) @ self.root

    def _differences(self, w: Tensor) -> Tensor:
        deviation = w[..., self.span] - self.centre
        return deviation if self.root is None else product(deviation, self.root.T)


class BaselinePrior(NamedTuple):
    """The prior of the free baseline coefficients."""

    smoothness: Penalty
    level: Penalty  # on what the smoothness leaves free, with a weight of 1

    def like(self, like: Tensor) -> "BaselinePrior":
        """On a tensor's device, and in its dtype or else float32."""
        dtype = torch.promote_types(like.dtype, torch.float32)
        return BaselinePrior._make(penalty.to(like.device, dtype) for penalty in self)
