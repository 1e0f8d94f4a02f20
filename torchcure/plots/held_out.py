"""Predictions set against what became of held-out rows."""

from typing import Any

import numpy as np
import pandas as pd

from torchcure._settings import check_count
from torchcure._torch_settings import with_default_settings
from torchcure.empirical import curves
from torchcure.empirical.counts import scaled_by_events
from torchcure.exceptions import DataWarning, warn
from torchcure.model.data import CureData, case_weights
from torchcure.plots import canvas, fits
from torchcure.plots.canvas import Axes
from torchcure.plots.fits import AnyFit
from torchcure.results.causes_fit import CausesFit

_Z = 1.96


@with_default_settings
def calibration(
    fit: AnyFit, data: Any, time: Any, *, groups: int = 10, ax: Axes | None = None
) -> Axes:
    """Kaplan-Meier survival at `time` against the mean prediction, in groups of equal weight.

    Rows are grouped by their point prediction, and equal predictions stay together. The bars are
    Greenwood's 95% intervals. For intervals and rounded times the point is Turnbull's, and the bar
    is as if each event fell in the middle of its interval.

    Example:
        >>> held_out = tc.simulation.simulate(500, seed=1)
        >>> tc.plots.calibration(fit, held_out, 5, groups=5).get_xlabel()
        'Predicted survival at 5'
    """
    state = fits.query_of(fit).state
    frame, outcomes = state.rows(data), state.schema.outcomes
    if outcomes.has_background:
        raise ValueError(
            "A calibration plot cannot allow for a background hazard: the fit predicts net "
            "survival, and Kaplan-Meier counts every death."
        )
    if len(times := outcomes.read_times(time, "time")) > 1:
        raise ValueError(f"time must be one time; got {len(times):,}.")
    rows, (end,) = fits.outcomes(fit, frame), times
    predicted = fit.survival(frame, times, point=True)["estimate"].to_numpy()
    weights = case_weights(rows).numpy()
    group = _grouped(predicted, weights, check_count("groups", groups, 1))
    points = []
    for own in ((group == code) & (weights > 0) for code in np.unique(group[weights > 0])):
        theirs = fits.for_curves(outcomes, frame[own], isinstance(fit, CausesFit))
        seen = _observed(scaled_by_events(theirs), end)
        points.append([np.average(predicted[own], weights=weights[own]), *seen])
    x, y, lower, upper = np.array(points).reshape(-1, 4).T
    if (unseen := np.isnan(y)).all():
        raise ValueError(f"No row is followed up to time {end:g}. Choose an earlier one.")
    if unseen.any():
        warn(
            DataWarning(
                f"{unseen.sum()} of the {len(y)} groups are not drawn, since none of their rows is "
                f"followed up to time {end:g}. Choose an earlier time, or fewer groups."
            )
        )
    ax = canvas.axes(ax)
    ax.errorbar(x, y, [y - lower, upper - y], fmt="o", color=canvas.COLOURS[0], linewidth=1)
    ax.axline((x[0], x[0]), slope=1, color="0.5", linestyle="--", linewidth=0.8)
    return canvas.finish(ax, f"Predicted survival at {end:g}", "Observed, with its 95% interval")


def _grouped(predicted: np.ndarray, weights: np.ndarray, groups: int) -> np.ndarray:
    """Each row's group, by the share of the weight that lies below the middle of its ties."""
    tied = pd.Series(weights).groupby(predicted).sum()
    below = (tied.cumsum() - tied / 2) / tied.sum()
    return np.floor(groups * below.loc[predicted].to_numpy())


def _observed(rows: CureData, end: float) -> tuple[float, float, float]:
    """Survival at a time and its interval, or NaN if follow-up stops short of it."""
    others, upper = (
        (rows.event, rows.entry, rows.weights),
        rows.time if rows.upper is None else rows.upper,
    )
    table = curves.risk_table((rows.time + upper) / 2, *others)
    _, events, at_risk = (x[table.times <= end].numpy() for x in table)
    survival = np.prod(1 - events / at_risk)
    if rows.upper is not None and rows.event.any():
        starts, ends, heights = curves.turnbull(rows.time, upper, *others)
        corners = np.append(0.0, np.column_stack([starts, ends]))
        survival = np.interp(end, corners, np.append(1.0, heights).repeat(2)[:-1])
    if upper.max() < end and survival > 1e-9:
        return np.nan, np.nan, np.nan
    if not 0 < survival < 1 or not len(events):
        return survival, survival, survival
    with np.errstate(divide="ignore", over="ignore"):  # On the scale of log(−log S).
        spread = np.sqrt(np.sum(events / (at_risk * (at_risk - events))))
        spread /= -np.log(survival)
        return survival, survival ** np.exp(_Z * spread), survival ** np.exp(-_Z * spread)
