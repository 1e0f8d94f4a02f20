"""Plots of data and of fits. Each draws on the axes given, or on new ones, and returns them.

Groups differ in line style as well as in colour, so the plots can be read in grey.
"""

from torchcure.plots.causes import cumulative_incidence
from torchcure.plots.coefficients import forest, traces
from torchcure.plots.curves import hazard_ratio, survival
from torchcure.plots.held_out import calibration
from torchcure.plots.observed import fitted_curves, kaplan_meier, residuals
from torchcure.plots.terms import effects

__all__ = [
    "calibration",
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
