"""Rules for integrating the baseline hazard over s in [0, 1], the share of the way to T.

A rule cuts the range into panels with m increments each. The integral up to any point is the sum of
the earlier panels' increments plus a share of each increment in the point's own panel. So the
number of exponentials does not grow with the number of rows, and each row needs only m + 1 numbers.
No increment is negative and no share falls, so the integral never falls.
"""

import math
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

Shares = TypeVar("Shares", np.ndarray, Tensor)

_LEAST_PANELS = 22
# The cubic Bernstein polynomials, which are positive on [0, 1] and sum to 1: (polynomial, power).
_BERNSTEIN = np.array([[1, -3, 3, -1], [0, 3, -6, 3], [0, 0, 3, -3], [0, 0, 0, 1]])
_POSITIONS = (np.polynomial.legendre.leggauss(4)[0] + 1) / 2
# From a cubic's values at the Gauss nodes to its Bernstein coefficients.
TO_BERNSTEIN = np.linalg.inv(np.vander(_POSITIONS, increasing=True) @ _BERNSTEIN.T)
# Of the bound in `floored`. Where the log hazard moves by less than 2 in a panel, it is idle.
FLOOR_SHARE = 2 / 3


class Clock(NamedTuple):
    """The axis on which a baseline's knots are equally spaced.

    A position x from 0 to 1 is the share s = slope · x + (1 − slope) x² of the way to T.

    A knot where the data say nothing puts a thin, bent valley in the posterior. So the data may
    move the knots: past a first step of rounded times, or to where the first row enters.

    Attributes:
        start: The time from which the way is counted. There is no hazard before it.
        slope: 0 for knots that are even in √t, and 1 for those even in t.
    """

    start: float = 0.0
    slope: float = 0.0

    def share(self, x: Shares) -> Shares:
        return self.slope * x + (1 - self.slope) * x**2

    def position(self, s: Tensor) -> Tensor:
        if self.slope == 1:
            return s
        if self.slope == 0:  # The floor keeps the derivative finite at time 0.
            return s.clamp(min=torch.finfo(s.dtype).tiny).sqrt()
        return 2 * s / (self.slope + (self.slope**2 + 4 * (1 - self.slope) * s).sqrt())


class Rule(NamedTuple):
    """P panels of m nodes. Panel edges are positions on the clock.

    Node g holds weight_g · h0(s_g), which is its increment if the panel has no other node.
    """

    clock: Clock
    edges: np.ndarray  # (P + 1,)
    nodes: np.ndarray  # (P, m), as values of s
    weights: np.ndarray  # (P, m)
    shares: np.ndarray  # (P, m, degree + 1): polynomials in the position within the panel
    masses: np.ndarray  # (P, m): the increments of a hazard of 1

    @property
    def blend(self) -> np.ndarray:
        """From what a Gauss panel's nodes hold to its increments, (P, m, m). It keeps their sum."""
        return self.masses[..., None] * TO_BERNSTEIN / self.weights[:, None]


@lru_cache(maxsize=16)
def gauss_rule(intervals: int, clock: Clock) -> Rule:
    """Integrate the cubic through four Gauss nodes in each panel, by its Bernstein terms.

    Panels end at the knots, where the log hazard stops being one polynomial.
    """
    panels = intervals * max(2, math.ceil(_LEAST_PANELS / intervals))
    edges = np.linspace(0, 1, panels + 1)
    left, width = edges[:-1, None, None], 1 / panels
    # ds = (slope + 2 (1 − slope) x) dx, with x = left + width · position.
    constant, linear = clock.slope + 2 * (1 - clock.slope) * left, 2 * (1 - clock.slope) * width
    integrand = constant * np.pad(_BERNSTEIN, ((0, 0), (0, 1)))
    integrand += linear * np.pad(_BERNSTEIN, ((0, 0), (1, 0)))
    partial = width * np.polynomial.polynomial.polyint(integrand, axis=-1)
    masses, nodes = partial.sum(-1), clock.share(left[..., 0] + width * _POSITIONS)
    return Rule(clock, edges, nodes, masses @ TO_BERNSTEIN, partial / masses[..., None], masses)


def midpoint_rule(edges: np.ndarray, *, whole: bool) -> Rule:
    """One node a panel. It is exact for a hazard that is constant in each.

    With `whole`, the panel that holds a point counts in full, as in the paper.
    """
    widths = np.diff(edges)[:, None]
    shares = np.tile([1.0, 0.0] if whole else [0.0, 1.0], (len(widths), 1, 1))
    return Rule(Clock(slope=1), edges, edges[:-1, None] + widths / 2, widths, shares, widths)


def floored(increments: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """Increments that bend, below the floor, to half of it; and each one's shortfall, from 0 to 1.

    The cubic through four nodes can miss a spike between them, or dip below 0 before a leap. But
    log h0 = Σ B_j c_j is itself a cubic, so h0 ≤ Σ B_j exp(c_j) by Jensen's inequality. With
    `FLOOR_SHARE` of that as the floor, H0 grows everywhere by at least a third of h0, and no event
    can gain a hazard that is not charged for. The bend has a continuous slope, 1 − shortfall.
    """
    positive = increments.relu()
    shortfall = 1 - positive.minimum(floor) / floor
    return positive.addcmul(shortfall * shortfall, floor, value=0.5), shortfall
