"""What the plots share: axes, styles, labels, legends and the table of numbers at risk."""

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from itertools import cycle, product
from typing import TYPE_CHECKING, Any

import numpy as np

from torchcure._optional import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

Style = dict[str, Any]

# Neighbours differ in lightness too.
COLOURS = ("#0b3c6f", "#e07000", "#00805e", "#c466a0", "#222222", "#3d9bd6", "#8c510a")
MEANINGS = {"incidence": "less cure", "latency": "earlier events"}  # of a positive effect
MARKERS = "osD^vP"
_DASHES = ("-", "--", "-.", ":")
_MOST_CURVES = len(_DASHES) * (1 + len(MARKERS))
_LINE, _LETTER = 1.5, 0.56  # a label's height and a letter's width, in font sizes
_SMALLEST = 6.0  # points: what journals accept
_LONGEST_WORD = 36
_BLANK = chr(0x200B)  # a space of no width
_OWN, _AT_RISK = "torchcure", "number at risk"


def axes(ax: Axes | None) -> Axes:
    """The user's axes, or else those of a new figure, which may grow to suit its labels."""
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        ax.set_gid(_OWN)
    return ax


def detached_axes(inches: tuple[float, float]) -> Axes:
    """The axes of a new figure that may grow, and that pyplot neither keeps nor shows."""
    figure = require("matplotlib.figure", "plot").Figure(inches, layout="constrained")
    return figure.add_subplot(gid=_OWN)


def grow(ax: Axes, height: float) -> bool:
    """Make a figure of our own so many points taller. Returns False for the user's."""
    if is_own := ax.get_gid() == _OWN:
        figure = ax.figure.figure
        figure.set_figheight(figure.get_figheight() + max(height, 0) / 72)
    return is_own


def room(ax: Axes) -> np.ndarray:
    """The width and height of the axes, in points."""
    return np.array(ax.get_window_extent().size) * 72 / ax.figure.dpi


def styles() -> Iterator[Style]:
    """Line styles that all differ in greyscale: four kinds of dash, and then those with markers."""
    looks = product(["", *MARKERS], _DASHES)
    for k, (colour, (marker, dashes)) in enumerate(zip(cycle(COLOURS), cycle(looks))):
        style: Style = {"color": colour, "linestyle": dashes}
        if marker:  # Curves often coincide, so their markers are staggered.
            style |= {"marker": marker, "markersize": 3.5, "markevery": (0.03 * (k % 7), 0.21)}
        yield style


def check_curves(count: int, subject: str) -> None:
    if count > _MOST_CURVES:
        raise ValueError(f"{subject} {count:,} curves to draw; {_MOST_CURVES} can be told apart.")


def band(ax: Axes, x: Any, lower: Any, upper: Any, style: Style, **options: Any) -> None:
    options = {"color": style["color"], "alpha": 0.15, "linewidth": 0} | options
    ax.fill_between(x, lower, upper, **options)


def rug(ax: Axes, values: np.ndarray) -> None:
    """Mark where the data lie, along the foot of the axes. Many values are shown by quantiles."""
    shown = np.unique(np.quantile(values, np.linspace(0, 1, 500), method="nearest"))
    ax.vlines(shown, 0, 0.03, "0.2", linewidth=0.4, transform=ax.get_xaxis_transform(), gid="rug")


def beside(position: int, count: int) -> float:
    """How far to shift one of several marks that share a tick."""
    return 0.6 * ((position + 0.5) / count - 0.5)


def label(*parts: Any) -> str:
    """The parts that are not None, as text that matplotlib shows as it is.

    It would read $...$ as mathematics, and leave out of a legend what starts with an underscore.
    """
    text = ": ".join(str(part) for part in parts if part is not None).replace("$", r"\$")
    return _BLANK * text.startswith("_") + text


def wrapped(text: str, letters: float) -> str:
    """A `label` in lines of at most so many letters."""
    plain = text.replace(r"\$", "$").removeprefix(_BLANK)
    lines = (textwrap.fill(line, max(int(letters), 8)) for line in plain.splitlines())
    return "\n".join(lines).replace("$", r"\$")


def legend(ax: Axes, handles: Sequence[Any] | None = None, *, above: bool = False) -> None:
    """A legend inside the axes if it is small beside them, and otherwise above them in columns."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    if not (names := [str(handle.get_label()) for handle in handles]):
        return
    (width, height), size, longest = room(ax), _small(ax), max(map(len, names))
    options: Style = {"frameon": False, "handlelength": 2.6, "labelspacing": 0.3}
    is_tall = len(names) * _LINE * size > 0.27 * height
    if above or is_tall or (longest + 6) * _LETTER * size > 0.65 * width:
        if ax.get_gid() != _OWN and len(names) * (longest + 8) * size**2 > 0.25 * width * height:
            size = min(size, _SMALLEST)
        letters = width / (_LETTER * size)
        columns = int(np.clip(letters // (longest + 7), 1, len(names)))
        names = [wrapped(name, letters - 6) for name in names]
        lines = math.ceil(sum(1 + name.count("\n") for name in names) / columns)
        _reserve(ax, above=(1.35 * lines + 1) * size)
        options |= {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": columns}
        options |= {"columnspacing": 1.0, "borderaxespad": 0.2}
    key = ax.legend(handles, ["label"] * len(names), fontsize=size, **options)
    for text, name in zip(key.get_texts(), names, strict=True):
        text.set_text(name.removeprefix(_BLANK))


def sample(name: str, style: Style) -> Any:
    """A line for a legend alone."""
    return require("matplotlib.lines", "plot").Line2D([], [], label=name, **style)


def title(ax: Axes, text: str) -> Axes:
    """Set a title, over the legend if that stands above the axes."""
    key, (width, _), size = ax.get_legend(), room(ax), _small(ax)
    box = key.get_window_extent() if key else None
    rise = max(box.y1 - ax.get_window_extent().y1, 0) * 72 / ax.figure.dpi if box else 0
    ax.set_title(wrapped(text, 1.1 * width / (_LETTER * size)), fontsize=size, pad=rise + 5)
    return _keep_inside(ax)


def name_ticks(ax: Axes, levels: Sequence[Any]) -> None:
    """Name the places 0, 1, ... of the x axis: in lines if the words fit, and otherwise upright."""
    names, (width, height), size = [label(level) for level in levels], room(ax), _small(ax)
    each = width / len(names)
    longest = max(len(word) for name in names for word in name.split() or [""])
    if longest * _LETTER * size < each:
        names, turn = [wrapped(name, each / (_LETTER * size)) for name in names], 0
    else:
        letters = max(0.4 * height / (_LETTER * size), max(map(len, names)) * _LINE * size / each)
        names, turn = [wrapped(name, letters) for name in names], 90
        size = min(size, each / 1.2)
    ax.set_xticks(range(len(names)), names, rotation=turn, fontsize=size)


def name_rows(ax: Axes, places: Any, names: Sequence[str]) -> None:
    """Put labels on the y axis. Our own figure grows to hold them. On the user's they shrink."""
    (width, height), size = room(ax), _small(ax)
    # A layout engine will yet take room for the legend.
    height = max(height - (45 if ax.get_legend() else 5), 10)
    while True:
        shown = [wrapped(name, 0.55 * width / (_LETTER * size)) for name in names]
        needed = len(names) * (0.3 + 1.2 * max(1 + name.count("\n") for name in shown)) * size
        if needed <= height or grow(ax, needed - height) or size < 2:
            break
        size *= 0.95
    ax.set_yticks(places, shown, fontsize=size)
    _keep_inside(ax)


def table_rows(
    ax: Axes, headings: Sequence[str], names: Sequence[str], values: Sequence[str]
) -> list[float]:
    """Set rows from the top down, with names to the left of the axes and values to the right.

    A heading is written across the top of each run of rows that share it. Our own figure grows to
    hold the rows, and on the user's they shrink. Returns each row's y, in lines of text.
    """
    (width, height), size = room(ax), _small(ax)
    while True:
        letters, y, places, titles = width / (_LETTER * size), 0.0, [], {}
        shown = [wrapped(name, 0.5 * letters) for name in names]
        for heading, name in zip(headings, shown, strict=True):
            if heading not in titles:
                titles[heading] = (text := wrapped(heading, letters), y - 0.35)
                y -= 1.4 + text.count("\n")
            places.append(y - (lines := 1.25 + name.count("\n")) / 2)
            y -= lines
        needed = 1.2 * size * (0.3 - y) + 15  # with room for an axis on top
        if needed <= height or grow(ax, needed - height) or size < 2:
            break
        size *= 0.95
    ax.set_ylim(y - 0.3, 0)
    ax.set_yticks(places, shown, fontsize=size, ha="left", multialignment="left")
    indent = max(x.get_window_extent().width for x in ax.get_yticklabels()) * 72 / ax.figure.dpi
    ax.tick_params("y", length=0, pad=indent + 4)
    ax.tick_params("x", labelsize=max(size, _SMALLEST))
    ax.spines[["left", "right", "top"]].set_visible(False)
    right = ax.secondary_yaxis("right")
    right.set_yticks(places, values, fontsize=size)
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
    place: Style = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
    place |= {"va": "top", "size": size, "weight": "bold", "in_layout": False, "zorder": 6}
    for text, top in titles.values():
        ax.annotate(text, (0, top), (-indent - 4, 0), bbox={"color": "white", "pad": 0.5}, **place)
    return places


def ratio_axis(axis: Any, is_narrow: bool = False) -> None:
    """Make an axis logarithmic, with plain numbers such as 0.5, 1 and 2 at its ticks."""
    ticker = require("matplotlib.ticker", "plot")
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = axis.get_view_interval()
    if is_narrow:  # Three or four ticks, at the powers of the least base that allows so few.
        base = next((x for x in (1.25, 2, 4, 10, 100) if high / low < x**4), 1e4)
        axis.set_major_locator(ticker.FixedLocator([float(f"{base**k:.3g}") for k in range(-3, 4)]))
    elif high / low < 4:
        axis.set_major_locator(ticker.MaxNLocator(8, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 500 else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def mark_ends(ax: Axes, ends: dict[str, float], last: float) -> None:
    """Mark those up to `last`, past which curves are forecasts. Two labels take opposite sides."""
    place: Any = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
    place |= {"rotation": 90, "va": "top", "color": "0.4", "size": "small"}
    for (name, end), (side, gap) in zip(ends.items(), [("right", -1), ("left", 2)], strict=False):
        if end <= last:
            ax.axvline(end, color="0.5", linestyle=":", linewidth=1)
            ax.annotate(name, (end, 1), (gap, -4), ha=side, **place)


def risk_table(
    ax: Axes, groups: Sequence[tuple[str, Style, Callable[[Any], Any]]], shown: bool | None
) -> None:
    """Print each group's numbers at risk under the ticks of time, as the texts of child axes.

    A group is its name, its style, and a function from times to counts. Where there is little
    room, a sample of its line stands for its name. If `shown` is None, a table that would crowd
    out the curves is left out.
    """
    (width, height), size = room(ax), _small(ax)
    is_own = ax.get_gid() == _OWN
    if not is_own and len(groups) * _LINE * size > 0.2 * height:
        size = min(size, _SMALLEST)
    line = 1.25 * size
    if shown is False or (shown is None and not is_own and len(groups) * line > 0.3 * height):
        return
    is_named = any(name for name, *_ in groups) and 2 * len(groups) * line < 0.35 * height
    locator = require("matplotlib.ticker", "plot").MaxNLocator(
        int(np.clip(width // (4 * size), 2, 8)), steps=[1, 2, 5, 10]
    )
    start, end = np.maximum(ax.get_xlim(), 0)
    ticks = [tick for tick in locator.tick_values(start, end) if start <= tick <= end]
    ax.set_xticks(ticks)
    # It starts under the x label, or under the table of an earlier call on the same axes.
    earlier = [text for x in ax.child_axes if x.get_gid() == _AT_RISK for text in x.texts]
    top = max((line - text.get_position()[1] for text in earlier), default=0.0)
    font = float(require("matplotlib", "plot").rcParams["font.size"])
    name_lines = 1 + int(len(ax.get_xlabel()) * _LETTER * size / width)
    depth = top or (1.4 + 1.2 * name_lines) * font + 9
    table = ax.inset_axes((0, 0, 1, 1), gid=_AT_RISK)
    table.set_axis_off()
    place: Style = {"textcoords": "offset points", "va": "top", "size": size}
    on_time: Style = place | {
        "xycoords": ax.get_xaxis_transform(),
        "ha": "center",
        "annotation_clip": True,
    }
    for k, (name, style, count) in enumerate(groups):
        headings = ["Number at risk"] * (k == 0 and not earlier)
        for text in headings + ([wrapped(name, width / (_LETTER * size))] if is_named else []):
            table.annotate(text, (0, 0), (0, -depth), xycoords="axes fraction", **place)
            depth += line * (1 + text.count("\n"))
        counts = [f"{x:,.0f}" for x in count(np.array(ticks))]
        for tick, text in zip(ticks, counts, strict=True):
            table.annotate(text, (tick, 0), (0, -depth), **on_time)
        if name:
            _draw_key(table, style, -len(counts[0]) * size / 4 - 3, -depth - 0.4 * size)
        depth += line
    _reserve(ax, below=depth - (top or 22))


def _draw_key(ax: Axes, style: Style, right: float, y: float) -> None:
    """Draw a sample of a line, placed in points from the corner of the axes."""
    transforms = require("matplotlib.transforms", "plot")
    corner = transforms.ScaledTranslation(0, 0, ax.transAxes)
    points = transforms.Affine2D().scale(1 / 72) + ax.figure.dpi_scale_trans + corner
    style = style | {"markevery": [1], "transform": points, "clip_on": False}
    ax.plot(right - np.array([20, 10, 0]), [y] * 3, **style)


def _reserve(ax: Axes, above: float = 0.0, below: float = 0.0) -> None:
    """Make so many points of room beside the axes, where no layout engine will."""
    if not grow(ax, above + below) and ax.figure.figure.get_layout_engine() is None:
        box = ax.get_position()
        above, below = (min(x / room(ax)[1], 0.4) * box.height for x in (above, below))
        ax.set_position((box.x0, box.y0 + below, box.width, box.height - above - below))
        _keep_inside(ax)


def _keep_inside(ax: Axes) -> Axes:
    """Shrink the axes until their labels are inside the figure, where no layout engine will."""
    figure: Any = ax.figure
    if figure.figure.get_layout_engine() is None:
        for _ in range(6):  # The steps are short, since labels wrap anew as the axes move.
            box, whole = ax.get_position(), ax.get_tightbbox(for_layout_only=True)
            low, high = figure.transSubfigure.inverted().transform(whole)
            moves = np.clip([0.01 - low, high - 0.99], 0, 0.07 * np.array(box.size))
            if moves.max() < 0.002:
                break
            ax.set_position((*box.min + moves[0], *box.size - moves.sum(0)))
        ax.set_in_layout(True)  # The user may yet call tight_layout.
    return ax


def _small(ax: Axes) -> float:
    """The size of legends and tables, in points. It is smaller in a journal's single column."""
    size = float(require("matplotlib", "plot").rcParams["font.size"])
    return min(size, max((0.85 if room(ax)[0] > 250 else 0.72) * size, _SMALLEST))


def finish(ax: Axes, x_label: str, y_label: str, handles: Sequence[Any] | None = None) -> Axes:
    """Label the axes, and add the legend. A long label is set smaller, and wraps if it must."""
    for axis, text, length in zip((ax.xaxis, ax.yaxis), (x_label, y_label), room(ax), strict=True):
        shown, size = label(text), float(axis.label.get_fontsize())
        if max(map(len, text.split()), default=0) > _LONGEST_WORD:
            shown = wrapped(shown, _LONGEST_WORD)
        if max(map(len, shown.split("\n"))) * _LETTER * size > length:
            size = min(size, 1.1 * _small(ax))
        axis.set_label_text(shown, wrap=True, fontsize=size)
    legend(ax, handles)
    return _keep_inside(ax)
