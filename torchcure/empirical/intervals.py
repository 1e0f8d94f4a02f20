"""Turnbull's estimator for overlapping intervals, smoothed so that its slope can be read.

Turnbull's own curve moves in a few large steps, and is least sure at the end of follow-up. With
one visit each, its last steps hide a steady hazard as often as they break a true plateau. So the
same likelihood is maximized over a hazard that is constant in pieces, with a penalty on the second
differences of its log. Plenty of narrow intervals overrule the penalty.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize

from torchcure.empirical.counts import exit_times, scaled_by_events
from torchcure.model.data import CureData, case_weights

Array = NDArray[np.floating]

_PIECES = 16
# The prior sds of a second difference of the log hazard, and of its distance from the crude rate.
_CURVATURE_SD, _LEVEL_SD = 0.3, 10.0
# An exact event is an interval of this share of follow-up.
_INSTANT = 1e-7
# With a smaller share of overlapping intervals, each event can be counted in its own.
_OVERLAPPING_SHARE = 0.05


class SmoothHazard(NamedTuple):
    """A fitted piecewise-constant hazard, with its uncertainty."""

    edges: Array  # (pieces + 1,)
    rates: Array  # (pieces,)
    covariance: Array  # of the log rates

    def accrued(self, start: float, stop: float) -> tuple[float, float]:
        """The cumulative hazard between two times, and its standard error."""
        parts = self.rates * np.diff(self.edges.clip(start, stop))
        return float(parts.sum()), float(np.sqrt(parts @ self.covariance @ parts))


def intervals_overlap(data: CureData) -> bool:
    """Whether many events' intervals hold the end of another's.

    They do when subjects have visits of their own. Exact times and the steps of one grid do not.
    """
    if data.upper is None:
        return False
    weights = case_weights(data) * data.event
    lower, upper, weights = (x[weights > 0] for x in (data.time, data.upper, weights))
    ends = upper.unique()
    overlaps = torch.searchsorted(ends, upper) > torch.searchsorted(ends, lower, right=True)
    return bool(weights[overlaps].sum() > _OVERLAPPING_SHARE * weights.sum())


def smooth_hazard(data: CureData) -> SmoothHazard:
    """The penalized maximum-likelihood hazard. With a background hazard it is the excess."""
    data = scaled_by_events(data).to("cpu")
    zeros = torch.zeros_like(data.time)
    entry, lower, upper, background, weights = (
        (zeros if x is None else x).detach().double().numpy()
        for x in (data.entry, data.time, exit_times(data), data.background, case_weights(data))
    )
    start, end = entry[weights > 0].min(), upper[weights > 0].max()
    edges = start + (end - start) * np.linspace(0, 1, _PIECES + 1) ** 2

    def time_in_pieces(first: Array, last: Array) -> Array:
        overlap = np.minimum(last[:, None], edges[1:]) - np.maximum(first[:, None], edges[:-1])
        return overlap.clip(0)

    exposure = weights @ time_in_pieces(entry, lower)
    events = data.event.numpy() & (weights > 0)
    lower, upper, counts = lower[events], upper[events], weights[events]
    instant = _INSTANT * (end - start)
    lower = np.minimum(lower, upper - instant).clip(min=start)
    spans = time_in_pieces(lower, np.maximum(upper, lower + instant))
    expected = background[events] * spans.sum(1)
    crude = counts.sum() / (exposure.sum() + counts @ spans.sum(1) / 2)
    differences = np.diff(np.eye(_PIECES), 2, axis=0) / _CURVATURE_SD
    penalty = differences.T @ differences + np.eye(_PIECES) / _LEVEL_SD**2

    def cost(log_ratios: Array) -> tuple[float, Array, Array]:
        """The negative log-posterior, with its gradient and Hessian."""
        rates = crude * np.exp(log_ratios)
        gains = spans @ rates + expected
        chances = -np.expm1(-gains)
        odds = np.exp(-gains) / chances
        value = exposure @ rates - counts @ np.log(chances) + log_ratios @ penalty @ log_ratios / 2
        slope = rates * (exposure - (counts * odds) @ spans)
        curvature = np.outer(rates, rates) * (spans.T * (counts * odds / chances) @ spans)
        return value, slope + penalty @ log_ratios, curvature + np.diag(slope) + penalty

    best = minimize(
        lambda x: cost(x)[:2],
        np.zeros(_PIECES),
        jac=True,
        hess=lambda x: cost(x)[2],
        method="trust-exact",
        options={"max_trust_radius": 10.0, "gtol": 1e-3},
    ).x
    return SmoothHazard(edges, crude * np.exp(best), np.linalg.inv(cost(best)[2]))
