"""The two axes of a life table: bands of age, and the periods that its rates stand for."""

import math
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchcure.columns.reading import Array, factorized
from torchcure.lifetables.publishers import span_of

# Years so far apart are not of one series.
_WIDEST_GAP = 50
_NEVER = 1e4


class Bands(NamedTuple):
    starts: Array
    ends: Array  # the last is infinite if it is open
    codes: NDArray[np.intp]  # each row's band


def read_ages(column: pd.Series) -> tuple[Bands, NDArray[np.bool_]]:
    """Bands with no gap, of which plain numbers are the starts, and which rows' labels are open.

    A series may stop at "85+" in its early years and go on to "95+" later. The earlier open band
    then takes the place of the band that starts with it.
    """
    (starts, ends, codes), labels = _spans(column)
    is_open = np.isinf(ends)
    kept = ~(is_open & (starts < starts[-1]) & (np.diff(starts, prepend=-1) == 0))
    starts, ends, labels = starts[kept], ends[kept], labels[kept]
    if (ends[np.isfinite(ends)] == 0).all():
        ends = np.where(ends == 0, _implied_ends(starts), ends)
    bands = Bands(starts, np.where(ends == 0, starts + 1, ends), (kept.cumsum() - 1)[codes])
    if (faults := _breaks(bands)).any():
        remedy = 'Bands of uneven width need labels that hold both ends, such as "1-4" and "5-9".'
        _refuse(column, labels, faults, bands.ends[:-1] < starts[1:], remedy)
    return bands, is_open[codes]


def read_periods(column: pd.Series) -> Bands:
    """Periods that follow one another, that roll, or that are spaced. A bare number is one year."""
    (starts, ends, codes), labels = _spans(column)
    periods = Bands(
        starts, np.where(ends == 0, np.minimum(_implied_ends(starts), starts + 1), ends), codes
    )
    if _breaks(periods).any():
        gaps = np.diff(starts + periods.ends) / 2
        is_hole = gaps > 1.5 * np.maximum(np.r_[np.inf, gaps[:-1]], np.r_[gaps[1:], np.inf])
        is_inside = (np.diff(starts) <= 0) | (np.diff(periods.ends) < 0)
        if (faults := is_hole | is_inside | ~(gaps <= _WIDEST_GAP)).any():
            remedy = "It needs one series of years or periods, with none left out."
            _refuse(column, labels, faults, ~is_inside, remedy)
    return periods


def by_calendar(hazards: Array, periods: Bands) -> tuple[Array, Array, float]:
    """Hazards, (strata, periods, ages), in cells that follow one another; their starts and end.

    A period that rolls or is spaced stands for its middle. Each year between two middles gets the
    rate that a steady percentage change would give.
    """
    if not _breaks(periods).any():
        return hazards, periods.starts, min(float(periods.ends[-1]), _NEVER)
    middles = (periods.starts + periods.ends) / 2
    first = math.floor(min(periods.starts[0], 1.5 * middles[0] - 0.5 * middles[1]))
    end = math.ceil(max(periods.ends[-1], 1.5 * middles[-1] - 0.5 * middles[-2]))
    years = np.arange(first, end, dtype=float)
    place = np.interp(years + 0.5, middles, np.arange(len(middles)))
    before, after = (hazards[:, side(place).astype(int)] for side in (np.floor, np.ceil))
    share = (place % 1)[:, None]
    steady, straight = before ** (1 - share) * after**share, before + share * (after - before)
    return np.where(steady > 0, steady, straight), years, float(end)


def _spans(column: pd.Series) -> tuple[Bands, NDArray[Any]]:
    """The distinct spans in order, and a label for each. A bare number's end is 0.

    "1-4" holds its last year, unless every range ends where the next begins, as "1-5" and "5-10".
    """
    codes, labels = factorized(column)
    spans, first, which = np.unique(
        [span_of(x, column) for x in labels], axis=0, return_index=True, return_inverse=True
    )
    starts, ends, is_range = spans.T
    following = np.r_[starts, np.nan][np.searchsorted(starts, starts, side="right")]
    meets = (ends == following)[(is_range == 1) & (starts < starts[-1])]
    if not (len(meets) and meets.all() and (ends > starts)[is_range == 1].all()):
        ends = ends + is_range
    return Bands(starts, ends, which.ravel()[codes]), np.array(labels, object)[first]


def _breaks(bands: Bands) -> NDArray[np.bool_]:
    """Where a band does not end at the start of the next."""
    return ~np.isclose(bands.ends[:-1], bands.starts[1:], 0, 1e-9) | (np.diff(bands.starts) == 0)


def _refuse(column: pd.Series, labels: Any, faults: Any, is_gap: Any, remedy: str) -> NoReturn:
    fault = "a gap between" if is_gap[k := faults.argmax()] else "an overlap of"
    raise ValueError(
        f"Column {column.name!r} of the life table has {fault} {labels[k]!r} and "
        f"{labels[k + 1]!r}. {remedy}"
    )


def _implied_ends(starts: Array) -> Array:
    """A band runs to the next, unless it would then be wider than those around it."""
    widths = np.diff(starts)
    if not len(widths) or np.median(widths) == 1:
        return starts + 1
    widths = np.append(widths, widths[-1])
    widths[1:-1] = np.minimum(widths[1:-1], np.maximum(widths[:-2], widths[2:]))
    return starts + widths
