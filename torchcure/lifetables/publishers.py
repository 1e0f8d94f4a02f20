"""Reading a life table's ages, years and values as their publishers write them.

To support another publisher, add its spellings to the patterns at the top of this file.
"""

import math
import re
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchcure.columns.reading import Array, factorized, kind_of, listed, numbers, refuse_rows

_NUMBER = r"(\d+(?:\.\d+)?)"
# Each rewrites a label, in turn, towards one of "5", "5-9", "<5" and "5+".
_SPELLINGS = {
    r"^y[\w-]+ ?: ?": "",  # Eurostat, with both code and label: "Y1:1 year"
    r"^y_lt": "<",  # Eurostat: "Y_LT1"
    r"^y_ge(\d+)$": r"\1+",  # Eurostat: "Y_GE85"
    r"^(y|from )(?=\d)": "",  # Eurostat: "Y1", "Y1-4", "From 1 to 4 years"
    r" ?\byears?\b": "",  # Statistics Canada and Eurostat: "2 years"
    r"^(<|under|less than) ?": "<",
    r" ?(\+|(and|or|&) (over|older|above|more))$": "+",
    r" ?([-/\u2010-\u2014]|to) ?": "-",  # The UK's ONS: "2018-2020". Statistics Canada: "2018/2020"
    r"^(\d{4})-01-01( 00:00:00)?$": r"\1",  # a year that has been read as a date
}
# No value: the Human Mortality Database's ".", Statistics Canada's "..", "x" and "F", and
# Eurostat's ":", which may have flags.
_MISSING = r"\.{0,3}|[-xf]|:[ a-z]*"
# Eurostat's and Statistics Canada's marks of quality, as in "0.0123 bp" or "0.0123(e)".
_FLAGS = r"(?<=\d) ?\(?[bcdefimnprsuz]{1,3}\)?$"
# The usual names of columns, by the argument of `LifeTable` that they belong to.
_NAMES = {"rate": r"n?m[_(]?x|death ?rate", "death": r"n?q[_(]?x|probdeath"}

# Years so far apart are not of one series.
_WIDEST_GAP = 50
_NEVER = 1e4


class Span(NamedTuple):
    """The ages or years that one label covers."""

    start: float
    end: float  # 0 for a bare number
    is_range: bool  # whether it names both ends, and so may hold its last year


def span_of(label: Any, column: pd.Series) -> Span:
    """Parse a label such as "5", "5-9", "<5" or "110+"."""
    text = " ".join(str(label).lower().split())
    for pattern, plain in _SPELLINGS.items():
        text = re.sub(pattern, plain, text)
    if match := re.fullmatch(rf"{_NUMBER}\+", text):
        return Span(float(match[1]), math.inf, False)
    if match := re.fullmatch(f"<{_NUMBER}", text):
        return Span(0.0, float(match[1]), False)
    if match := re.fullmatch(r"(\d{4})-(\d\d)", text):  # "2018-20", "1999-01"
        start = int(match[1])
        if (later := (int(match[2]) - start) % 100) <= 10:
            return Span(start, start + later, True)
    match = re.fullmatch(f"{_NUMBER}(?:-{_NUMBER})?", text)
    if match and float(match[2] or math.inf) >= float(match[1]):
        return Span(float(match[1]), float(match[2] or 0), bool(match[2]))
    remedy = "Drop any rows of totals, headings or notes."
    if re.search(r"\d-[a-z]{3}$|^[a-z]{3}-\d|^\d+-\d+-\d+", text):
        remedy = "A spreadsheet may have turned a band into a date: read the original file."
    raise ValueError(
        f"Column {column.name!r} of the life table holds {listed([label])}, which is neither a "
        f'number of years nor a band such as "1-4" or "110+". {remedy}'
    )


def values_of(column: pd.Series) -> Array:
    """Read a column of rates or probabilities, without flags, and with NaN for no value."""
    if kind_of(column) == "label":
        text = column.astype(object).where(column.notna(), "").astype(str).str.strip().str.lower()
        values = numbers(pd.to_numeric(text.str.replace(_FLAGS, "", regex=True), errors="coerce"))
        is_odd = np.isnan(values) & ~text.str.fullmatch(_MISSING).to_numpy(bool)
        odd, remedy = column[is_odd], "Convert it to plain numbers."
        if text[is_odd].str.fullmatch(r"\d*,\d+(e[-+]?\d+)?").any():
            remedy = 'If those are decimal commas, read the file with decimal=",".'
        refuse_rows(column, is_odd, f"holds text, such as {listed(odd.unique()[:3])},", remedy)
    else:
        values = numbers(column)
    refuse_rows(column, values < 0, "is negative")
    refuse_rows(column, np.isinf(values), "is infinite")
    return values


def kind_by_name(column: pd.Series) -> str | None:
    """ "rate" or "death" if a column has the usual name of mx or qx, and otherwise None."""
    name = str(column.name).lower()
    kinds = [x for x, usual in _NAMES.items() if re.search(f"(?<![a-z])({usual})(?![a-z])", name)]
    return kinds[0] if len(kinds) == 1 else None


class Bands(NamedTuple):
    """The sorted age bands or calendar periods of a table, and the one that each row is in."""

    starts: Array
    ends: Array  # the last is infinite if it is open
    codes: NDArray[np.intp]  # each row's band


def read_ages(column: pd.Series) -> tuple[Bands, NDArray[np.bool_]]:
    """Read the age bands, and which rows' labels are open, such as "85+".

    A plain number is the start of a band, and no gap is allowed.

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
    """Read calendar periods that are consecutive, rolling or spaced. A number is one year."""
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
    """Put hazards, (strata, periods, ages), on consecutive periods, with their starts and end.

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
    """End each band at the next one's start, unless it would be wider than its neighbours."""
    widths = np.diff(starts)
    if not len(widths) or np.median(widths) == 1:
        return starts + 1
    widths = np.append(widths, widths[-1])
    widths[1:-1] = np.minimum(widths[1:-1], np.maximum(widths[:-2], widths[2:]))
    return starts + widths
