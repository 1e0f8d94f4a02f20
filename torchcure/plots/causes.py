"""Competing events: the fit's cumulative incidence, set against the data's."""

from typing import Any

import numpy as np
import torch
from torch.nn.functional import pad

from torchcure._torch_settings import with_default_settings
from torchcure.empirical.causes import aalen_johansen
from torchcure.plots import canvas, fits
from torchcure.plots.canvas import Axes
from torchcure.predictions.averages import cohort_mean
from torchcure.predictions.cumulative_incidence import by_cause
from torchcure.results.causes_fit import CausesFit, joint_query

_HATCHES = ("", "//", "..", "\\\\")


@with_default_settings
def cumulative_incidence(causes: CausesFit, *, data: Any = None, ax: Axes | None = None) -> Axes:
    """The causes' incidences, averaged over the rows and stacked, with Aalen-Johansen's as lines.

    The areas are at the posterior mean. `data` defaults to the fitted rows.

    Example:
        >>> import torchcure as tc
        >>> data = tc.simulation.simulate(300, seed=0)
        >>> data["end"] = data["event"] * (1 + data.index % 2)
        >>> model = {"time": "time", "cause": "end", "censored": 0, "method": "laplace", "seed": 0}
        >>> ax = tc.plots.cumulative_incidence(tc.fit_causes(data, **model))
        >>> ax.get_legend_handles_labels()[1]
        ['1', '2']
    """
    if not isinstance(causes, CausesFit):
        raise TypeError(f"causes must be what tc.fit_causes returns; got {type(causes).__name__}.")
    (query, own), labels = joint_query(causes, point=True), list(causes.fits)
    frame = query.state.rows(data)
    columns = fits.columns_of(causes)
    rows = fits.for_curves(columns, frame, True)
    times = fits.time_grid(causes, fits.last_exit(rows))
    query, formula = by_cause(query, labels, own)
    fitted = cohort_mean(query, formula, frame, query.times(times)).view(len(times), -1).cpu()
    events = torch.stack([fits.outcomes(x, frame).event for x in causes.fits.values()])
    codes = pad(events.byte().argmax(0), (0, len(rows) - len(frame)))
    ends, seen = aalen_johansen(rows, codes, len(labels))
    # A rounded event is somewhere in its step, so there the line slopes.
    step = 0.0 if columns.is_discrete else columns.step or 0.0
    corners = np.column_stack([(ends - step).clamp(min=0), ends]).ravel()
    corners = np.concatenate([[0.0], corners, times[-1:]])
    ax, tops = canvas.axes(ax), np.pad(fitted.cumsum(1).numpy(), ((0, 0), (1, 0)))
    for k, label in enumerate(labels):
        colour, hatch = canvas.COLOURS[k % len(canvas.COLOURS)], _HATCHES[k % len(_HATCHES)]
        style: Any = {"facecolor": (colour, 0.3), "edgecolor": "white", "hatch": hatch, "lw": 0}
        ax.fill_between(times, tops[:, k], tops[:, k + 1], label=canvas.label(label), **style)
        ax.plot(corners, np.append(0.0, seen[:, : k + 1].sum(1)).repeat(2), color=colour, lw=1)
    ax.set_ylim(bottom=0)
    return canvas.finish(ax, "Time", "Incidence: fitted (areas), and Aalen-Johansen")
