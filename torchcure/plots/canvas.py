"""What the plots share: axes, styles and labels."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from torchcure._optional import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

COLOURS = ("#0b3c6f", "#d55e00", "#009e73", "#7b3294", "#666666")
MEANINGS = {"incidence": "less cure", "latency": "earlier events"}  # of a positive effect
_DASHES = ("-", "--", "-.", ":")
_MOST_CURVES = len(COLOURS) * len(_DASHES)
_LINE = 1.5  # a label's height, in font sizes
_BLANK = chr(0x200B)  # a space of no width


def axes(ax: Axes | None) -> Axes:
    return ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def styles() -> Iterator[dict[str, Any]]:
    for colour, dashes in zip(cycle(COLOURS), cycle(_DASHES)):
        yield {"color": colour, "linestyle": dashes}


def label(*parts: Any) -> str:
    """The parts that are not None, as text that matplotlib shows as it is.

    It would read $...$ as mathematics, and leave out of a legend what starts with an underscore.
    """
    text = ": ".join(str(part) for part in parts if part is not None).replace("$", r"\$")
    return _BLANK * text.startswith("_") + text


def legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(frameon=False).get_texts():
            text.set_text(text.get_text().removeprefix(_BLANK))


def name_ticks(ax: Axes, levels: Sequence[Any]) -> None:
    names = [label(level) for level in levels]
    is_crowded = (
        len(names) * max(map(len, names)) > 7 * ax.get_window_extent().width / ax.figure.dpi
    )
    ax.set_xticks(range(len(names)), names, rotation=90 * is_crowded)


def beside(position: int, count: int) -> float:
    """How far to shift one of several marks that share a tick."""
    return 0.6 * ((position + 0.5) / count - 0.5)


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


def mark_ends(ax: Axes, ends: dict[str, float]) -> None:
    """What lies to the right of them is a forecast. Two labels take opposite sides."""
    place: Any = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
    place |= {"rotation": 90, "va": "top", "color": "0.4", "size": "small"}
    for (name, end), (side, gap) in zip(ends.items(), [("right", -1), ("left", 2)], strict=False):
        ax.axvline(end, color="0.5", linestyle=":", linewidth=1)
        ax.annotate(name, (end, 1), (gap, -4), ha=side, **place)


def finish_survival(ax: Axes, name: str) -> Axes:
    ax.set_ylim(0, 1.02)
    return finish(ax, "Time", name)


def finish(ax: Axes, x_label: str, y_label: str) -> Axes:
    ax.set(xlabel=label(x_label), ylabel=label(y_label))
    legend(ax)
    return ax
