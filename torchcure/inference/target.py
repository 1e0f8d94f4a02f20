"""All that inference knows about a model.

A target is a batch of D posteriors over a vector w of one dimension d:

    log p(w, τ) = log-likelihood(w) − (w − μ)'Q(w − μ) / 2 − Σ τ · roughness(w) / 2 + terms in τ

Points are float64 tensors (D, C, d): C chains for each data set.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor


@dataclass(frozen=True)  # So that the members may be read-only.
class Penalty(Protocol):
    """roughness(w) = ‖matrix (w[span] − centre)‖² + floor. `model.priors.Penalty` has the rest."""

    span: slice
    centre: Tensor
    floor: float
    rank: int
    nu: float
    a: float
    b: float

    def matrix(self) -> Tensor: ...
    def roughness(self, w: Tensor) -> Tensor: ...
    def slope(self, w: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Target(Protocol):
    penalties: Sequence[Penalty]  # on separate spans, the baseline's first
    prior_mean: Tensor  # μ, (D, d)
    prior_precision: Tensor  # Q, (d, d)
    start: Tensor  # (D, d): where the search for the mode begins
    unit: Tensor  # (D, d): each parameter's natural size

    def log_likelihood(self, w: Tensor) -> Tensor:
        """(D, C)."""

    def gradient(self, w: Tensor) -> Tensor:
        """The gradient of the log-likelihood, (D, C, d). Here w may be float32, and so is that."""

    def to(self, dtype: torch.dtype) -> "Target":
        """The same target, with its arithmetic on rows done in `dtype`."""


def unpenalized(target: Target, w: Tensor) -> Tensor:
    """The terms of the log-posterior that hold no τ, (D, C)."""
    deviation = w - target.prior_mean.unsqueeze(1)
    prior = torch.linalg.vecdot(deviation @ target.prior_precision, deviation)
    return target.log_likelihood(w).sub(prior, alpha=0.5)


def unpenalized_gradient(target: Target, w: Tensor) -> Tensor:
    """The gradient of `unpenalized`, (D, C, d)."""
    pull = (target.prior_mean.unsqueeze(1) - w) @ target.prior_precision
    return pull.add_(target.gradient(w))
