"""The smooth calibration curve and the decision curve, as numbers."""

import numpy as np
import torch
from scipy import special
from scipy.interpolate import CubicSpline

from torchcure.columns.reading import Array
from torchcure.validation.metrics import cloglog, regression
from torchcure.validation.outcomes import Outcomes, Status

_POINTS = 101
_LEAST_DISTINCT = 10
# With so many of the rarer of cases and controls, the spline has its knots at these quantiles.
_KNOTS = {500: (0.05, 0.275, 0.5, 0.725, 0.95), 100: (0.05, 0.35, 0.65, 0.95), 10: (0.1, 0.5, 0.9)}


def calibration_curve(outcomes: Outcomes, time: float, risk: Array) -> Array | None:
    """Predicted risks, and the observed risk at each with its pointwise 95% band, (4, points).

    It is `calibration_slope`'s regression with a natural cubic spline for the straight line, over
    the middle 98% of the predictions. It is None if the rows cannot support one.
    """
    with torch.enable_grad():
        status, x = outcomes.at(time), cloglog(torch.from_numpy(risk[outcomes.rows])).numpy()
        rarer = min(outcomes.counts @ (own > 0).numpy() for own in (status.case, status.control))
        places = next((own for least, own in _KNOTS.items() if rarer >= least), ())
        order, weights = np.argsort(x), status.weight.detach().numpy()
        low, *knots, high = np.interp([0.01, *places, 0.99], weights[order].cumsum(), x[order])
        knots = list(np.unique(np.round(knots, 8)))
        if len(knots) < 2 or len(np.unique(x.round(8))) < _LEAST_DISTINCT:
            return None
        coefficients = regression(status, torch.from_numpy(_natural_spline(x, knots)))
        if coefficients.isnan().any():
            return None
        influence = np.stack([outcomes.influence(own) for own in coefficients])
    grid = np.linspace(low, high, _POINTS)
    basis = _natural_spline(grid, knots)
    centre = basis @ coefficients.detach().numpy()
    error = special.ndtri(0.975) * np.sqrt(((basis @ (influence @ influence.T)) * basis).sum(1))
    return -np.expm1(-np.exp(np.minimum([grid, centre, centre - error, centre + error], 10)))


def _natural_spline(x: Array, knots: list[float]) -> Array:
    """An intercept, and a column for each further knot. They are straight past the outer knots."""
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = x.clip(knots[0], knots[-1])
    basis = spline(inside) + spline(inside, 1) * (x - inside)[:, None]
    return np.column_stack([np.ones_like(x), basis[:, 1:]])


def net_benefit(status: Status, risk: Array, thresholds: Array) -> Array:
    """At each threshold p, the cases at or above it less the controls there times p / (1 − p)."""
    order = np.argsort(-risk)
    treated = np.searchsorted(-risk[order], -thresholds, "right")
    cases, controls = (
        np.append(0, own.detach().numpy()[order].cumsum())[treated]
        for own in (status.case, status.control)
    )
    return cases - controls * thresholds / (1 - thresholds)
