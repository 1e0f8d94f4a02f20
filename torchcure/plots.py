"""Plots of data and of fits. Each draws on the axes given, or on new ones, and returns them.

Groups differ in line style as well as in colour, so the plots can be read in grey.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from torchcure._optional import require
from torchcure._settings import check_choice
from torchcure.frames.columns import (
    as_frame,
    find_column,
    finite_numbers,
    listed,
    refuse_missing,
)
from torchcure.frames.outcomes import OutcomeColumns
from torchcure.inference.trace import Trace
from torchcure.model import nonparametric
from torchcure.model.data import CureData
from torchcure.model.distribution import Among
from torchcure.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "fitted_curves",
    "forest",
    "hazard_ratio",
    "kaplan_meier",
    "residuals",
    "survival",
    "traces",
]

_COLOURS = ("#0b3c6f", "#d55e00", "#009e73", "#7b3294", "#666666")
_DASHES = ("-", "--", "-.", ":")
_MOST_CURVES = len(_COLOURS) * len(_DASHES)
_POINTS = 101
_MOST_TRACES = 4
_CURVE_DRAWS = 700


def kaplan_meier(
    data: pd.DataFrame,
    *,
    time: str,
    event: str,
    by: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The Kaplan-Meier curve of each group in column `by`, with a mark at each censoring."""
    frame = as_frame(data)
    columns = OutcomeColumns.named(frame, time, event, entry, weights, None)
    ax = _axes(ax)
    for label, rows, style in _groups(frame, by):
        _draw_steps(ax, CureData(**columns.read(rows)), label=label, **style)
    return _finish_survival(ax, "Kaplan-Meier survival")


def fitted_curves(
    fit: Fit, by: str | None = None, *, data: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Each group's Kaplan-Meier curve, under the fitted survival averaged over its members.

    `data` defaults to the fitted rows, which hold only the columns that the fit read.
    """
    _refuse_outcomes(fit, "A Kaplan-Meier curve", "upper", "background")
    frame, ax, fit = _rows_with(fit, data, by), _axes(ax), _thinned(fit)
    for label, rows, style in _groups(frame, by):
        outcomes = CureData(**fit._schema.outcomes.read(rows))
        _draw_steps(ax, outcomes, linewidth=0.8, alpha=0.6, **style)
        times = _grid(float(outcomes.time.max()))
        ax.plot(fit.average_survival(rows, times)["median"], linewidth=2, label=label, **style)
    return _finish_survival(ax, "Survival: fitted, and Kaplan-Meier (steps)")


def survival(
    fit: Fit,
    new: Any,
    times: Any = None,
    among: Among = "population",
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """The survival curve and band of each row of `new`, named by its label."""
    frame = as_frame(new, "new")
    _check_count(len(frame), "new has")
    band = fit.survival(frame, _grid(fit.horizon) if times is None else times, among, level=level)
    return _finish_survival(_draw_bands(_axes(ax), band, frame.index), f"Survival, {among}")


def hazard_ratio(
    fit: Fit,
    new: Any,
    reference: Any,
    times: Any = None,
    among: Among = "population",
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """The log hazard ratio of each row of `new` to `reference`, with a pointwise band."""
    frame = as_frame(new, "new")
    _check_count(len(frame), "new has")
    times = _grid(fit.horizon) if times is None else times
    band = fit.hazard_ratio(frame, reference, times, among, level=level).transform(np.log)
    ax = _draw_bands(_axes(ax), band, frame.index)
    ax.axhline(0, color="0.5", linewidth=0.8)
    return _finish(ax, "Time", f"Log hazard ratio, {among}")


def forest(fit: Fit, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """Each coefficient's median and HPD interval. The intercept is shown only if it is alone."""
    table, ax = fit.summary(level), _axes(ax)
    table = table.iloc[1:] if len(table) > 1 else table
    table["position"] = -np.arange(len(table))
    looks = {"incidence": ("o", "less cure"), "latency": ("s", "earlier events")}
    for colour, (part, (marker, meaning)) in zip(_COLOURS, looks.items(), strict=False):
        rows = table[table.index.get_level_values("part") == part]
        if len(rows):
            ax.hlines(rows["position"], rows["lower"], rows["upper"], colour)
            label = f"{part} (positive: {meaning})"
            ax.plot(rows["median"], rows["position"], marker, color=colour, label=label)
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_yticks(table["position"], [f"{part}: {term}" for part, term in table.index])
    ax.set_ylim(0.5 - len(table), 0.5)
    ax.legend(frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1))
    ax.set_xlabel(f"Coefficient, with {100 * level:g}% interval")
    return ax


def traces(
    fit: Fit, term: tuple[str, str] | str = ("incidence", "Intercept"), *, ax: "Axes | None" = None
) -> "Axes":
    """The draws of one (part, term) of the summary, or of "tau". Four chains are picked out."""
    terms = fit._schema.terms
    check_choice("term", term, [*terms, "tau"])
    if isinstance(term, str):
        values, name = fit.draws["tau"].log(), "log τ"
    else:
        values, name = fit._run.coefficients[..., terms.index(term)], ": ".join(term)
    chains, ax = values.cpu().numpy(), _axes(ax)
    ax.plot(chains[_MOST_TRACES:].T, color="0.85", linewidth=0.4)
    for chain, style in zip(chains[:_MOST_TRACES], _styles(), strict=False):
        ax.plot(chain, linewidth=0.7, **style)
    return _finish(ax, "Draw", name)


def residuals(
    fit: Fit, against: str | None = None, *, data: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """The Cox-Snell plot, or the martingale residuals against a numeric column.

    In a good fit the first follows the diagonal, and the second has no trend in its binned means.
    For a column that the fit did not read, pass the frame as `data`.
    """
    frame = _rows_with(fit, data, against)
    if against is None:
        _refuse_outcomes(fit, "A Cox-Snell plot", "upper", "background")
    else:
        covariate = pd.Series(finite_numbers(find_column(frame, against)))
    table, rows, ax = fit.residuals(frame), fit._read(frame).to("cpu"), _axes(ax)
    if against is None:
        residual = torch.tensor(table["cox_snell"].to_numpy())
        curve = nonparametric.nelson_aalen(residual, rows.event, None, rows.weights)
        ax.step(*curve, where="post", color=_COLOURS[0])
        ax.axline((0, 0), slope=1, color="0.5", linestyle="--")
        return _finish(ax, "Cox-Snell residual", "Its cumulative hazard")
    points = pd.DataFrame({"x": covariate, "y": table["martingale"].to_numpy()})
    means = points.groupby(np.ceil(8 * covariate.rank(pct=True))).mean()
    ax.plot(points["x"], points["y"], ".", color="0.65")
    ax.plot(means["x"], means["y"], "o-", color=_COLOURS[0])
    ax.axhline(0, color="0.5", linewidth=0.8)
    return _finish(ax, against, "Martingale residual, with binned means")


def _rows_with(fit: Fit, data: Any, column: str | None) -> pd.DataFrame:
    frame = fit._rows(data)
    if data is None and isinstance(column, str) and column not in map(str, frame.columns):
        raise ValueError(
            f"The fit keeps only the columns that it read, {listed(frame.columns, 12)}. "
            f"For {column!r}, pass your frame as data=."
        )
    return frame


def _axes(ax: "Axes | None") -> "Axes":
    return ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _thinned(fit: Fit) -> Fit:
    """A median curve over a whole cohort is costly, and a few hundred draws place it well."""
    trace, step = fit._run.trace, -(-len(fit._w) // _CURVE_DRAWS)
    trace = Trace._make(values.flatten(0, 1)[None, ::step] for values in trace)
    return replace(fit, _run=replace(fit._run, trace=trace))


def _styles() -> Iterator[dict[str, Any]]:
    for colour, dashes in zip(cycle(_COLOURS), cycle(_DASHES)):
        yield {"color": colour, "linestyle": dashes}


def _grid(end: float) -> np.ndarray:
    """Times that are densest early, where curves bend most."""
    return end * np.linspace(0, 1, _POINTS) ** 2


def _check_count(count: int, subject: str) -> None:
    if count > _MOST_CURVES:
        raise ValueError(f"{subject} {count:,} curves to draw; {_MOST_CURVES} can be told apart.")


def _refuse_outcomes(fit: Fit, plot: str, *roles: str) -> None:
    if used := [name for role in roles if (name := getattr(fit._schema.outcomes, role))]:
        raise ValueError(
            f"{plot} allows for neither intervals nor a background hazard, and this fit uses "
            f"column {listed(used)}. Plot the martingale residuals against a column instead."
        )


def _groups(
    frame: pd.DataFrame, by: str | None
) -> Iterator[tuple[str | None, pd.DataFrame, dict[str, Any]]]:
    if by is None:
        yield None, frame, next(_styles())
        return
    column = find_column(frame, by)
    refuse_missing(column, column.isna())
    codes, levels = column.factorize(sort=True)
    _check_count(len(levels), f"Column {by!r} gives")
    for code, (level, style) in enumerate(zip(levels, _styles(), strict=False)):
        yield f"{by} = {level}", frame[codes == code], style


def _draw_steps(ax: "Axes", data: CureData, **style: Any) -> None:
    times, heights = nonparametric.kaplan_meier(data.time, data.event, data.entry, data.weights)
    levels = np.append(1.0, heights)
    corners = np.concatenate([[0.0], times, [data.time.max()]])
    ax.step(corners, np.append(levels, levels[-1]), where="post", **style)
    censored = data.time[~data.event].unique()
    marks = levels[torch.searchsorted(times, censored, right=True).numpy()]
    ax.plot(censored.numpy(), marks, "|", color=style["color"], markersize=5, markeredgewidth=0.7)


def _draw_bands(ax: "Axes", band: pd.DataFrame, labels: pd.Index) -> "Axes":
    values = band.to_numpy().reshape(len(labels), -1, 3)
    times = band.index.get_level_values(-1).to_numpy()[: values.shape[1]]
    order = times.argsort()
    for label, rows, style in zip(labels, values[:, order], _styles(), strict=False):
        median, lower, upper = rows.T
        ax.fill_between(times[order], lower, upper, color=style["color"], alpha=0.12, linewidth=0)
        ax.plot(times[order], rows[:, 1:], linewidth=0.5, **style)
        ax.plot(times[order], median, label=str(label) if len(labels) > 1 else None, **style)
    return ax


def _finish_survival(ax: "Axes", name: str) -> "Axes":
    ax.set_ylim(0, 1.02)
    return _finish(ax, "Time", name)


def _finish(ax: "Axes", x_label: str, y_label: str) -> "Axes":
    ax.set(xlabel=x_label, ylabel=y_label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax
