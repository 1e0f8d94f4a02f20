"""What the plots share: axes, styles and labels."""

from collections.abc import Iterator
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from torchcure._optional import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

COLOURS = ("#0b3c6f", "#d55e00", "#009e73", "#7b3294", "#666666")
_DASHES = ("-", "--", "-.", ":")
_MOST_CURVES = len(COLOURS) * len(_DASHES)
_POINTS = 101
_LINE = 1.5  # a label's height, in font sizes


def axes(ax: Axes | None) -> Axes:
    return ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def styles() -> Iterator[dict[str, Any]]:
    for colour, dashes in zip(cycle(COLOURS), cycle(_DASHES)):
        yield {"color": colour, "linestyle": dashes}


def time_grid(end: float) -> np.ndarray:
    """Times that are densest early, where curves bend most."""
    return end * np.linspace(0, 1, _POINTS) ** 2


def check_curves(count: int, subject: str) -> None:
    if count > _MOST_CURVES:
        raise ValueError(f"{subject} {count:,} curves to draw; {_MOST_CURVES} can be told apart.")


def make_room(ax: Axes, may_grow: bool) -> None:
    """Grow a figure of our own to suit the labels. On the user's axes, shrink the labels."""
    labels, figure = ax.get_yticklabels(), ax.figure.figure
    size = float(labels[0].get_fontsize())
    widest = max(label.get_window_extent().width for label in labels) / figure.dpi
    if may_grow:
        needed = widest + 4, len(labels) * _LINE * size / 72 + 1.5
        figure.set_size_inches(*np.maximum(figure.get_size_inches(), needed))
        return
    box = ax.get_window_extent()
    # A layout engine will yet take room from the axes, for the legend and for the labels.
    height, width = max(box.height / figure.dpi - 0.4, 0.1), box.width / figure.dpi
    fitting = min(72 * height / (len(labels) * _LINE), size * 0.6 * width / widest)
    ax.tick_params("y", labelsize=min(size, fitting))


def finish_survival(ax: Axes, name: str) -> Axes:
    ax.set_ylim(0, 1.02)
    return finish(ax, "Time", name)


def finish(ax: Axes, x_label: str, y_label: str) -> Axes:
    ax.set(xlabel=x_label, ylabel=y_label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax
