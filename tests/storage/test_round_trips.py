"""Whatever the frame and the model held comes back from a file."""

import dataclasses
import datetime

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_index_equal
from torch.testing import assert_close

import torchcure as tc
from tests.saved.samples import read_rows
from torchcure.results.fit import state_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS = read_rows()
N = len(ROWS)
DAYS = pd.date_range("2020-03-01", periods=N, name="day")
INDEXES = {
    "range": pd.RangeIndex(2 * N, 0, -2, name=7),
    "repeats": pd.Index([1, 2] * (N // 2), dtype="uint8"),
    "floats": pd.Index([np.nan, np.inf, *range(N - 2)]),
    "nullable": pd.Index([None, *range(N - 1)], dtype="Int64"),
    "booleans": pd.Index([True, False] * (N // 2)),
    "text": pd.Index([np.nan, "é,[", *map(str, range(N - 2))], name=("a", 1)),
    "mixed": pd.Index([None, "a", (1, "b"), 2.5, 10**30, *range(N - 5)]),
    "dates": DAYS.insert(0, pd.NaT)[:N],
    "zoned": DAYS.tz_localize("Europe/Brussels"),
    "offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=-3))),
    "days": pd.Index(DAYS.date),
    "durations": DAYS - DAYS[3],
    "periods": DAYS.to_period("Q"),
    "intervals": pd.interval_range(0, N, closed="left"),
    "categories": pd.CategoricalIndex(pd.cut(range(N), [5, 20, 50, 200, 300])),
    "levels": pd.MultiIndex.from_arrays([DAYS, ROWS["site"], range(N)], names=["a", None, 0]),
    "one level": pd.MultiIndex.from_arrays([range(N)]),
}


@pytest.fixture(scope="module")
def fit(quick_fit):
    return quick_fit(ROWS, draws=20)


@pytest.mark.parametrize("kind", INDEXES)
def test_an_index(fit, tmp_path, kind):
    state = dataclasses.replace(state_of(fit), frame=ROWS.set_axis(INDEXES[kind]))
    tc.Fit(state).save(tmp_path / "a.fit", include_data=True)
    assert_index_equal(tc.load(tmp_path / "a.fit").residuals().index, INDEXES[kind])


@pytest.mark.parametrize("kind", ["dates", "text"])
def test_subjects_keep_their_labels(quick_fit, tmp_path, kind):
    rows = ROWS[1:].assign(id=INDEXES[kind][1:])
    fit = quick_fit(rows, subject="id", draws=10)
    fit.save(tmp_path / "a.fit", include_data=True)
    assert state_of(tc.load(tmp_path / "a.fit")).frame["id"].equals(rows["id"])


def test_columns_of_every_kind(quick_fit, tmp_path):
    order = pd.CategoricalDtype(["west", "unused", *sorted({*ROWS["site"]} - {"west"})], True)
    rows = pd.DataFrame(
        {
            0: pd.to_timedelta(ROWS["time"], "D"),
            1: ROWS["event"] == 1,
            "entry": pd.to_timedelta(ROWS["entry"], "D"),
            "count": ROWS["count"].astype("Int32"),
            "site": ROWS["site"].astype(order),
            "flag": ROWS["w1"] > 0,
            "wait": pd.to_timedelta(ROWS["age"], "h"),
            "code": ROWS["w2"].astype(int).astype("category"),
            "a/b": ROWS["dose mg"].astype("float32"),
        }
    )
    terms = {"incidence": "I(site > 'west') + I(~flag) + wait + `a/b`", "latency": "site + code"}
    fit = quick_fit(rows, time=0, event=1, entry="entry", weights="count", **terms)
    for _ in range(2):
        fit.save(tmp_path / "a.fit", include_data=True)
        before, fit = fit, tc.load(tmp_path / "a.fit")
        assert str(fit) == str(before)
        assert_frame_equal(fit.residuals(), before.residuals(), check_exact=True)
        assert fit.cure_probability(survived="0").equals(before.cure_probability(survived="0"))
    assert_close(fit.extend(3).draws, before.extend(3).draws, atol=0, rtol=0)
