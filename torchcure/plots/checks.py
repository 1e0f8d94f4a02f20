"""The data's own curves, and a fit set against them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcure.frames.columns import find_column, finite_numbers, listed, refuse_missing
from torchcure.frames.outcomes import OutcomeColumns
from torchcure.frames.tables import as_frame
from torchcure.model import nonparametric
from torchcure.model.data import CureData
from torchcure.plots import canvas
from torchcure.plots.canvas import Axes
from torchcure.results.fit import Fit, state_of
from torchcure.results.predictions import average_survival
from torchcure.results.query import Query

_CURVE_DRAWS = 700


def kaplan_meier(
    data: Any,
    *,
    time: str,
    event: str,
    by: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The Kaplan-Meier curve of each group in column `by`, with a mark at each censoring."""
    frame = as_frame(data)
    columns = OutcomeColumns.named(frame, time, event, entry, weights, None)
    ax = canvas.axes(ax)
    for label, rows, style in _groups(frame, by):
        _draw_steps(ax, CureData(**columns.read(rows)), label=label, **style)
    return canvas.finish_survival(ax, "Kaplan-Meier survival")


def fitted_curves(
    fit: Fit, by: str | None = None, *, data: Any = None, ax: Axes | None = None
) -> Axes:
    """Each group's Kaplan-Meier curve, under the fitted survival averaged over its members.

    `data` defaults to the fitted rows, which hold only the columns that the fit read.
    """
    _refuse_outcomes(fit, "A Kaplan-Meier curve", "upper", "background")
    frame, ax, state = _rows_with(fit, data, by), canvas.axes(ax), state_of(fit)
    # A median curve over a whole cohort is costly, and a few hundred draws place it well.
    query = Query(state, step=-(-state.run.w.shape[:2].numel() // _CURVE_DRAWS))
    for label, rows, style in _groups(frame, by):
        outcomes = CureData(**state.schema.outcomes.read(rows))
        _draw_steps(ax, outcomes, linewidth=0.8, alpha=0.6, **style)
        times = canvas.time_grid(float(outcomes.time.max()))
        ax.plot(average_survival(query, rows, times)["median"], linewidth=2, label=label, **style)
    return canvas.finish_survival(ax, "Survival: fitted, and Kaplan-Meier (steps)")


def residuals(
    fit: Fit, against: str | None = None, *, data: Any = None, ax: Axes | None = None
) -> Axes:
    """The Cox-Snell plot, or the martingale residuals against a numeric column.

    In a good fit the first follows the diagonal, and the second has no trend in its binned means.
    For a column that the fit did not read, pass the frame as `data`.
    """
    frame = _rows_with(fit, data, against)
    if against is None:
        _refuse_outcomes(fit, "A Cox-Snell plot", "upper", "background")
    else:
        covariate = pd.Series(finite_numbers(find_column(frame, against)))
    table, rows, ax = fit.residuals(frame), state_of(fit).schema.read(frame), canvas.axes(ax)
    if against is None:
        residual = torch.tensor(table["cox_snell"].to_numpy())
        curve = nonparametric.nelson_aalen(residual, rows.event, None, rows.weights)
        ax.step(*curve, where="post", color=canvas.COLOURS[0])
        ax.axline((0, 0), slope=1, color="0.5", linestyle="--")
        return canvas.finish(ax, "Cox-Snell residual", "Its cumulative hazard")
    points = pd.DataFrame({"x": covariate, "y": table["martingale"].to_numpy()})
    means = points.groupby(np.ceil(8 * covariate.rank(pct=True))).mean()
    ax.plot(points["x"], points["y"], ".", color="0.65")
    ax.plot(means["x"], means["y"], "o-", color=canvas.COLOURS[0])
    ax.axhline(0, color="0.5", linewidth=0.8)
    return canvas.finish(ax, against, "Martingale residual, with binned means")


def _rows_with(fit: Fit, data: Any, column: str | None) -> pd.DataFrame:
    frame = state_of(fit).rows(data)
    if data is None and isinstance(column, str) and column not in map(str, frame.columns):
        raise ValueError(
            f"The fit keeps only the columns that it read, {listed(frame.columns, 12)}. "
            f"For {column!r}, pass your frame as data=."
        )
    return frame


def _refuse_outcomes(fit: Fit, plot: str, *roles: str) -> None:
    if used := [name for role in roles if (name := getattr(state_of(fit).schema.outcomes, role))]:
        raise ValueError(
            f"{plot} allows for neither intervals nor a background hazard, and this fit uses "
            f"column {listed(used)}. Plot the martingale residuals against a column instead."
        )


def _groups(
    frame: pd.DataFrame, by: str | None
) -> Iterator[tuple[str | None, pd.DataFrame, dict[str, Any]]]:
    if by is None:
        yield None, frame, next(canvas.styles())
        return
    column = find_column(frame, by)
    refuse_missing(column, column.isna())
    codes, levels = column.factorize(sort=True)
    canvas.check_curves(len(levels), f"Column {by!r} gives")
    for code, (level, style) in enumerate(zip(levels, canvas.styles(), strict=False)):
        yield f"{by} = {level}", frame[codes == code], style


def _draw_steps(ax: Axes, data: CureData, **style: Any) -> None:
    times, heights = nonparametric.kaplan_meier(data.time, data.event, data.entry, data.weights)
    levels = np.append(1.0, heights)
    corners = np.concatenate([[0.0], times, [data.time.max()]])
    ax.step(corners, np.append(levels, levels[-1]), where="post", **style)
    censored = data.time[~data.event].unique()
    marks = levels[torch.searchsorted(times, censored, right=True).numpy()]
    ax.plot(censored.numpy(), marks, "|", color=style["color"], markersize=5, markeredgewidth=0.7)
