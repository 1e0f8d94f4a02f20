"""The priors: a fixed Gaussian one, and a roughness penalty with a random weight τ."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcure.model.spec import Spec
from torchcure.model.splines import difference_matrix


class BaselinePrior(NamedTuple):
    """p(φ | τ) ∝ τ^(rank/2) exp(−τ ‖Rφ‖² / 2 − ‖Lφ‖² / 2)."""

    penalty_root: np.ndarray  # R, (rank, K)
    level_root: np.ndarray  # L, (K − rank, K)


@lru_cache(maxsize=16)
def baseline_prior(spec: Spec) -> BaselinePrior:
    size = spec.basis_size
    if spec.baseline == "piecewise":
        return BaselinePrior(np.zeros((0, size)), np.eye(size) / spec.level_sd)
    differences = difference_matrix(size, spec.penalty_order)
    if spec.ridge:
        stacked = np.vstack([differences, math.sqrt(spec.ridge) * np.eye(size)])
        return BaselinePrior(np.linalg.qr(stacked).R, np.zeros((0, size)))
    powers = np.vander(np.linspace(-1, 1, size), spec.penalty_order)
    null_space = np.linalg.qr(powers).Q.T
    return BaselinePrior(differences, null_space / (spec.level_sd * math.sqrt(size)))


def given_pinned(root: np.ndarray, spec: Spec) -> tuple[np.ndarray, np.ndarray, float]:
    """Write ‖root · φ‖² as ‖R (free − centre)‖² + floor, and return R, centre and floor."""
    if spec.tail != "pinned":
        return root, np.zeros(root.shape[1]), 0.0
    free, offset = root[:, :-1], root[:, -1] * spec.pinned_value
    centre = np.linalg.lstsq(free, -offset, rcond=None)[0]
    return free, centre, float(np.square(free @ centre + offset).sum())


@dataclass(frozen=True)
class Smoothing:
    """The penalized block w[:k] and its weight: τ | δ ~ Gamma(ν/2, νδ/2), δ ~ Gamma(a, b).

    The block's prior is τ^(rank/2) exp(−τ · roughness / 2).
    """

    root: Tensor  # (rank, k)
    centre: Tensor  # (k,)
    floor: float
    nu: float
    a: float
    b: float

    @classmethod
    def of(cls, spec: Spec, like: Tensor) -> "Smoothing":
        root, centre, floor = given_pinned(baseline_prior(spec).penalty_root, spec)
        return cls(like.new_tensor(root), like.new_tensor(centre), floor, spec.nu, spec.a, spec.b)

    def roughness(self, w: Tensor) -> Tensor:
        """‖R (w[:k] − centre)‖² + floor, for w shaped (..., dimension)."""
        block = w[..., : len(self.centre)]
        return ((block - self.centre) @ self.root.T).square().sum(-1) + self.floor

    def log_weight_density(self, log_tau: Tensor) -> Tensor:
        """log of τ^(rank/2) p(log τ), with δ integrated out, up to a constant."""
        knee = log_tau + math.log(self.nu / (2 * self.b))
        saturation = torch.logaddexp(knee, torch.zeros_like(knee))
        return self.tau_shape * log_tau - self.delta_shape * saturation

    def log_weight_slope(self, log_tau: Tensor) -> Tensor:
        """The derivative of `log_weight_density`."""
        knee = log_tau + math.log(self.nu / (2 * self.b))
        return torch.rsub(knee.sigmoid(), self.tau_shape, alpha=self.delta_shape)

    @property
    def tau_shape(self) -> float:
        """The shape of τ's Gamma law given w and δ."""
        return (self.nu + len(self.root)) / 2

    def tau_rate(self, w: Tensor, delta: Tensor | float) -> Tensor:
        return (self.roughness(w) + self.nu * delta) / 2

    @property
    def delta_shape(self) -> float:
        """The shape of δ's Gamma law given τ."""
        return self.a + self.nu / 2

    def delta_rate(self, tau: Tensor) -> Tensor:
        return self.b + tau * (self.nu / 2)
