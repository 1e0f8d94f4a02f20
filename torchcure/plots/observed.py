"""The data's own curves, and a fit set against them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcure.columns.reading import find_column, finite_numbers, kind_of, listed, refuse_missing
from torchcure.columns.tables import as_frame
from torchcure.empirical import curves
from torchcure.empirical.causes import pohar_perme
from torchcure.frames.outcomes import OutcomeColumns
from torchcure.model.data import CureData
from torchcure.plots import canvas
from torchcure.plots.canvas import Axes
from torchcure.predictions.averages import average_survival
from torchcure.predictions.query import Query
from torchcure.results.fit import Fit, state_of
from torchcure.results.scores import drawn_cox_snell

_CURVE_DRAWS = 700
_MOST_LEVELS = 40
_BINS = 8
_NET_STEPS = 300
_ROLES = {"upper": "intervals", "background": "a background hazard"}


def kaplan_meier(
    data: Any,
    *,
    time: str | tuple[str, str],
    event: str | None = None,
    by: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The Kaplan-Meier curve of each group in column `by`, with a mark at each censoring.

    With `time=(lower, upper)` it is Turnbull's, sloping where the data cannot place the fall.

    Example:
        >>> tc.plots.kaplan_meier(data, time="time", event="event", by="w2").get_ylabel()
        'Kaplan-Meier survival'
    """
    frame = as_frame(data)
    columns = OutcomeColumns.named(frame, time, event, entry, weights, None)
    ax = canvas.axes(ax)
    for label, rows, style in _groups(frame, by):
        _draw_steps(ax, CureData(**columns.read(rows)), label=label, **style)
    return canvas.finish_survival(ax, f"{_estimator(columns)} survival")


def fitted_curves(
    fit: Fit, by: str | None = None, *, data: Any = None, ax: Axes | None = None
) -> Axes:
    """Each group's Kaplan-Meier curve, under the fitted survival averaged over its members.

    For intervals and rounded times the curve is Turnbull's. With a life table it is Pohar Perme's
    estimate of net survival, which takes an event in (lower, upper) to be at the middle.
    `data` defaults to the fitted rows, which hold only the columns that the fit read.

    Example:
        >>> tc.plots.fitted_curves(fit, by="w2").figure.savefig("curves.png")
    """
    columns = state_of(fit).schema.outcomes
    if columns.link is None:
        _refuse_outcomes(fit, "A Kaplan-Meier curve", "background")
    frame, ax, state = _rows_with(fit, data, by), canvas.axes(ax), state_of(fit)
    # A median curve over a whole cohort is costly, and a few hundred draws place it well.
    query = Query(state, max_draws=_CURVE_DRAWS)
    for label, rows, style in _groups(frame, by):
        outcomes = CureData(**columns.read(rows))
        faint: dict[str, Any] = style | {"linewidth": 0.8, "alpha": 0.6}
        if columns.link is None:
            _draw_steps(ax, outcomes, **faint)
        else:
            ends = _step_ends(_last(outcomes), columns.step)
            ax.plot(ends, pohar_perme(outcomes, columns.link.lives(rows), ends), **faint)
        times = canvas.time_grid(_last(outcomes))
        ax.plot(average_survival(query, rows, times)["median"], linewidth=2, label=label, **style)
    name = "Survival" if columns.link is None else "Net survival"
    return canvas.finish_survival(ax, f"{name}: fitted (bold), and {_estimator(columns)}")


def residuals(
    fit: Fit, against: str | None = None, *, data: Any = None, ax: Axes | None = None
) -> Axes:
    """The Cox-Snell plot, or the martingale residuals against a column.

    In a good fit the first follows the diagonal, and the second has no trend in its means, by
    bin or by level. In the first, a rounded event is drawn at random within its step.
    For a column that the fit did not read, pass the frame as `data`.

    Example:
        >>> tc.plots.residuals(fit, against="w1").get_xlabel()
        'w1'
    """
    frame = _rows_with(fit, data, against)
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
    y, ax = fit.residuals(frame)["martingale"].to_numpy(), canvas.axes(ax)
    weights = state_of(fit).schema.outcomes.read(frame).get("weights", np.ones(len(y)))
    points = pd.DataFrame({"x": x if levels is None else bins, "y": y, "n": 1.0})
    sums = points.mul(weights, axis=0).groupby(bins).sum().query("n > 0")
    ax.plot(x, y, ".", color="0.65")
    style = "o-" if levels is None else "o"
    ax.plot(sums["x"] / sums["n"], sums["y"] / sums["n"], style, color=canvas.COLOURS[0])
    ax.axhline(0, color="0.5", linewidth=0.8)
    if levels is not None:
        names = [str(level) for level in levels]
        is_crowded = len(names) * max(map(len, names)) > 40
        ax.set_xticks(range(len(names)), names, rotation=90 * is_crowded, parse_math=False)
    return canvas.finish(ax, against, "Martingale residual, with means")


def _cox_snell(fit: Fit, frame: pd.DataFrame, ax: Axes | None) -> Axes:
    _refuse_outcomes(fit, "A Cox-Snell plot", "upper", "background")
    rows = CureData(**state_of(fit).schema.outcomes.read(frame))
    if rows.upper is None:
        residual = torch.tensor(fit.residuals(frame)["cox_snell"].to_numpy())
    else:
        residual = drawn_cox_snell(state_of(fit), frame)
    curve, ax = (
        curves.nelson_aalen(residual, rows.event, None, rows.weights),
        canvas.axes(ax),
    )
    ax.step(*curve, where="post", color=canvas.COLOURS[0])
    ax.axline((0, 0), slope=1, color="0.5", linestyle="--")
    return canvas.finish(ax, "Cox-Snell residual", "Its cumulative hazard")


def _rows_with(fit: Fit, data: Any, column: str | None) -> pd.DataFrame:
    frame = state_of(fit).rows(data)
    if data is None and isinstance(column, str) and column not in map(str, frame.columns):
        raise ValueError(
            f"The fit keeps only the columns that it read, {listed(frame.columns, 12)}. "
            f"For {column!r}, pass your frame as data=."
        )
    return frame


def _refuse_outcomes(fit: Fit, plot: str, *roles: str) -> None:
    columns = state_of(fit).schema.outcomes
    used = [f"column {name!r}" for role in roles if (name := getattr(columns, role))]
    if used := used + ["a life table"] * (columns.link is not None):
        raise ValueError(
            f"{plot} cannot allow for {' or '.join(_ROLES[role] for role in roles)}, and this "
            f"fit uses {' and '.join(used)}. Plot martingale residuals against a column instead."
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


def _estimator(columns: OutcomeColumns) -> str:
    if columns.link is not None:
        return "Pohar Perme" if columns.upper is None else "Pohar Perme at midpoints"
    return "Kaplan-Meier" if columns.upper is None and columns.step is None else "Turnbull"


def _last(data: CureData) -> float:
    return float((data.time if data.upper is None else data.upper).max())


def _step_ends(last: float, step: float | None) -> torch.Tensor:
    """From 0 to the last time, and on the grid of rounded times so that no event is split."""
    ends = last * torch.linspace(0, 1, _NET_STEPS + 1, dtype=torch.float64, device="cpu") ** 2
    return ends if step is None else ((ends / step).round() * step).unique()


def _draw_steps(ax: Axes, data: CureData, **style: Any) -> None:
    others = data.event, data.entry, data.weights
    if data.upper is None:
        times, heights = curves.kaplan_meier(data.time, *others)
        levels = np.append(1.0, heights)
        corners = np.concatenate([[0.0], times, [_last(data)]])
        ax.step(corners, np.append(levels, levels[-1]), where="post", **style)
    else:
        starts, times, heights = curves.turnbull(data.time, data.upper, *others)
        levels = np.append(1.0, heights)
        corners = np.concatenate([[0.0], np.column_stack([starts, times]).ravel(), [_last(data)]])
        ax.plot(corners, levels.repeat(2), **style)
    censored = data.time[~data.event].unique()
    marks = levels[torch.searchsorted(times, censored, right=True).numpy()]
    ax.plot(censored.numpy(), marks, "|", color=style["color"], markersize=5, markeredgewidth=0.7)
