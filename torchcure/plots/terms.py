"""The coefficients, and the effects of a group, a smooth, a spline, a ridge or a network."""

import math
from typing import Any

import numpy as np
import pandas as pd

from torchcure._torch_settings import with_default_settings
from torchcure.formulas.terms.smooths import SmoothColumns
from torchcure.plots import canvas, fits
from torchcure.plots.canvas import Axes
from torchcure.plots.fits import AnyFit
from torchcure.results.effects import find_term
from torchcure.results.fit import state_of

# Each cause's effects, in the columns of a band.
Tables = dict[Any, pd.DataFrame]

_MOST_NAMES = 40
_MOST_PANELS = 12
_LOOKS = {"incidence": (canvas.COLOURS[0], "o"), "latency": (canvas.COLOURS[1], "s")}


@with_default_settings
def forest(fit: AnyFit, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Each coefficient's median and HPD interval. The intercept is shown only if it is alone.

    A term's σ, which has a size but no direction, gets a hollow mark.

    Example:
        >>> [label.get_text() for label in tc.plots.forest(fit).get_yticklabels()]
        ['incidence: w1', 'incidence: w2', 'latency: w1']
    """
    rows = []
    for cause, own in fits.by_cause(fit).items():
        fixed, table = state_of(own).schema.fixed, own.summary(level)
        for row in table.iloc[int(len(table) > 1) :].reset_index().to_dict("records"):
            row["name"] = canvas.label(cause, row["part"], row["term"])
            rows.append(row | {"is_sd": row["term"] not in fixed[row["part"]]})
    table, ax = pd.DataFrame(rows), canvas.axes(ax)
    table["y"] = -table.index
    for (part, is_sd), some in table.groupby(["part", "is_sd"]):
        colour, marker = _LOOKS[str(part)]
        ax.hlines(some["y"], some["lower"], some["upper"], colour)
        meaning = "spread of effects" if is_sd else f"positive: {canvas.MEANINGS[str(part)]}"
        style: Any = {"color": colour, "mfc": "white" if is_sd else colour}
        ax.plot(some["median"], some["y"], marker, label=f"{part} ({meaning})", **style)
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_ylim(0.5 - len(table), 0.5)
    canvas.legend(
        canvas.finish(ax, f"Coefficient, with {100 * level:g}% interval", "", []), above=True
    )
    canvas.name_rows(ax, table["y"], table["name"].tolist())
    return ax


@with_default_settings
def effects(
    fit: AnyFit, term: str, part: str = "incidence", *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """A smooth as a curve with its band, and a group's levels or a ridge's columns in order.

    Past 40 levels or columns, the axis shows their ranks and not their names. A network gets a
    panel for each of the 12 inputs that move it most. Each cause that has the term gets a colour.

    Example:
        >>> curved = tc.fit(data, incidence="s(w1)", **options)
        >>> tc.plots.effects(curved, "s(w1)").get_xlabel()
        'w1'
    """
    tables, errors = {}, []
    for cause, own in fits.by_cause(fit).items():
        try:
            found = find_term(state_of(own), term, part)
        except ValueError as error:
            errors.append(error)
            continue
        tables[cause] = own.effects(term, part, level=level)
        is_smooth = isinstance(state_of(own).schema.others[found], SmoothColumns)
    if not tables:
        raise errors[0]
    names, ax = next(iter(tables.values())).index.names, canvas.axes(ax)
    meaning = f"Effect of {found.name}, with {100 * level:g}% interval"
    meaning += f"\n(positive: {canvas.MEANINGS[part]})"
    if is_smooth:
        return canvas.finish(_along(tables, ax), str(names[0]), meaning)
    if names == ["input", "value"]:
        return _panels(tables, meaning, ax)
    return _caterpillar(tables, meaning, ax)


def _along(tables: Tables, ax: Axes) -> Axes:
    """Effects against a number, or against a few labels."""
    for k, ((cause, table), style) in enumerate(zip(tables.items(), canvas.styles(), strict=False)):
        x, (median, lower, upper) = table.index.tolist(), table.to_numpy().T
        if isinstance(x[0], str):
            canvas.name_ticks(ax, x)
            ax.set_xlim(-0.5, len(x) - 0.5)
            x = [place + canvas.beside(k, len(tables)) for place in range(len(x))]
            ax.vlines(x, lower, upper, style["color"])
            style = style | {"marker": "o", "markersize": 4, "linestyle": ""}
        else:
            ax.fill_between(x, lower, upper, color=style["color"], alpha=0.2, linewidth=0)
        ax.plot(x, median, label=canvas.label(cause), **style)
    ax.axhline(0, color="0.5", linewidth=0.8)
    return ax


def _panels(tables: Tables, meaning: str, ax: Axes) -> Axes:
    """The axes are divided among the inputs. They are its `child_axes`."""
    inputs = [*dict.fromkeys(x for table in tables.values() for x, _ in table.index)][:_MOST_PANELS]
    columns = math.ceil(math.sqrt(len(inputs)))
    rows = math.ceil(len(inputs) / columns)
    panels: list[Axes] = []
    canvas.grow(ax, *(np.array([150 * columns, 130 * rows]) - canvas.room(ax)))
    ax.set(xticks=[], yticks=[], frame_on=False)
    ax.set_ylabel(canvas.label(meaning), labelpad=32)
    for k, name in enumerate(inputs):
        row, column = divmod(k, columns)
        box = column / columns, 1 - (row + 0.72) / rows, 0.92 / columns, 0.72 / rows
        panel = ax.inset_axes(box, sharey=panels[0] if panels else None)
        own: Any = {cause: x.xs(name) for cause, x in tables.items() if name in x.index}
        _along(own, panel)
        panel.set_xlabel(canvas.label(name), labelpad=1)
        panel.tick_params(labelleft=column == 0, labelsize="small")
        panels.append(panel)
    canvas.legend(panels[0])
    return ax


def _caterpillar(tables: Tables, meaning: str, ax: Axes) -> Axes:
    """The causes share the order of the first."""
    first, *rest = (table.sort_values("median").index for table in tables.values())
    order = first.append(rest).unique()
    name, is_named = ":".join(map(str, order.names)), len(order) <= _MOST_NAMES
    for k, ((cause, table), style) in enumerate(zip(tables.items(), canvas.styles(), strict=False)):
        table, colour = table.reindex(order), style["color"]
        y = 1 + np.arange(len(order)) - canvas.beside(k, len(tables))
        ax.hlines(y, table["lower"], table["upper"], colour, lw=1, alpha=1 if is_named else 0.25)
        size = 3.5 if is_named else 1.5
        ax.plot(table["median"], y, "o", color=colour, markersize=size, label=canvas.label(cause))
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_ylim(0, len(order) + 1)
    if is_named:
        names = [":".join(map(str, x)) if isinstance(x, tuple) else x for x in order]
        canvas.name_rows(ax, 1 + np.arange(len(order)), [canvas.label(x) for x in names])
    return canvas.finish(ax, meaning, name if is_named else f"{name}, by rank")
