"""Plots of data and of fits. Each draws on the axes given, or on new ones, and returns them.

Groups differ in dashes or markers as well as in colour, so the plots can be read in greyscale.
With competing risks, a plot of survival or of the hazard is of all causes together, and the
others show each cause.
"""

from torchcure.plots.curves import (
    cumulative_incidence,
    fitted_curves,
    hazard,
    hazard_ratio,
    kaplan_meier,
    survival,
)
from torchcure.plots.diagnostics import backtest, check, residuals, traces
from torchcure.plots.imputed import imputations
from torchcure.plots.terms import effects, forest
from torchcure.plots.validation import calibration, decision_curve, importance

__all__ = [
    "backtest",
    "calibration",
    "check",
    "cumulative_incidence",
    "decision_curve",
    "effects",
    "fitted_curves",
    "forest",
    "hazard",
    "hazard_ratio",
    "importance",
    "imputations",
    "kaplan_meier",
    "residuals",
    "survival",
    "traces",
]
