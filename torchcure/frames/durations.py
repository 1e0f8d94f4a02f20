"""Reading columns of dates, and turning them into the times and events that a fit takes."""

from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchcure._settings import check_choice
from torchcure.columns.reading import (
    Array,
    BadRows,
    column_name,
    find_column,
    listed,
    refuse_missing,
    refuse_rows,
)
from torchcure.columns.tables import as_frame

Moments = NDArray[np.datetime64]

# Databases write the year 9999 or 2999 for "not yet", and pandas' last nanosecond is in this one.
_NEVER = 2262
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {x[:size]: k + 1 for k, x in enumerate(_MONTHS.split()) for size in (3, 4, 9)}
_CLOCK = (
    r"(?:[t\s,:]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?\s*(?P<half>[ap]m)?"
    r"\s*(?P<zone>z|utc|(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?"
)
# `first` and `next` are a day and a month, in an order that the column must settle.
_SPELLINGS = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?:\.0)?",
    r"(?P<first>\d\d?)[-/.] ?(?P<next>\d\d?)[-/.] ?(?P<year>\d{4})",
    r"(?P<day>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<name>[a-z]+)[-/., ]*(?P<year>\d{4})",
    r"(?P<name>[a-z]+)[-/. ]*(?P<day>\d\d?)(?:st|nd|rd|th)?[-/, ]+(?P<year>\d{4})",
    r"(?P<year>\d{4})[-/](?P<month>\d\d)",
    r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
    r"(?P<name>[a-z]+)[-/. ]*(?P<year>\d{4})",
)
_FIELDS = ["year", "month", "day", "first", "next", "hour", "minute", "second", "hours", "minutes"]

_DAYS_IN = {"days": 1, "weeks": 7}
_MONTHS_IN = {"months": 1, "years": 12}


class Dates(NamedTuple):
    """A column's dates, in microseconds. A placeholder such as the year 9999 is NaT."""

    clock: Moments  # the local time, or NaT
    offset: NDArray[np.timedelta64] | None = None  # from UTC, if it is known
    zone: Any = None  # if there is one for all rows
    period: Any = None  # the frequency, if each date stands for a whole month or the like


def read_dates(column: pd.Series) -> Dates:
    """Read datetimes, periods or text, and refuse text that is ambiguous."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return Dates(_clock(_real(column).dt.to_timestamp()), period=column.dtype.freq)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        utc = _real(column.dt.tz_convert("UTC"))
        clock = _clock(utc.dt.tz_convert(column.dtype.tz).dt.tz_localize(None))
        return Dates(clock, clock - _clock(utc.dt.tz_localize(None)), column.dtype.tz)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "M":
        return Dates(_clock(_real(column)))
    codes, values = pd.factorize(column.astype(object))
    if len(values) and all(isinstance(value, pd.Period) for value in values):
        return read_dates(column.astype(pd.PeriodDtype(values[0].freq)))
    # The code of a missing value, -1, finds the blank at the end.
    texts = pd.Series([*(_plain_text(x) for x in values), ""], dtype=object)
    clock, offset, _, period = _from_text(texts, column, codes)
    return Dates(clock[codes], None if offset is None else offset[codes], None, period)


def _real(column: pd.Series) -> pd.Series:
    return column.where(column.dt.year < _NEVER)


def _clock(column: pd.Series) -> Moments:
    return column.to_numpy().astype("M8[us]")


def _plain_text(value: Any) -> str:
    text = value.decode("latin-1") if isinstance(value, bytes) else str(value)
    return " ".join(text.lower().split())


def _from_text(texts: pd.Series, column: pd.Series, codes: NDArray[np.intp]) -> Dates:
    """Parse a column's distinct texts. `codes` gives each row's position among them."""

    def refuse(bad: Any, problem: str, remedy: str) -> None:
        if (rows := np.asarray(bad)[codes]).any():
            example = listed(column[rows].astype(object)[:1])
            refuse_rows(column, rows, f"{problem}, such as {example},", remedy)

    is_given = texts != ""
    parts = _parts(texts[is_given]).reindex(texts.index)
    n = parts[_FIELDS].astype(float)
    convert = f"pd.to_datetime(data[{column.name!r}], "
    day_first, month_first = n["first"] > 12, n["next"] > 12
    if day_first.any() == month_first.any():
        both = day_first.any()
        refuse(
            day_first | month_first if both else n["first"].notna() & (n["first"] != n["next"]),
            "has the day first in some dates and the month in others"
            if both
            else "does not show whether the day or the month comes first",
            f'Say which: {convert}format="%d/%m/%Y"), or "%m/%d/%Y". Or write 2020-12-31.',
        )
    day, month = (n["first"], n["next"]) if day_first.any() else (n["next"], n["first"])
    day, month = n["day"].fillna(day), n["month"].fillna(month)
    month = month.fillna(parts["name"].map(_MONTH_NUMBERS).astype(float))
    hour = n["hour"].where(parts["half"].isna(), n["hour"] % 12 + 12 * (parts["half"] == "pm"))
    seconds = 3600 * hour + 60 * n["minute"] + n["second"].fillna(0)

    months = _span(12 * (n["year"] - 1970) + month - 1, "M") + np.datetime64("1970-01")
    days = months + _span(day.fillna(1) - 1, "D")
    is_given &= ~(n["year"] >= _NEVER)
    is_valid = month.between(1, 12) & (days.astype("M8[M]") == months)
    is_valid &= ~((seconds > 86_400) | (n["minute"] > 59))
    refuse(
        is_given & ~(is_valid & n["year"].notna()),
        "holds what is no date with a year of four digits",
        f"Leave a missing date empty, and convert others: {convert}format=...), or for a "
        f'spreadsheet\'s day numbers {convert}unit="D", origin="1899-12-30"). SAS counts '
        'days, or with unit="s" seconds, from origin="1960-01-01".',
    )
    is_monthly, is_zoned = day[is_given].isna(), is_given & parts["zone"].notna()
    if not is_monthly.all():
        refuse(is_given & day.isna(), "lacks the day of some dates", "Fill it in, say as the 15th.")
    if is_zoned.any():
        refuse(is_given & ~is_zoned, "lacks the time zone of some dates", "Give it to all or none.")
    offset = (60 * n["hours"] + n["minutes"].fillna(0)) * np.where(parts["sign"] == "-", -1, 1)
    clock = np.where(is_given, days + _span(1e6 * seconds, "us"), np.datetime64("NaT", "us"))
    period = "M" if is_monthly.any() else None
    return Dates(clock, _span(offset, "m") if is_zoned.any() else None, None, period)


def _parts(texts: pd.Series) -> pd.DataFrame:
    """The named parts of each text that has one of the spellings."""
    found = []
    for spelling in _SPELLINGS:
        found.append(texts.str.extract(f"^{spelling}{_CLOCK}$").dropna(subset="year"))
        texts = texts.drop(found[-1].index)
    return pd.concat([table.astype(object) for table in found])


def _span(counts: pd.Series, unit: str) -> NDArray[np.timedelta64]:
    return counts.fillna(0).round().to_numpy(np.int64).astype(f"m8[{unit}]")


def durations(
    frame: Any,
    *,
    start: str,
    end: str,
    until: Any,
    unit: Literal["days", "weeks", "months", "years"],
) -> pd.DataFrame:
    """Turn dates into a frame of `time` and a boolean `event`, with the input's row labels.

    Dates may be datetimes with or without a time zone, periods, or text. Text such as 01/02/2020
    is refused unless its column settles the order of day and month. If starts or ends are periods,
    such as months, all times are in whole periods. A date in the year 9999 counts as missing.

    Args:
        start: The column of dates at which time is 0.
        end: The events' dates. One that is missing or after `until` is censored there.
        until: The end of the study: a date, or a column such as that of the last contact.
        unit: Months and years are the calendar's, so every anniversary is a whole number.

    Example:
        >>> import torchcure as tc
        >>> book = {"opened": ["2023-01-31", "2023-06-30"], "closed": ["2023-04-30", None]}
        >>> tc.durations(book, start="opened", end="closed", until="2024-06-30", unit="months")
           time  event
        0   3.0   True
        1  12.0  False
    """
    check_choice("unit", unit, (*_DAYS_IN, *_MONTHS_IN))
    frame = as_frame(frame, "frame")
    opening = find_column(frame, column_name("start", start))
    closing = find_column(frame, column_name("end", end))
    origin, ending = read_dates(opening), read_dates(closing)
    refuse_missing(opening, np.isnat(origin.clock))
    limits, limit = _until(frame, until)
    first, last = origin.clock, _on_clock_of(origin, ending, closing)
    stop = _on_clock_of(origin, limit, limits)
    period = _longest(origin.period, ending.period)
    if _length(limit.period) > max(_length(period), pd.Timedelta(days=1)):
        raise ValueError(
            f"until is a whole period, such as a month, but {start!r} and {end!r} are finer, so it "
            "is unclear which of that period's events were seen. Give its day, as in '2024-06-30', "
            'or make the other dates periods too, with .dt.to_period("M").'
        )

    def is_before(a: Moments, b: Moments, *sources: Dates) -> Any:
        """Two dates are compared as finely as both are known."""
        shared = _longest(*(dates.period for dates in sources))
        return _floored(a, shared) < _floored(b, shared)

    remedy = "Correct these rows or drop them."
    refuse_rows(closing, is_before(last, first, ending, origin), f"is before {start!r}", remedy)
    remedy = "They began after the study ended: drop them, or correct until."
    refuse_rows(opening, is_before(stop, first, limit, origin), "is after until", remedy)
    event = ~np.isnat(last) & ~is_before(stop, last, limit, ending)
    remedy = "Give the date on which follow-up ended. The year 9999 counts as missing."
    refuse_rows(limits, ~event & np.isnat(stop), f"is missing, as {end!r} is,", remedy)

    first, last = _floored(first, period), _floored(np.where(event, last, stop), period)
    last = np.maximum(first, last)  # A day as `until` ends no earlier than a start within it.
    if unit in _DAYS_IN:
        time = (last - first) / np.timedelta64(_DAYS_IN[unit], "D")
    else:
        time = _calendar_months(first, last) / _MONTHS_IN[unit]
    return pd.DataFrame({"time": time, "event": event}, frame.index)


def _length(period: Any) -> pd.Timedelta:
    if period is None:
        return pd.Timedelta(0)
    example = pd.Period("2001-01-01", period)
    return example.end_time - example.start_time


def _longest(*periods: Any) -> Any:
    return max(periods, key=_length)


def _floored(moments: Moments, period: Any) -> Moments:
    """The start of the period in which each moment lies."""
    if period is None:
        return moments
    return read_dates(pd.Series(pd.DatetimeIndex(moments).to_period(period))).clock


def _until(frame: pd.DataFrame, until: Any) -> tuple[pd.Series, Dates]:
    """The column that `until` names, or its one date for every row."""
    if np.ndim(until) or pd.isna(until):
        raise TypeError(f"until must be a date or a column's name; got {type(until).__name__}.")
    is_name = isinstance(until, str) and not any(map(str.isdigit, until))
    if is_name or str(until) in map(str, frame.columns):
        column = find_column(frame, str(until))
        return column, read_dates(column)
    column = pd.Series([until], name="until")
    try:
        date = read_dates(column)
    except BadRows:
        raise ValueError(
            f"until must be a column's name, or a plain date such as '2024-06-30'; got {until!r}."
        ) from None
    offset = None if date.offset is None else date.offset.repeat(len(frame))
    dates = date._replace(clock=date.clock.repeat(len(frame)), offset=offset)
    return pd.Series(until, frame.index, name="until"), dates


def _on_clock_of(origin: Dates, dates: Dates, column: pd.Series) -> Moments:
    """The dates as the start's own clock shows them, on which every day is 24 hours long."""
    if origin.offset is not None and dates.offset is not None:
        if origin.zone is None:
            return dates.clock - dates.offset + origin.offset
        instants = pd.Series(dates.clock - dates.offset).dt.tz_localize("UTC")
        clock = read_dates(instants.dt.tz_convert(origin.zone)).clock
        # When clocks go back, a later instant can show an earlier time.
        is_later = dates.clock - dates.offset >= origin.clock - origin.offset
        return np.where(is_later, np.maximum(clock, origin.clock), clock)
    if origin.offset is not None or dates.offset is not None:
        # A bare date is a local one, but a time of day may be in any zone.
        bare = (dates if dates.offset is None else origin).clock
        remedy = "Give both a zone, with .dt.tz_localize(...), or neither."
        has_hour = bare > bare.astype("M8[D]")
        refuse_rows(column, has_hour, "and the start differ in having a time zone", remedy)
    return dates.clock


def _calendar_months(start: Moments, end: Moments) -> Array:
    """The monthly anniversaries that have passed, and the share of the way to the next."""
    month, day = start.astype("M8[M]"), start.astype("M8[D]")

    def anniversary(count: Any) -> Moments:
        last_day = (month + (count + 1).astype("m8[M]")).astype("M8[D]") - np.timedelta64(1, "D")
        return np.minimum(month + count.astype("m8[M]") + (day - month), last_day) + (start - day)

    count = (end.astype("M8[M]") - month).astype(np.int64)
    count -= anniversary(count) > end
    before = anniversary(count)
    return count + (end - before) / (anniversary(count + 1) - before)
