"""Reading a column of dates that holds datetimes, periods or unambiguous text."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchcure.columns.reading import listed, refuse_rows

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
