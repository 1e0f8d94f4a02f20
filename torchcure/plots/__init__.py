"""Plots of data and of fits. Each draws on the axes given, or on new ones, and returns them.

Groups differ in line style as well as in colour, so the plots can be read in grey. Given competing
events, a plot of survival is of no event of any cause, and the others show each cause.
"""

from torchcure.plots.causes import cumulative_incidence
from torchcure.plots.coefficients import forest, traces
from torchcure.plots.curves import hazard_ratio, survival
from torchcure.plots.forecasts import backtest
from torchcure.plots.held_out import calibration
from torchcure.plots.misfit import check
from torchcure.plots.observed import fitted_curves, kaplan_meier
from torchcure.plots.residual import residuals
from torchcure.plots.terms import effects

__all__ = [
    "backtest",
    "calibration",
    "check",
    "cumulative_incidence",
    "effects",
    "fitted_curves",
    "forest",
    "hazard_ratio",
    "kaplan_meier",
    "residuals",
    "survival",
    "traces",
]
