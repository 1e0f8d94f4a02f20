"""The coefficients, and their chains."""

from typing import Any

import pandas as pd

from torchcure._settings import check_choice
from torchcure._torch_settings import with_default_settings
from torchcure.plots import canvas, fits
from torchcure.plots.canvas import Axes
from torchcure.plots.fits import AnyFit
from torchcure.results.fit import state_of

_MOST_TRACES = 4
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
    table, is_own, ax = pd.DataFrame(rows), ax is None, canvas.axes(ax)
    table["y"] = -table.index
    for (part, is_sd), some in table.groupby(["part", "is_sd"]):
        colour, marker = _LOOKS[str(part)]
        ax.hlines(some["y"], some["lower"], some["upper"], colour)
        meaning = "spread of effects" if is_sd else f"positive: {canvas.MEANINGS[str(part)]}"
        style: Any = {"color": colour, "mfc": "white" if is_sd else colour}
        ax.plot(some["median"], some["y"], marker, label=f"{part} ({meaning})", **style)
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_yticks(table["y"], table["name"])
    ax.set_ylim(0.5 - len(table), 0.5)
    ax.legend(frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1))
    ax.set_xlabel(f"Coefficient, with {100 * level:g}% interval")
    canvas.make_room(ax, is_own)
    return ax


@with_default_settings
def traces(
    fit: AnyFit, term: tuple[str, str] | str = ("incidence", "Intercept"), *, ax: Axes | None = None
) -> Axes:
    """The draws of one (part, term) of the summary, or of "tau". Four chains are picked out.

    With competing events, each cause that has the term gets a colour.

    Example:
        >>> tc.plots.traces(fit, ("incidence", "w2")).get_ylabel()
        'incidence: w2'
    """
    states = {cause: state_of(own) for cause, own in fits.by_cause(fit).items()}
    known = dict.fromkeys(name for state in states.values() for name in state.schema.terms)
    check_choice("term", term, [*known, "tau"])
    ax = canvas.axes(ax)
    for (cause, state), shared in zip(states.items(), canvas.styles(), strict=False):
        if isinstance(term, str):
            chains = state.run.trace.log_tau[..., 0].cpu().numpy()
        elif term in state.schema.terms:
            chains = state.run.coefficients[..., state.schema.terms.index(term)].cpu().numpy()
        else:
            continue
        ax.plot(chains[_MOST_TRACES:].T, color="0.85", linewidth=0.4, zorder=1)
        for chain, style in zip(chains[:_MOST_TRACES], canvas.styles(), strict=False):
            (line,) = ax.plot(chain, linewidth=0.7, **(style if cause is None else shared))
        line.set_label(canvas.label(cause))
    return canvas.finish(ax, "Draw", "log tau" if isinstance(term, str) else ": ".join(term))
