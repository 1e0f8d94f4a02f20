"""The restricted mean survival time, ∫ S(u) du from 0 to t."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchcure._settings import check_choice
from torchcure.model.baseline import Baseline
from torchcure.model.distribution import Among, CureDistribution

_NODES = 4
_PANELS = 24
_GROWTH = 1.3


def restricted_mean(
    distribution: CureDistribution, baseline: Baseline, times: Tensor, among: Among
) -> Tensor:
    """Gauss-Legendre quadrature in √u, one panel at a time. Returns (draws, rows, times)."""
    if times.isinf().any():
        raise ValueError("times must be finite: the cured stay event-free for ever.")
    ends = times.cpu().numpy()
    check_choice("among", among, ("population", "susceptible"))
    edges = np.sqrt(_edges(baseline, ends))
    positions, weights = np.polynomial.legendre.leggauss(_NODES)
    total = torch.zeros_like(distribution.log_theta)
    result = total.new_zeros((*total.shape, len(ends)))
    for left, right in pairwise(edges):
        roots = left + (right - left) * (positions + 1) / 2
        survival = distribution.survival(roots**2, among)
        total += survival @ total.new_tensor(weights * roots * (right - left))
        result[..., np.flatnonzero(np.sqrt(ends) == right).tolist()] = total.unsqueeze(-1)
    return result


def _edges(baseline: Baseline, ends: np.ndarray) -> np.ndarray:
    """Panels that end at the knots and the requested times, and widen towards 0 and infinity."""
    horizon, last = baseline.horizon, ends.max()
    edges = [np.linspace(0, 1, _PANELS + 1) ** 2, 4.0 ** -np.arange(5, 12)]
    if baseline.spec.baseline == "piecewise":
        edges.append(baseline.knots.cpu().numpy())
    if baseline.spec.tail != "zero" and last > horizon:
        # The hazard that is kept past the horizon may be huge, as a pinned one is.
        count = int(np.log(last / horizon * 1e4) / np.log(_GROWTH)) + 1
        edges.append(1 + 1e-4 * _GROWTH ** np.arange(count))
    every = np.unique(np.concatenate([np.concatenate(edges) * horizon, ends]))
    return every[every <= last]
