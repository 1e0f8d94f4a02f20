"""Gaussian priors on blocks of the parameter vector, whose weight τ may be random."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcure.model.spec import Spec, tail_of
from torchcure.model.splines import cubic_basis, dense_basis, difference_matrix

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
    law: tuple[float, float, float] = (3.0, 0.5, 0.5)  # ν, a and b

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
        # Sums of products stay in full precision under autocast, where a matmul would not.
        return deviation if self.root is None else (self.root * deviation.unsqueeze(-2)).sum(-1)


class BaselinePrior(NamedTuple):
    """The prior of the free baseline coefficients."""

    smoothness: Penalty
    level: Penalty  # on what the smoothness leaves free, with a weight of 1

    def like(self, like: Tensor) -> "BaselinePrior":
        """On a tensor's device, and in its dtype or else float32."""
        dtype = torch.promote_types(like.dtype, torch.float32)
        return BaselinePrior._make(penalty.to(like.device, dtype) for penalty in self)


@lru_cache(maxsize=16)
def baseline_prior(spec: Spec) -> BaselinePrior:
    with torch.inference_mode(False):  # The tensors are kept, and may meet autograd later.
        return BaselinePrior._make(_given_pinned(root, spec) for root in _roots(spec))


def strata_walk(spec: Spec) -> np.ndarray:
    """From a stratum's N(0, σ²I) coefficients to what it adds to φ, (K, `WALK_STEPS`).

    That is a first-order random walk. Over the knots' scale its curve has the mean 0, and the root
    mean square σ. Another K than the default takes the same walk at other points.
    """
    size, points = spec.basis_size, torch.linspace(0, 1, 501, dtype=torch.float64, device="cpu")
    basis = np.eye(size)
    if spec.baseline != "piecewise":
        basis = dense_basis(*cubic_basis(points, spec.knots), size).numpy()
    walk = (np.linspace(0, WALK_STEPS, size)[:, None] - np.arange(WALK_STEPS)).clip(0, 1)
    walk -= (basis @ walk).mean(0)
    return walk / (np.sqrt(np.square(basis @ walk).sum(1).mean()) or 1.0)


def _roots(spec: Spec) -> tuple[np.ndarray, np.ndarray]:
    size = spec.basis_size
    if spec.baseline == "piecewise":
        return np.zeros((0, size)), np.eye(size) / spec.level_sd
    differences = difference_matrix(size, spec.penalty_order)
    if spec.ridge:
        stacked = np.vstack([differences, math.sqrt(spec.ridge) * np.eye(size)])
        return np.linalg.qr(stacked).R, np.zeros((0, size))
    powers = np.vander(np.linspace(-1, 1, size), spec.penalty_order)
    return differences, np.linalg.qr(powers).Q.T / (spec.level_sd * math.sqrt(size))


def _given_pinned(root: np.ndarray, spec: Spec) -> Penalty:
    """‖root · φ‖², as a penalty on the free coefficients."""
    centre, floor = np.zeros(root.shape[1]), 0.0
    if pinned := tail_of(spec).pinned:
        root, offset = root[:, : -len(pinned)], root[:, -len(pinned) :] @ pinned
        centre = np.linalg.lstsq(root, -offset, rcond=None)[0]
        floor = float(np.square(root @ centre + offset).sum())
    tensors = torch.from_numpy(centre), torch.from_numpy(root.copy())
    return Penalty(slice(0, len(centre)), *tensors, floor, (spec.nu, spec.a, spec.b))
