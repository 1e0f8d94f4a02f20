"""The coefficients, and their chains."""

import numpy as np

from torchcure._settings import check_choice
from torchcure.plots import canvas
from torchcure.plots.canvas import Axes
from torchcure.results.fit import Fit, state_of

_MOST_TRACES = 4


def forest(fit: Fit, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Each coefficient's median and HPD interval. The intercept is shown only if it is alone.

    A term's σ, which has a size but no direction, gets a hollow mark.

    Example:
        >>> [label.get_text() for label in tc.plots.forest(fit).get_yticklabels()]
        ['incidence: w1', 'incidence: w2', 'latency: w1']
    """
    table, is_own, ax = fit.summary(level), ax is None, canvas.axes(ax)
    table = table.iloc[1:] if len(table) > 1 else table
    table["position"] = -np.arange(len(table))
    fixed = state_of(fit).schema.fixed
    table["is_sd"] = [term not in fixed[part] for part, term in table.index]
    looks = {"incidence": ("o", "less cure"), "latency": ("s", "earlier events")}
    for colour, (part, (marker, meaning)) in zip(canvas.COLOURS, looks.items(), strict=False):
        rows = table[table.index.get_level_values("part") == part]
        for is_sd, own in rows.groupby("is_sd"):
            ax.hlines(own["position"], own["lower"], own["upper"], colour)
            label = f"{part} ({'spread of effects' if is_sd else f'positive: {meaning}'})"
            fill = "white" if is_sd else colour
            ax.plot(own["median"], own["position"], marker, color=colour, mfc=fill, label=label)
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_yticks(
        table["position"], [f"{part}: {term}" for part, term in table.index], parse_math=False
    )
    ax.set_ylim(0.5 - len(table), 0.5)
    ax.legend(frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1))
    ax.set_xlabel(f"Coefficient, with {100 * level:g}% interval")
    canvas.make_room(ax, is_own)
    return ax


def traces(
    fit: Fit, term: tuple[str, str] | str = ("incidence", "Intercept"), *, ax: Axes | None = None
) -> Axes:
    """The draws of one (part, term) of the summary, or of "tau". Four chains are picked out.

    Example:
        >>> tc.plots.traces(fit, ("incidence", "w2")).get_ylabel()
        'incidence: w2'
    """
    terms = state_of(fit).schema.terms
    check_choice("term", term, [*terms, "tau"])
    if isinstance(term, str):
        values, name = state_of(fit).run.trace.log_tau[..., 0], "log tau"
    else:
        values, name = state_of(fit).run.coefficients[..., terms.index(term)], ": ".join(term)
    chains, ax = values.cpu().numpy(), canvas.axes(ax)
    ax.plot(chains[_MOST_TRACES:].T, color="0.85", linewidth=0.4)
    for chain, style in zip(chains[:_MOST_TRACES], canvas.styles(), strict=False):
        ax.plot(chain, linewidth=0.7, **style)
    return canvas.finish(ax, "Draw", name)
