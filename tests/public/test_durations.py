"""From dates, however they are kept, to times and events."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dateutil.relativedelta import relativedelta

import torchcure as tc

BOOK = pd.DataFrame(
    {
        "opened": pd.to_datetime(["2020-01-31", "2021-03-15", "2022-06-30", "2023-02-01"]),
        "closed": pd.to_datetime(["2020-04-30", None, "2024-07-14", "2023-02-15"]),
    },
    index=list("dcba"),
)


def durations(book, until="2024-06-30", unit="months"):
    return tc.durations(book, start="opened", end="closed", until=until, unit=unit)


def written(spelling):
    return lambda dates: dates.dt.strftime(spelling)


@pytest.mark.parametrize(
    "keep",
    [
        lambda x: x.astype("M8[s]"),
        lambda x: x.dt.date,
        lambda x: x.dt.tz_localize("Europe/London"),
        lambda x: x.dt.to_period("D"),
        lambda x: x.convert_dtypes(dtype_backend="pyarrow"),
        lambda x: written("%Y%m%d")(x).astype(float),
        lambda x: written(" %Y-%m-%d ")(x).fillna("").astype("category"),
        lambda x: written("%Y-%m-%d")(x).fillna("9999-12-31"),
        *map(written, ["%Y-%m-%dT00:00:00+09:00", "%d/%m/%Y", "%m/%d/%Y 12:00 AM", "%d.%m.%Y"]),
        *map(written, ["%d%b%Y", "%B %d, %Y", "%Y/%m/%d %H:%M"]),
    ],
)
def test_every_way_of_keeping_dates_gives_the_same_times(keep):
    book = BOOK.apply(keep)
    expected = {"time": [3, 39.5, 24, 0.5], "event": [True, False, False, True]}
    pd.testing.assert_frame_equal(durations(book), pd.DataFrame(expected, BOOK.index))
    assert durations(book, unit="days")["time"].tolist() == [90, 1203, 731, 14]


def test_months_are_the_calendars():
    rng = np.random.default_rng(0)
    opened = pd.Timestamp("1968-01-01") + pd.to_timedelta(rng.integers(0, 3000, 500), "D")
    closed = opened + pd.to_timedelta(rng.integers(0, 3000, 500), "D")
    book = pd.DataFrame({"opened": opened, "closed": closed})
    whole = [12 * x.years + x.months for x in map(relativedelta, closed, opened)]
    assert np.floor(durations(book)["time"]).tolist() == whole
    assert np.allclose(
        durations(book, unit="years")["time"], (closed - opened).days / 365.25, atol=0.01
    )


def test_until_may_be_a_column_and_periods_stay_whole():
    book = BOOK.assign(seen=[None, "2021-04-15", "2024-07-14", "2023-02-08"])
    assert durations(book, "seen")["event"].tolist() == [True, False, True, False]
    assert durations(book, "seen")["time"][["c", "a"]].tolist() == [1, 0.25]
    for keep in (written("%Y-%m"), lambda x: x.dt.to_period("M")):
        assert durations(BOOK.apply(keep))["time"].tolist() == [3, 39, 24, 0]
    dates = pl.from_pandas(BOOK).cast(pl.Date)
    assert durations(dates, datetime.date(2024, 6, 30))["time"].tolist() == [3, 39.5, 24, 0.5]


def test_zones_are_read_on_the_starts_clock():
    book = BOOK.apply(lambda x: x.dt.tz_localize("America/New_York"))
    assert durations(book.assign(closed=book["closed"].dt.tz_convert("UTC"))).equals(
        durations(BOOK)
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"opened": "01/02/2020"},
            "whether the day or the month comes first, such as '01/02/2020'",
        ),
        ({"opened": ["13/01/2020", "01/13/2020"] * 2}, "day first in some dates"),
        ({"opened": "15/01/20"}, "year of four digits"),
        ({"opened": "2020-02-30"}, "no date.*'2020-02-30'"),
        ({"opened": 43831}, "day numbers"),
        ({"opened": ["2020-01", "2020-01-05"] * 2}, "lacks the day"),
        ({"closed": "open"}, "Leave a missing date empty"),
        ({"opened": None}, "'opened' is missing"),
        ({"opened": "2020-05-01"}, r"'closed' is before 'opened' in 1 row \(label 'd'\)"),
        ({"opened": "2024-07-01", "closed": None}, "'opened' is after until"),
        ({"opened": "2020-01-01T00:00Z", "closed": "2021-01-01 09:30"}, "time zone"),
        ({"until": "01/02/2024"}, "until must be"),
        ({"until": "seen", "seen": None}, "'seen' is missing, as 'closed' is"),
    ],
)
def test_what_is_ambiguous_or_impossible_is_refused(change, message):
    columns = {name: x for name, x in change.items() if name != "until"}
    with pytest.raises(ValueError, match=message):
        durations(BOOK.assign(**columns), change.get("until", "2024-06-30"))


@pytest.mark.parametrize("monthly", ["opened", "closed"])
def test_months_beside_days_give_whole_months(monthly):
    book = pd.DataFrame({"opened": "2023-01-20", "closed": ["2024-06-15", "2023-01-25", None]})
    book[monthly] = book[monthly].str[:7]
    assert durations(book).to_dict("list") == {"time": [17, 0, 17], "event": [True, True, False]}
    # Only an end that is known to the day can be seen to follow the study's last day.
    assert durations(book, "2024-06-10")["event"][0] == (monthly == "closed")


def test_a_month_is_no_end_for_a_study_in_days():
    with pytest.raises(ValueError, match="Give its day"):
        durations(BOOK, "2024-06")


@pytest.mark.parametrize(
    "keep",
    [
        lambda x: x,
        lambda x: x.astype("M8[s]"),
        lambda x: x.astype("M8[us]").dt.tz_localize("UTC"),
        lambda x: x.astype("period[D]"),
        lambda x: x.map(datetime.date.fromisoformat),
        lambda x: x.str.replace("-", "").astype(int),
    ],
)
def test_the_year_9999_is_no_date(keep):
    ends = {"closed": ["2020-03-01", "9999-12-31"], "seen": ["9999-12-31", "2020-06-01"]}
    book = pd.DataFrame({"opened": "2020-01-01", **ends}).apply(keep)
    assert durations(book, "seen").to_dict("list") == {"time": [2, 5], "event": [True, False]}
    with pytest.raises(ValueError, match="9999 counts as missing"):
        durations(book, "9999-12-31")


@pytest.mark.parametrize(
    "keep",
    [
        pl.from_pandas,
        lambda x: pl.from_pandas(x).to_arrow(),
        lambda x: x.convert_dtypes(dtype_backend="pyarrow"),
    ],
)
def test_polars_and_arrow_keep_their_time_zones(keep):
    book = BOOK.reset_index(drop=True).apply(lambda x: x.dt.tz_localize("Australia/Sydney"))
    assert durations(keep(book)).equals(durations(book))
