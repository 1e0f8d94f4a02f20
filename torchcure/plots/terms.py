"""The effects of a group, a smooth or a ridge."""

import numpy as np
import pandas as pd

from torchcure.formulas.terms.smooths import SmoothColumns
from torchcure.plots import canvas
from torchcure.plots.canvas import Axes
from torchcure.results.effects import find_term
from torchcure.results.fit import Fit, state_of

_MEANINGS = {"incidence": "less cure", "latency": "earlier events"}
_MOST_NAMES = 40


def effects(
    fit: Fit, term: str, part: str = "incidence", *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """A smooth as a curve with its band, and a group's levels or a ridge's columns in order.

    Past 40 levels or columns, the axis shows their ranks and not their names.

    Example:
        >>> curved = tc.fit(data, incidence="s(w1)", **options)
        >>> tc.plots.effects(curved, "s(w1)").get_xlabel()
        'w1'
    """
    found = find_term(state_of(fit), term, part)
    table, is_own, ax = fit.effects(term, part, level=level), ax is None, canvas.axes(ax)
    meaning = (
        f"Effect of {found.name}, with {100 * level:g}% interval\n(positive: {_MEANINGS[part]})"
    )
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_parse_math(False)
    if not isinstance(state_of(fit).schema.others[found], SmoothColumns):
        return _caterpillar(table, meaning, ax, is_own)
    colour = canvas.COLOURS[0]
    ax.plot(table.index, table["median"], color=colour)
    ax.fill_between(table.index, table["lower"], table["upper"], color=colour, alpha=0.2, lw=0)
    ax.axhline(0, color="0.5", linewidth=0.8)
    return canvas.finish(ax, str(table.index.name), meaning)


def _caterpillar(table: pd.DataFrame, meaning: str, ax: Axes, is_own: bool) -> Axes:
    table, ranks = table.sort_values("median"), 1 + np.arange(len(table))
    name, colour = ":".join(map(str, table.index.names)), canvas.COLOURS[0]
    is_named = len(table) <= _MOST_NAMES
    ax.hlines(ranks, table["lower"], table["upper"], colour if is_named else "0.75", linewidth=1)
    ax.plot(table["median"], ranks, "o", color=colour, markersize=3.5 if is_named else 1.5)
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_ylim(0, len(table) + 1)
    if is_named:
        names = [":".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in table.index]
        ax.set_yticks(ranks, names, parse_math=False)
        canvas.make_room(ax, is_own)
    return canvas.finish(ax, meaning, name if is_named else f"{name}, by rank")
