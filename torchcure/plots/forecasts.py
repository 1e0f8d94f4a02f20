"""How each tail would have forecast the data's own later course."""

from typing import Any

import numpy as np
import pandas as pd

from torchcure._torch_settings import with_default_settings
from torchcure.plots import canvas
from torchcure.plots.canvas import Axes
from torchcure.results.fit import Fit, state_of

_COLUMNS = ["observed", "median", "lower", "upper"]
_MARKERS = "osD^v"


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
        marker = _MARKERS[k % len(_MARKERS)]
        ax.plot(places, own["median"], marker, color=style["color"], label=canvas.label(tail))
    canvas.name_ticks(ax, [f"{cut:.4g}" for cut in cuts])
    ax.set_ylim(0, 1.02)
    canvas.finish(ax, "Time of the cut", "Survival from the cut to the end")
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)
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
