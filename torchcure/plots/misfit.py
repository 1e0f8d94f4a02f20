"""Where a fit misses its data."""

from typing import Any

import numpy as np

from torchcure._settings import check_choice
from torchcure._torch_settings import with_default_settings
from torchcure.checks.misfit_cells import Cells, cells_of
from torchcure.plots import canvas, fits
from torchcure.plots.canvas import Axes
from torchcure.plots.fits import AnyFit
from torchcure.results.fit import state_of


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
        ax.axvspan(*cells.edges[cells.windows[cell.window]], color="gold", alpha=0.35, linewidth=2)
    verdict = "The worst misfit" if cells.misses[cell] else "No misfit. The nearest"
    title = canvas.label(cause, cells.described(cell, state_of(causes[cause])))
    ax.set_title(f"{verdict}\n{title}", fontsize="medium")
    return canvas.finish(ax, "Time", "Events less those expected, so far")


def _levels_of(cells: Cells, covariate: str | None) -> np.ndarray:
    return np.array([covariate in (None, split.covariate) for split, _ in cells.levels])
