"""A fit's residuals."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcure._torch_settings import with_default_settings
from torchcure.columns.reading import find_column, finite_numbers, kind_of, refuse_missing
from torchcure.empirical import curves
from torchcure.model.data import case_weights
from torchcure.plots import canvas, fits
from torchcure.plots.canvas import Axes
from torchcure.plots.fits import AnyFit
from torchcure.results.fit import state_of
from torchcure.results.scores import drawn_cox_snell

_MOST_LEVELS = 40
_BINS = 8


@with_default_settings
def residuals(
    fit: AnyFit, against: str | None = None, *, data: Any = None, ax: Axes | None = None
) -> Axes:
    """The Cox-Snell plot, or the martingale residuals against a column.

    In a good fit the first follows the diagonal, and the second has no trend in its means, by
    bin or by level. In the first, a rounded event is drawn at random within its step.
    For a column that the fit did not read, pass the frame as `data`.

    Example:
        >>> tc.plots.residuals(fit, against="w1").get_xlabel()
        'w1'
    """
    frame = fits.rows_with(fit, data, against)
    if against is None:
        return _cox_snell(fit, frame, ax)
    column = find_column(frame, against)
    levels = None
    if kind_of(column) != "label":
        x = bins = finite_numbers(column)
        if len(np.unique(x)) > _BINS:
            bins = np.ceil(_BINS * pd.Series(x).rank(pct=True).to_numpy())
    else:
        refuse_missing(column, column.isna())
        bins, levels = column.factorize(sort=True)
        if len(levels) > _MOST_LEVELS:
            raise ValueError(f"Column {against!r} has {len(levels):,} levels; {_MOST_LEVELS} fit.")
        x = bins + np.random.default_rng(0).uniform(-0.2, 0.2, len(bins))
    ax, causes = canvas.axes(ax), fits.by_cause(fit)
    weights = case_weights(fits.outcomes(fit, frame)).numpy()
    for (cause, own), style in zip(causes.items(), canvas.styles(), strict=False):
        y = own.residuals(frame)["martingale"].to_numpy()
        points = pd.DataFrame({"x": x if levels is None else bins, "y": y, "n": 1.0})
        sums = points.mul(weights, axis=0).groupby(bins).sum().query("n > 0")
        ax.plot(x, y, ".", color=style["color"], alpha=0.2, markeredgewidth=0, zorder=1)
        style = style | ({} if levels is None else {"linestyle": ""})
        means = sums["x"] / sums["n"], sums["y"] / sums["n"]
        ax.plot(*means, marker="o", mec="white", label=canvas.label(cause), **style)
    ax.axhline(0, color="0.5", linewidth=0.8)
    if levels is not None:
        canvas.name_ticks(ax, list(levels))
    return canvas.finish(ax, against, "Martingale residual, with means")


def _cox_snell(fit: AnyFit, frame: pd.DataFrame, ax: Axes | None) -> Axes:
    fits.refuse_outcomes(fit, "A Cox-Snell plot", "upper", "background")
    ax = canvas.axes(ax)
    for (cause, own), style in zip(fits.by_cause(fit).items(), canvas.styles(), strict=False):
        rows = fits.outcomes(own, frame)
        if rows.upper is None:
            residual = torch.tensor(own.residuals(frame)["cox_snell"].to_numpy())
        else:
            residual = drawn_cox_snell(state_of(own), frame)
        curve = curves.nelson_aalen(residual, rows.event, None, rows.weights)
        ax.step(*curve, where="post", label=canvas.label(cause), **style)
    ax.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
    return canvas.finish(ax, "Cox-Snell residual", "Its cumulative hazard")
