"""Turning the dates of a raw extract into the times and events that a fit takes."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from torchcure._settings import check_choice
from torchcure.columns.dates import Dates, Moments, read_dates
from torchcure.columns.reading import (
    Array,
    BadRows,
    column_name,
    find_column,
    refuse_missing,
    refuse_rows,
)
from torchcure.columns.tables import as_frame

_DAYS = {"days": 1, "weeks": 7}
_MONTHS = {"months": 1, "years": 12}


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
    check_choice("unit", unit, (*_DAYS, *_MONTHS))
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
    if unit in _DAYS:
        time = (last - first) / np.timedelta64(_DAYS[unit], "D")
    else:
        time = _calendar_months(first, last) / _MONTHS[unit]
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
