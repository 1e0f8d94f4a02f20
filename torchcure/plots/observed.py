"""The data's own curves, and a fit set against them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcure._torch_settings import with_default_settings
from torchcure.columns.reading import find_column, refuse_missing
from torchcure.columns.tables import as_frame
from torchcure.empirical import curves
from torchcure.empirical.causes import pohar_perme
from torchcure.frames.outcomes import OutcomeColumns
from torchcure.frames.rounding import Rounding
from torchcure.model.data import CureData
from torchcure.plots import canvas, fits
from torchcure.plots.canvas import Axes
from torchcure.plots.fits import AnyFit
from torchcure.predictions.averages import average_survival
from torchcure.results.causes_fit import CausesFit

_CURVE_DRAWS = 700
_NET_STEPS = 300


@with_default_settings
def kaplan_meier(
    data: Any,
    *,
    time: str | tuple[str, str],
    event: str | None = None,
    by: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    subject: str | None = None,
    rounding: Rounding = None,
    ax: Axes | None = None,
) -> Axes:
    """The Kaplan-Meier curve of each group in column `by`, with a mark at each censoring.

    With `time=(lower, upper)`, or a `rounding` as in `fit`, it is Turnbull's, sloping where the
    data cannot place the fall.

    Example:
        >>> tc.plots.kaplan_meier(data, time="time", event="event", by="w2").get_ylabel()
        'Kaplan-Meier survival'
    """
    frame = as_frame(data)
    columns = OutcomeColumns.named(frame, time, event, entry, weights, subject=subject)
    columns = columns.rounded(frame, rounding)
    ax = canvas.axes(ax)
    for label, rows, style in _groups(frame, by):
        _draw_steps(ax, fits.for_curves(columns, rows, False), label=label, **style)
    return canvas.finish_survival(ax, f"{_estimator(columns)} survival")


@with_default_settings
def fitted_curves(
    fit: AnyFit, by: str | None = None, *, data: Any = None, ax: Axes | None = None
) -> Axes:
    """Each group's Kaplan-Meier curve, under the fitted survival averaged over its members.

    For intervals and rounded times the curve is Turnbull's. With a life table it is Pohar Perme's
    estimate of net survival, which takes an event in (lower, upper) to be at the middle.
    `data` defaults to the fitted rows, which hold only the columns that the fit read.

    Example:
        >>> tc.plots.fitted_curves(fit, by="w2").figure.savefig("curves.png")
    """
    columns = fits.columns_of(fit)
    if columns.link is None:
        fits.refuse_outcomes(fit, "A Kaplan-Meier curve", "background")
    frame, ax = fits.rows_with(fit, data, by), canvas.axes(ax)
    # A median curve over a whole cohort is costly, and a few hundred draws place it well.
    query = fits.query_of(fit, max_draws=_CURVE_DRAWS)
    for label, rows, style in _groups(frame, by):
        outcomes = fits.outcomes(fit, rows)
        faint: dict[str, Any] = style | {"linewidth": 0.8, "alpha": 0.6}
        if columns.link is None:
            _draw_steps(ax, fits.for_curves(columns, rows, isinstance(fit, CausesFit)), **faint)
        else:
            ends = _step_ends(fits.last_exit(outcomes), columns.step)
            ax.plot(ends, pohar_perme(outcomes, columns.link.lives(rows), ends), **faint)
        times = fits.time_grid(fit, fits.last_exit(outcomes))
        ax.plot(average_survival(query, rows, times)["median"], linewidth=2, label=label, **style)
    canvas.mark_ends(ax, {k: x for k, x in fits.data_ends(fit).items() if k == "data end"})
    name = "Survival" if columns.link is None else "Net survival"
    return canvas.finish_survival(ax, f"{name}: fitted (bold), and {_estimator(columns)}")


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
        yield canvas.label(f"{by} = {level}"), frame[codes == code], style


def _estimator(columns: OutcomeColumns) -> str:
    if columns.link is not None:
        return "Pohar Perme" if columns.upper is None else "Pohar Perme at midpoints"
    is_exact = columns.upper is None and (columns.step is None or columns.is_discrete)
    return "Kaplan-Meier" if is_exact else "Turnbull"


def _step_ends(last: float, step: float | None) -> torch.Tensor:
    """From 0 to the last time, and on the grid of rounded times so that no event is split."""
    ends = last * torch.linspace(0, 1, _NET_STEPS + 1, dtype=torch.float64, device="cpu") ** 2
    return ends if step is None else ((ends / step).round() * step).unique()


def _draw_steps(ax: Axes, data: CureData, **style: Any) -> None:
    others = data.event, data.entry, data.weights
    if data.upper is None:
        times, heights = curves.kaplan_meier(data.time, *others)
        levels = np.append(1.0, heights)
        corners = np.concatenate([[0.0], times, [fits.last_exit(data)]])
        ax.step(corners, np.append(levels, levels[-1]), where="post", **style)
    else:
        starts, times, heights = curves.turnbull(data.time, data.upper, *others)
        levels = np.append(1.0, heights)
        corners = np.concatenate(
            [[0.0], np.column_stack([starts, times]).ravel(), [fits.last_exit(data)]]
        )
        ax.plot(corners, levels.repeat(2), **style)
    censored = data.time[~data.event].unique()
    marks = levels[torch.searchsorted(times, censored, right=True).numpy()]
    ax.plot(censored.numpy(), marks, "|", color=style["color"], markersize=5, markeredgewidth=0.7)
