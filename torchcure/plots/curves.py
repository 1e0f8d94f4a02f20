"""Predicted curves, with their bands."""

from typing import Any

import numpy as np
import pandas as pd

from torchcure._torch_settings import with_default_settings
from torchcure.columns.tables import as_frame
from torchcure.nn.distribution import Among
from torchcure.plots import canvas, fits
from torchcure.plots.canvas import Axes
from torchcure.plots.fits import AnyFit
from torchcure.results.causes_fit import CausesFit


@with_default_settings
def survival(
    fit: AnyFit,
    new: Any,
    times: Any = None,
    among: Among = "population",
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The survival curve and band of each row of `new`, named by its label.

    Dotted lines mark where the data and any outside counts end, if the times reach them.

    Example:
        >>> tc.plots.survival(fit, new, among="susceptible").get_ylabel()
        'Survival, susceptible'
    """
    frame = as_frame(new, "new")
    canvas.check_curves(len(frame), "new has")
    ends = fits.data_ends(fit)
    times = _grid(fit, times, max(*ends.values(), _horizon(fit)))
    if not isinstance(fit, CausesFit):
        band = fit.survival(frame, times, among, level=level)
    elif among == "population":
        band = fit.survival(frame, times, level=level)
    else:
        raise ValueError("Each cause has its own susceptible: pass one of causes.fits[cause].")
    _draw_bands(ax := canvas.axes(ax), {None: band}, frame.index)
    last = band.index.get_level_values(-1).max()
    canvas.mark_ends(ax, {name: end for name, end in ends.items() if end <= last})
    return canvas.finish_survival(ax, f"Survival, {among}")


@with_default_settings
def hazard_ratio(
    fit: AnyFit,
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
    frame, causes = as_frame(new, "new"), fits.by_cause(fit)
    canvas.check_curves(len(frame) * len(causes), "new has")
    bands = {
        cause: own.hazard_ratio(
            frame, reference, _grid(own, times, _horizon(own)), among, level=level
        )
        for cause, own in causes.items()
    }
    _draw_bands(
        ax := canvas.axes(ax), {k: x.transform(np.log) for k, x in bands.items()}, frame.index
    )
    ax.axhline(0, color="0.5", linewidth=0.8)
    return canvas.finish(ax, "Time", f"Log hazard ratio, {among}")


def _draw_bands(ax: Axes, bands: dict[Any, pd.DataFrame], labels: pd.Index) -> None:
    """A curve for each cause and row."""
    styles = canvas.styles()
    for cause, band in bands.items():
        values = band.to_numpy().reshape(len(labels), -1, 3)
        times = band.index.get_level_values(-1).to_numpy()[: values.shape[1]]
        order = times.argsort()
        for label, rows, style in zip(labels, values[:, order], styles, strict=False):
            (median, lower, upper), x = rows.T, times[order]
            ax.fill_between(x, lower, upper, color=style["color"], alpha=0.12, linewidth=0)
            ax.plot(x, rows[:, 1:], linewidth=0.5, **style)
            name = canvas.label(cause, label if len(labels) > 1 else None)
            ax.plot(x, median, label=name, **style)


def _horizon(fit: AnyFit) -> float:
    return max(state.run.model.head.horizon for state in fits.states(fit))


def _grid(fit: AnyFit, times: Any, end: float) -> Any:
    if isinstance(times, str):
        raise ValueError(f"A curve needs a list of times, not a column's name; got {times!r}.")
    return fits.time_grid(fit, end) if times is None else times
