"""Rules for integrating the baseline hazard over s = t / T in [0, 1].

A rule cuts the range into panels with m nodes each. Node g contributes the increment
weight_g · h0(s_g), and the integral up to any point is the sum of the earlier panels' increments
plus a share of each increment in the point's own panel. So the number of exponentials does not
grow with the number of rows, and each row needs only m + 1 numbers.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

_GAUSS_NODES = 4
_LEAST_PANELS = 22


class Rule(NamedTuple):
    """P panels of m nodes. Panel edges are on the axis x = s^(1/power)."""

    power: int
    edges: np.ndarray  # (P + 1,)
    nodes: np.ndarray  # (P, m), as values of s
    weights: np.ndarray  # (P, m)
    shares: np.ndarray  # (P, m, degree + 1): polynomials in the position within the panel


@lru_cache(maxsize=16)
def gauss_rule(intervals: int, power: int) -> Rule:
    """Integrate, exactly, the cubic through four Gauss nodes in each panel.

    Panels end at the knots, where the log hazard stops being one polynomial.
    """
    panels = intervals * max(2, math.ceil(_LEAST_PANELS / intervals))
    edges = np.linspace(0, 1, panels + 1)
    left, width = edges[:-1, None, None], 1 / panels
    positions = (np.polynomial.legendre.leggauss(_GAUSS_NODES)[0] + 1) / 2
    lagrange = np.linalg.inv(np.vander(positions, increasing=True)).T

    # ds = power · x^(power − 1) dx, with x = left + width · position.
    constant, linear = (2 * left, 2 * width) if power == 2 else (np.ones_like(left), 0.0)
    integrand = constant * np.pad(lagrange, ((0, 0), (0, 1)))
    integrand += linear * np.pad(lagrange, ((0, 0), (1, 0)))
    partial = width * np.polynomial.polynomial.polyint(integrand, axis=-1)
    weights = partial.sum(-1)
    nodes = (left[..., 0] + width * positions) ** power
    return Rule(power, edges, nodes, weights, partial / weights[..., None])


def midpoint_rule(edges: np.ndarray, *, whole: bool) -> Rule:
    """One node a panel. It is exact for a hazard that is constant in each.

    With `whole`, the panel that holds a point counts in full, as in the paper.
    """
    widths = np.diff(edges)[:, None]
    share = np.array([1.0, 0.0] if whole else [0.0, 1.0])
    return Rule(
        1, edges, edges[:-1, None] + widths / 2, widths, np.tile(share, (len(widths), 1, 1))
    )
