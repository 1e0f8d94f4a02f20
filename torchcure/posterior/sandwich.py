"""Draws under sampling weights, stretched to the spread that the design gives the estimate.

The weighted likelihood has curvature H, and its estimate has covariance H⁻¹ J H⁻¹, where J is the
variance of the summed scores plus the prior's precision. In coordinates where H = I, that is J, so
the draws are multiplied by its symmetric root. Large groups' levels follow the core.
"""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchcure.inference.coordinates import Coordinates
from torchcure.model.data import CureData, case_weights
from torchcure.model.spec import tail_of
from torchcure.nn.regression import PromotionTimeCure, log_prior

# The step of the central differences, in posterior sds.
_STEP = 1e-4
_VALUES_AT_ONCE = 2**19


class Sandwich(NamedTuple):
    """The linear map w + (w − centre)[:core] · stretch."""

    centre: Tensor  # (core,)
    stretch: Tensor  # (core, d)

    def __call__(self, w: Tensor) -> Tensor:
        return w + (w[..., : len(self.centre)] - self.centre) @ self.stretch


class Sampled(NamedTuple):
    """Weighted rows, and how they were sampled."""

    data: CureData
    units: Tensor  # (rows,) integers, equal for the rows that were sampled as one
    counts: Tensor  # (rows,) how many units, sampled apart, each stands for


def sandwich_of(
    model: PromotionTimeCure, coordinates: Coordinates, w: Tensor, rows: Sampled
) -> Sandwich:
    """The map for draws w, (chain, draw, d), of a model that stands at its mode."""
    directions, core = coordinates.whitening().rows[0], coordinates.core
    probes = model.vector().detach() + _STEP * torch.cat([directions, -directions])
    rows = _as_fitted(model, rows)
    slopes = _prior_gradient(model, rows.data, coordinates.log_tau[0, 0].exp(), probes)
    prior = -_difference(slopes) @ directions.T
    variances, axes = torch.linalg.eigh(
        _score_variance(model, rows, probes) + (prior + prior.T) / 2
    )
    change = axes * (variances.clamp(min=0).sqrt() - 1) @ axes.T
    stretch = torch.linalg.solve(directions[:, :core], change @ directions)
    return Sandwich(w[..., :core].mean((0, 1)), stretch.contiguous())


def score_variances(
    model: PromotionTimeCure, rows: Sampled, direction: Tensor
) -> tuple[float, float]:
    """The variance of the score along a direction of w: the design's, and the likelihood's own.

    The weighted likelihood takes a row of weight 40 for 40 rows that were sampled apart.
    """
    probes = model.vector().detach() + _STEP * torch.stack([direction, -direction])
    rows = _as_fitted(model, rows)
    apart = rows._replace(counts=case_weights(rows.data))
    return float(_score_variance(model, rows, probes)), float(_score_variance(model, apart, probes))


def _as_fitted(model: PromotionTimeCure, rows: Sampled) -> Sampled:
    device = model.centre.device
    seen = tail_of(model.spec).seen(rows.data.to(device), model.head.horizon)
    return Sampled(seen, rows.units.to(device), rows.counts.to(device))


def _difference(values: Tensor) -> Tensor:
    ahead, behind = values.chunk(2)
    return (ahead - behind) / (2 * _STEP)


@torch.enable_grad()
def _prior_gradient(model: PromotionTimeCure, data: CureData, tau: Tensor, w: Tensor) -> Tensor:
    w = w.clone().requires_grad_()
    return torch.autograd.grad(log_prior(model, data, tau, w).sum(), w)[0]


@torch.no_grad()
def _score_variance(model: PromotionTimeCure, rows: Sampled, probes: Tensor) -> Tensor:
    """Σ u u' over the units, for each one's weighted score u along the probes' directions."""
    counted = (rows.counts > 0).nonzero()[:, 0]
    units, order = rows.units[counted].sort(stable=True)
    # A block starts at a unit's first row.
    starts = torch.searchsorted(units, units[:: max(_VALUES_AT_ONCE // len(probes), 1)].clone())
    variance = probes.new_zeros(2 * [len(probes) // 2])
    for start, stop in pairwise([*starts.unique().tolist(), len(units)]):
        some, which = counted[order[start:stop]], units[start:stop] - units[start]
        scores = (
            _difference(model.log_likelihood(rows.data[some], probes)) / rows.counts[some].sqrt()
        )
        sums = scores.new_zeros(len(scores), int(which[-1]) + 1).index_add_(1, which, scores)
        variance += sums @ sums.T
    return variance
