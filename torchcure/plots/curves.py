"""Predicted curves, with their bands."""

from typing import Any

import numpy as np
import pandas as pd

from torchcure.columns.tables import as_frame
from torchcure.nn.distribution import Among
from torchcure.plots import canvas
from torchcure.plots.canvas import Axes
from torchcure.results.fit import Fit


def survival(
    fit: Fit,
    new: Any,
    times: Any = None,
    among: Among = "population",
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The survival curve and band of each row of `new`, named by its label.

    Example:
        >>> tc.plots.survival(fit, new, among="susceptible").get_ylabel()
        'Survival, susceptible'
    """
    frame = as_frame(new, "new")
    canvas.check_curves(len(frame), "new has")
    times = _grid(fit, times)
    band = fit.survival(frame, times, among, level=level)
    ax = _draw_bands(canvas.axes(ax), band, frame.index)
    return canvas.finish_survival(ax, f"Survival, {among}")


def hazard_ratio(
    fit: Fit,
    new: Any,
    reference: Any,
    times: Any = None,
    among: Among = "population",
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The log hazard ratio of each row of `new` to `reference`, with a pointwise band.

    Example:
        >>> tc.plots.hazard_ratio(fit, new, new | {"w2": 0}).get_ylabel()
        'Log hazard ratio, population'
    """
    frame = as_frame(new, "new")
    canvas.check_curves(len(frame), "new has")
    times = _grid(fit, times)
    band = fit.hazard_ratio(frame, reference, times, among, level=level).transform(np.log)
    ax = _draw_bands(canvas.axes(ax), band, frame.index)
    ax.axhline(0, color="0.5", linewidth=0.8)
    return canvas.finish(ax, "Time", f"Log hazard ratio, {among}")


def _draw_bands(ax: Axes, band: pd.DataFrame, labels: pd.Index) -> Axes:
    values = band.to_numpy().reshape(len(labels), -1, 3)
    times = band.index.get_level_values(-1).to_numpy()[: values.shape[1]]
    order = times.argsort()
    for label, rows, style in zip(labels, values[:, order], canvas.styles(), strict=False):
        median, lower, upper = rows.T
        ax.fill_between(times[order], lower, upper, color=style["color"], alpha=0.12, linewidth=0)
        ax.plot(times[order], rows[:, 1:], linewidth=0.5, **style)
        ax.plot(times[order], median, label=str(label) if len(labels) > 1 else None, **style)
    return ax


def _grid(fit: Fit, times: Any) -> Any:
    if isinstance(times, str):
        raise ValueError(f"A curve needs a list of times, not a column's name; got {times!r}.")
    return canvas.time_grid(fit.horizon) if times is None else times
