"""How well a fit does: its misfit, residuals, track record and chains."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcure._settings import check_choice
from torchcure._torch_settings import with_default_settings
from torchcure.checks.misfit_cells import Cells, cells_of
from torchcure.columns.reading import find_column, finite_numbers, kind_of, refuse_missing
from torchcure.empirical import curves
from torchcure.model.data import case_weights
from torchcure.plots import canvas, fits
from torchcure.plots.canvas import Axes
from torchcure.plots.fits import AnyFit
from torchcure.results.fit import Fit, state_of
from torchcure.results.scores import drawn_cox_snell

_MOST_LEVELS, _BINS, _MOST_TRACES = 40, 8, 4
_COLUMNS = ["observed", "median", "lower", "upper"]


@with_default_settings
def check(fit: AnyFit, by: str | None = None, *, data: Any = None, ax: Axes | None = None) -> Axes:
    """The events seen less those expected, summed over time, in each level of a covariate.

    In a good fit the lines wander about 0. Lines that mirror each other call for strata, and teeth
    that they share for steps. The title names the worst cell, which is shaded if it misses.
    `by` is a covariate or "all rows", and by default the worst cell's. `data` may be held out.

    Example:
        >>> tc.plots.check(fit, "w2").get_legend_handles_labels()[1]
        ['w2 = 0', 'w2 = 1']
    """
    causes = fits.by_cause(fit)
    found = {cause: cells_of(state_of(own), data) for cause, own in causes.items()}
    known = dict.fromkeys(split.covariate for x in found.values() for split in x.splits)
    check_choice("by", by, [None, *known])
    worst = {
        cause: cells.worst(own[:, None])
        for cause, cells in found.items()
        if (own := _levels_of(cells, by)).any()
    }
    cause = max(worst, key=lambda k: (found[k].misses[worst[k]], found[k].deviance[worst[k]]))
    cells, cell, ax = found[cause], worst[cause], canvas.axes(ax)
    split, gaps = cells.levels[cell.level][0], cells.observed - cells.expected
    bands = gaps[_levels_of(cells, split.covariate), : len(cells.edges) - 1]
    for level, own, style in zip(split.levels, bands, canvas.styles(), strict=False):
        label = canvas.label(cause, split.named(level))
        ax.plot(cells.edges, np.append(0, own.cumsum()), label=label, **style)
    ax.axhline(0, color="0.5", linewidth=0.8)
    if cells.misses[cell]:
        ax.axvspan(
            *cells.edges[cells.windows[cell.window]], color="goldenrod", alpha=0.25, linewidth=2
        )
    verdict = "The worst misfit" if cells.misses[cell] else "No misfit. The nearest"
    title = canvas.label(cause, cells.described(cell, state_of(causes[cause])))
    canvas.finish(ax, fits.time_name(fits.columns_of(fit)), "Events less those expected, so far")
    return canvas.title(ax, f"{verdict}\n{title}")


def _levels_of(cells: Cells, covariate: str | None) -> np.ndarray:
    return np.array([covariate in (None, split.covariate) for split, _ in cells.levels])


@with_default_settings
def residuals(
    fit: AnyFit, against: str | None = None, *, data: Any = None, ax: Axes | None = None
) -> Axes:
    """The Cox-Snell plot, or the martingale residuals against a column.

    In a good fit the first follows the diagonal, and the second has no trend in its means, by
    bin or by level. A row's residual counts from its entry, so both allow for spells and delayed
    entry. In the first, a rounded event is drawn at random within its step. For a column
    that the fit did not read, pass the frame as `data`.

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
    looks = zip(causes.items(), canvas.styles(), cycle(canvas.MARKERS), strict=False)
    for (cause, own), style, marker in looks:
        y = own.residuals(frame)["martingale"].to_numpy()
        points = pd.DataFrame({"x": x if levels is None else bins, "y": y, "n": 1.0})
        sums = points.mul(weights, axis=0).groupby(bins).sum().query("n > 0")
        ax.plot(x, y, ".", color=style["color"], alpha=0.2, markeredgewidth=0, zorder=1)
        style = style | {"marker": marker, "markevery": None, "mec": "white", "markersize": 6}
        style |= {} if levels is None else {"linestyle": ""}
        means = sums["x"] / sums["n"], sums["y"] / sums["n"]
        ax.plot(*means, label=canvas.label(cause), **style)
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


@with_default_settings
def backtest(
    fit: Fit | pd.DataFrame,
    data: Any = None,
    at: Any = None,
    tails: Any = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Each tail's forecast from each cut, with its interval, against what then happened.

    The arguments are those of `Fit.backtest`. Pass its table in place of the fit to refit nothing.

    Example:
        >>> tc.plots.backtest(fit, at=[8], tails=["thin"]).get_legend_handles_labels()[1]
        ['observed', 'thin']
    """
    table = _table(fit, level, data, at, tails)
    cuts, ax = table.index.unique("cut"), canvas.axes(ax)
    seen, x = table["observed"].groupby("cut", sort=False).first(), np.arange(len(cuts))
    ax.hlines(seen, x - 0.4, x + 0.4, "black", label="observed")
    by_tail = table.groupby("tail", sort=False)
    for k, ((tail, own), style) in enumerate(zip(by_tail, canvas.styles(), strict=False)):
        places = cuts.get_indexer(own.index.get_level_values("cut")) + canvas.beside(
            k, len(by_tail)
        )
        ax.vlines(places, own["lower"], own["upper"], style["color"])
        marker = canvas.MARKERS[k % len(canvas.MARKERS)]
        ax.plot(places, own["median"], marker, color=style["color"], label=canvas.label(tail))
    canvas.name_ticks(ax, [format(x, "%Y-%m-%d" if hasattr(x, "day") else ".4g") for x in cuts])
    ax.set_ylim(0, 1.02)
    name = "Survival"
    if isinstance(fit, Fit):  # With a life table, a backtest counts every death.
        name = fits.named("survival", fit, fits.columns_of(fit).link is not None)
    canvas.legend(
        canvas.finish(ax, "Time of the cut", f"{name} from the cut to the end", []), above=True
    )
    return ax


def _table(fit: Any, level: float, *arguments: Any) -> pd.DataFrame:
    if not isinstance(fit, pd.DataFrame):
        state_of(fit)  # It says what to pass instead.
        return fit.backtest(*arguments, level=level)
    if any(given is not None for given in arguments):
        raise ValueError("data, at and tails are for a fit. With a table, pass them to backtest.")
    if fit.index.names != ["cut", "tail"] or not set(_COLUMNS) <= set(fit.columns):
        raise ValueError("Pass a fit, or the table that fit.backtest() returns.")
    return fit


@with_default_settings
def traces(
    fit: AnyFit, term: tuple[str, str] | str | None = None, *, ax: Axes | None = None
) -> Axes:
    """The draws of one (part, term) of the summary, by default the first, or of "tau".

    Four chains are picked out. With competing risks, each cause that has the term gets a colour.

    Example:
        >>> tc.plots.traces(fit, ("incidence", "w2")).get_ylabel()
        'incidence: w2'
    """
    states = {cause: state_of(own) for cause, own in fits.by_cause(fit).items()}
    known = dict.fromkeys(name for state in states.values() for name in state.terms)
    term = next(iter(known)) if term is None else term
    check_choice("term", term, [*known, "tau"])
    ax = canvas.axes(ax)
    for (cause, state), shared in zip(states.items(), canvas.styles(), strict=False):
        if isinstance(term, str):
            chains = state.run.trace.log_tau[..., 0].cpu().numpy()
        elif term in state.terms:
            chains = state.run.coefficients[..., state.terms.index(term)].cpu().numpy()
        else:
            continue
        ax.plot(chains[_MOST_TRACES:].T, color="0.85", linewidth=0.4, zorder=1)
        for chain, style in zip(chains[:_MOST_TRACES], canvas.styles(), strict=False):
            (line,) = ax.plot(chain, linewidth=0.7, **(style if cause is None else shared))
        line.set_label(canvas.label(cause))
    return canvas.finish(ax, "Draw", "log tau" if isinstance(term, str) else ": ".join(term))
