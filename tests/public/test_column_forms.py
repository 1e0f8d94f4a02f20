"""Columns mean what they mean in pandas, whichever program wrote them."""

import datetime
import decimal
import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

import torchcure as tc

SAS_ZERO = 2.0**-260  # what pandas.read_sas gives for 0
MONTHS = pd.date_range("2020-01-01", periods=4, freq="MS")
STAGES = pd.Categorical(["low", "mid", "high", "mid"], ["low", "mid", "high"])


def cohort(size=400, log_theta=-0.3):
    """Rows of the promotion time model, with a plateau by time 6."""
    rng = np.random.default_rng(0)
    causes = rng.poisson(np.exp(log_theta), size)
    onset = np.where(causes > 0, 2 * np.sqrt(rng.exponential(size=size) / causes.clip(1)), np.inf)
    leaves = rng.uniform(8, 12, size)
    return pd.DataFrame({"time": np.minimum(onset, leaves), "event": (onset <= leaves) * 1})


def with_column(values):
    return cohort().assign(v=pd.Series(values).repeat(400 // len(values)).array)


def fit(data, incidence=None, **options):
    options = {"time": "time", "event": "event", "method": "laplace", "draws": 200} | options
    return tc.fit(data, incidence=incidence, seed=0, progress=False, **options)


def assert_same_fit(one, other):
    assert_frame_equal(one.summary(), other.summary(), atol=1e-5)


@pytest.mark.parametrize(
    ("formula", "dtype"),
    [
        ("I(v > 1.2)", "float32"),
        ("I(v >= 1.3)", "Float32"),
        ("I(v == 1.1)", "float32[pyarrow]"),
        ("I(v > 1.1)", "float16"),
        ("I(v.isin([0.7, 1.2]))", "float32"),
        ("I(v.between(0.7, 1.1))", "float32"),
        ("C(pd.cut(v, [0, 1.1, 1.2, 2]))", "float32"),
        ("C(v)", "float32"),
        ("(1 | v)", "float32"),
    ],
)
def test_narrow_floats_are_the_decimals_that_were_written(formula, dtype):
    data = with_column([0.7, 1.1, 1.2, 1.3])
    narrow = data.astype({"v": dtype})
    right, found = fit(data, formula), fit(narrow, formula)
    assert_same_fit(found, right)
    for one, rows in ((right, narrow), (found, data)):
        assert_frame_equal(one.cure_probability(rows), right.cure_probability(data), atol=1e-5)


def test_a_saved_fit_keeps_its_float32_rows_on_their_side():
    found = fit(with_column([0.7, 1.1, 1.2, 1.3]).astype({"v": "float32"}), "I(v > 1.2)")
    found.save(file := io.BytesIO(), include_data=True)
    loaded = tc.load(io.BytesIO(file.getvalue()))
    assert_frame_equal(loaded.cure_probability(), found.cure_probability())


def test_a_threshold_taken_from_a_float32_column_still_ties():
    data = with_column([0.6, 0.7, 0.7, 1.3])
    narrow = data.astype({"v": "float32"})
    median = float(narrow["v"].median())
    assert median < 0.7
    found = tc.fit(
        narrow,
        time="time",
        event="event",
        incidence="I(v > median)",
        method="laplace",
        draws=200,
        seed=0,
    )
    assert np.allclose(found.summary(), fit(data, "I(v > 0.7)").summary(), equal_nan=True)


@pytest.mark.parametrize("formula", ["I(v > 1.2)", "C(pd.cut(v, [0, 1.2, 2]))"])
def test_a_threshold_on_a_column_that_was_cast_from_float32_is_warned_of(formula):
    data = with_column([0.7, 1.1, 1.2, 1.3]).astype({"v": "float32"}).astype({"v": "float64"})
    with pytest.warns(tc.DataWarning, match="which is 1.2 in float32"):
        fit(data, formula)


def test_levels_that_were_cast_from_float32_are_known():
    narrow = with_column([0.7, 1.1, 1.2, 1.3]).astype({"v": "float32"})
    found = fit(narrow.astype({"v": "float64"}), "(1 | v)")
    assert_frame_equal(found.cure_probability(narrow), found.cure_probability())


def test_a_fit_that_read_float32_by_a_plain_cast_can_be_extended():
    narrow = with_column([0.7, 1.1, 1.2, 1.3]).astype({"v": "float32"})
    found = fit(narrow.astype({"v": "float64"}), "scale(v)")
    assert found.extend(10, narrow).draws["tau"].shape == (1, 210)


def test_a_float32_time_ties_with_its_entry():
    first = cohort().assign(id=range(400), entry=0.0).query("time > 0.3").round(4)
    spells = pd.concat([first.assign(time=0.3, event=0), first.assign(entry=0.3)])
    options = {"entry": "entry", "subject": "id"}
    assert_same_fit(fit(spells.astype({"time": "float32"}), **options), fit(spells, **options))


def test_zeros_of_a_sas_transport_file_are_zeros():
    data = with_column([0.0, 1, 2, 3]).astype(float).assign(entry=0.0, arm=[0.0, 1.0] * 200)
    sas, formula = data.replace(0.0, SAS_ZERO), "I(arm > 0) + (1 | v)"
    right, found = fit(data, formula, entry="entry"), fit(sas, formula, entry="entry")
    assert_same_fit(found, right)
    new = {"v": 0, "arm": 0}
    assert_frame_equal(found.cure_probability(new), right.cure_probability(new))


@pytest.mark.parametrize(
    "keep",
    [
        lambda x: pa.Table.from_pandas(x).to_pandas(types_mapper=pd.ArrowDtype),
        pa.Table.from_pandas,
        lambda x: (
            pl.from_pandas(x).cast({"v": pl.String}).cast({"v": pl.Enum(list(STAGES.categories))})
        ),
    ],
)
def test_categories_keep_their_reference_level_and_their_order(keep):
    for values, formula in ((STAGES, "v"), (STAGES.as_ordered(), "I(v >= 'mid')")):
        data = with_column(values)
        assert_same_fit(fit(keep(data), formula), fit(data, formula))


def test_unordered_arrow_categories_do_not_compare():
    data = pa.Table.from_pandas(with_column(STAGES)).to_pandas(types_mapper=pd.ArrowDtype)
    with pytest.raises(ValueError, match="Only ordered labels compare"):
        fit(data, "I(v >= 'mid')")
    assert isinstance(data["v"].dtype, pd.ArrowDtype)


@pytest.mark.parametrize(
    ("labels", "forms", "new"),
    [
        (
            MONTHS,
            [
                "2020-02-01T00:00:00.000",
                "2020-02-01T00:00:00Z",
                1580515200000,
                datetime.date(2020, 2, 1),
                pd.Period("2020-02"),
                "01FEB2020",
                "01/02/2020",
                21946.0,
                20200201,
            ],
            [pd.Timestamp("2020-07-01"), "2020-02-02", "2020-07", -1],
        ),
        (MONTHS.tz_localize("Asia/Tokyo"), ["2020-01-31T15:00:00.000Z", 1580482800000], ["new"]),
        (
            MONTHS.to_period("M"),
            [pd.Timestamp("2020-02-01"), "2020-02-29", 1580515200000, "Feb 2020"],
            [pd.Period("2020-07"), "2020-07-01"],
        ),
        (pd.period_range("2020Q1", periods=4, freq="Q"), ["2020-04-01"], ["2021Q1"]),
        ([1, 2, 3, 4], ["1", "1.00", " 2 ", b"3", decimal.Decimal("4.0")], [5, "5", 1.5]),
        ([True, False], ["True", "false", "1"], ["maybe"]),
        ([b"north", "Zürich".encode()], ["north", "Zürich", b"north  "], ["south", b"south"]),
    ],
)
def test_a_known_group_in_another_form_is_no_new_group(labels, forms, new):
    found = fit(with_column(labels), "(1 | v)")
    for label in forms:
        with pytest.raises(ValueError, match=r"'v' has the label .* where the fit had"):
            found.cure_probability({"v": [label]})
    for label in new:
        assert found.cure_probability({"v": [label]}).notna().all(axis=None)


@pytest.mark.parametrize("dates", [MONTHS, MONTHS.to_period("M"), MONTHS.date])
def test_dates_can_be_a_category(dates):
    data = with_column(dates)
    found, text = fit(data, "C(v)"), fit(with_column(list("abcd")), "v")
    assert_frame_equal(found.cure_probability(data), text.cure_probability())
    with pytest.raises(ValueError, match=r"write C\(v\)"):
        fit(data, "v")


@pytest.mark.parametrize(
    ("blank", "terms"),
    [
        ("", {"incidence": "v"}),
        ("  ", {"incidence": "(1 | v)"}),
        ("\xa0", {"latency": "strata(v)"}),
        (b"", {"incidence": "C(v)"}),
        (".", {"incidence": "v"}),
    ],
)
def test_blank_text_is_not_silently_a_level(blank, terms):
    with pytest.warns(tc.DataWarning, match="'v' has the blank label"):
        fit(with_column([blank, "a", "b", "c"]), **terms)


def test_one_cell_of_text_does_not_silently_make_numbers_categories():
    data = with_column(["0.5", "1", "2", "4"])
    data.loc[data["event"].idxmax(), "v"] = "#DIV/0!"
    with pytest.warns(tc.DataWarning, match="'v' holds numbers but for '#DIV/0!'"):
        fit(data, "v")
    assert not fit(with_column(["1", "2", "3", "unknown"]), "v").warnings


def test_blank_text_is_no_new_group_and_no_subject():
    found = fit(with_column(list("abcd")), "(1 | v)")
    with pytest.raises(ValueError, match="'v' has the blank label"):
        found.cure_probability({"v": ["a", " "]})
    with pytest.raises(ValueError, match="'id' is blank in 1 row"):
        fit(cohort().assign(id=["", *map(str, range(399))]), subject="id")


def test_a_stata_file_gives_the_same_fit():
    data = with_column([0.7, 1.1, 1.2, 1.3]).assign(stage=np.resize(STAGES.as_ordered(), 400))
    data["stage"] = pd.Categorical(data["stage"], STAGES.categories, ordered=True)
    data.astype({"v": "float32"}).to_stata(file := io.BytesIO(), write_index=False)
    formula = "I(v > 1.2) + I(stage > 'low')"
    assert_same_fit(fit(pd.read_stata(io.BytesIO(file.getvalue())), formula), fit(data, formula))


def test_a_frame_may_be_a_dict_of_dicts():
    data = with_column([0.7, 1.1, 1.2, 1.3])
    found, new = fit(data, "v"), data.iloc[[300, 2, 110]]
    assert_frame_equal(found.cure_probability(new.to_dict()), found.cure_probability(new))
    sent = json.loads(new.to_json())
    assert np.allclose(found.cure_probability(sent), found.cure_probability(new))


@pytest.mark.parametrize("name", ["censorship", "OS_CNSR", "isCensored", "pfs.cens", "alive"])
def test_a_flag_of_censoring_is_recognised_by_its_name(name):
    data = cohort().assign(**{name: lambda x: 1 - x["event"]})
    with pytest.warns((tc.DataWarning, tc.FollowUpWarning)) as caught:
        fit(data, event=name)
    assert any(f"data[{name!r}] == 0" in str(x.message) for x in caught)
    with pytest.raises(ValueError, match="If 0 is the event"):
        fit(data.assign(**{name: data[name] * np.resize([1, 2], 400)}), event=name)
    assert not fit(data.assign(**{name: data["event"]}), event=name).warnings


@pytest.mark.parametrize(
    ("direction", "rounded"),
    [("down", np.floor), ("nearest", np.round), ("middle", lambda x: np.floor(x) + 0.5)],
)
def test_an_exact_entry_may_lie_within_the_step_of_a_rounded_exit(direction, rounded):
    data, rng = cohort(8000, 0.0), np.random.default_rng(1)
    data["entry"] = rng.uniform(-1, 3, len(data)).clip(0)
    data = data.query("entry < time")
    coarse = data.assign(time=rounded(data["time"]))
    assert (coarse["entry"] > coarse["time"]).sum() > 20
    found = fit(coarse, entry="entry", rounding=(direction, 1)).cure_probability(data[:1])
    error = (found["upper"] - found["lower"]).item() / 3.92
    assert abs(found["median"].item() - np.exp(-1)) < 3 * error < 0.035
    with pytest.raises(ValueError, match="'entry' is later than 'time'"):
        fit(coarse.assign(entry=coarse["time"] + 1), entry="entry", rounding=(direction, 1))
    with pytest.raises(ValueError, match="pass rounding='down'"):
        fit(coarse, entry="entry", rounding=None)


def test_spells_may_start_within_the_step_of_a_rounded_exit():
    data = cohort().assign(id=range(400), entry=0.0).query("time > 1.3")
    last = data.assign(entry=1.3, time=np.floor(data["time"]))
    spells = pd.concat([data.assign(time=1.3, event=0), last])
    options = {"entry": "entry", "subject": "id", "rounding": ("down", 1)}
    whole = last.assign(entry=0.0, time=np.maximum(last["time"], 1))
    cures = [fit(x, **options).cure_probability(data[:1])["median"].item() for x in (spells, whole)]
    assert cures[0] == pytest.approx(cures[1], abs=0.02)
