"""Polars and Arrow, the pairing of rows, and files that were read wrongly."""

import datetime
import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from torch.testing import assert_close

import torchcure as tc
from torchcure.columns.tables import as_frame

OUTCOMES = {"time": "time", "event": "event"}
SITES = ["west", "north", "south"]
KINDS = {
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
}
each_kind = pytest.mark.parametrize("convert", KINDS.values(), ids=KINDS)


def structured(data):
    return np.rec.fromarrays([data["event"] == 1, data["time"]], names="event,time")


@each_kind
def test_every_door_takes_other_frames(trial, quick_fit, convert):
    other, terms = convert(trial), {"incidence": "site + w2"}
    fit, expected = quick_fit(other, **terms), quick_fit(trial, **terms)
    assert_frame_equal(fit.summary(), expected.summary())
    assert_frame_equal(fit.survival(other, [1, 2]), expected.survival(trial, [1, 2]))
    assert_frame_equal(fit.hazard_ratio(other, other, 1), expected.hazard_ratio(trial, trial, 1))
    assert_frame_equal(fit.average_cure(other), expected.average_cure(trial))
    assert_series_equal(fit.log_score(other), expected.log_score(trial))
    assert_close(fit.extend(5, other).draws, expected.extend(5).draws)
    assert tc.check_follow_up(other, **OUTCOMES) == expected.follow_up
    many = tc.fit_many([other, trial], method="laplace", draws=20, **OUTCOMES, **terms)
    assert_close(*(one.model.vector() for one in many))
    with pytest.raises(TypeError, match="a list of DataFrames"):
        tc.fit_many(other, **OUTCOMES)
    for plot in (
        lambda data: tc.plots.kaplan_meier(data, by="site", **OUTCOMES),
        lambda data: tc.plots.residuals(fit, "w1", data=data),
    ):
        assert np.array_equal(*(plot(data).lines[0].get_xydata() for data in (other, trial)))
    plt.close("all")


@each_kind
def test_the_estimator_takes_other_frames(trial, convert):
    X, predictions = trial[["w1", "site"]], []
    for rows in (X, convert(X)):
        estimator = tc.integrations.CureEstimator(method="laplace", draws=20, random_state=0)
        predictions.append(estimator.fit(rows, structured(trial)).predict(rows))
        assert list(estimator.feature_names_in_) == ["w1", "site"]
    assert np.array_equal(*predictions)


def test_levels_keep_their_order(trial, quick_fit):
    ordered = trial.assign(site=pd.Categorical(trial["site"], SITES))
    enum = pl.from_pandas(trial).cast({"site": pl.Enum(SITES)})
    table = pa.Table.from_pandas(ordered)
    expected = quick_fit(ordered, incidence="site").summary()
    for data in (enum, enum.to_arrow(), pa.concat_tables([table[:1], table[1:]])):
        assert_frame_equal(quick_fit(data, incidence="site").summary(), expected)
    # In the order of appearance, "south" would come first.
    plain = pl.from_pandas(trial[1:]).cast({"site": pl.Categorical})
    assert_frame_equal(*(quick_fit(x, incidence="site").summary() for x in (plain, trial[1:])))


@pytest.mark.parametrize("index", [pa.uint8(), pa.uint32(), pa.int64()])
def test_a_dictionary_may_have_any_indices(index):
    column = pa.DictionaryArray.from_arrays(pa.array([2, None, 0], index), SITES, ordered=True)
    expected = pd.Series(pd.Categorical(["south", None, "west"], SITES, ordered=True), name="site")
    assert_series_equal(as_frame(pa.table({"site": column}))["site"], expected)


@pytest.mark.parametrize("kind", [pl.Int8, pl.Float32, pl.Boolean, pl.String, pl.Enum(["0", "1"])])
def test_nulls_are_missing(trial, quick_fit, kind):
    column = pl.Series("x", [None, *trial["w2"].astype(int)[1:]])
    column = column.cast(pl.String) if kind == pl.Enum else column
    column = column.cast(kind) + "x" if kind == pl.String else column.cast(kind)
    data = pl.from_pandas(trial).with_columns(column)
    for other in (data, data.to_arrow()):
        with pytest.raises(ValueError, match=r"'x' is missing in 1 row \(label 0\)"):
            quick_fit(other, incidence="x")


def test_durations_and_columns_that_are_not_used(trial, quick_fit):
    days = trial.assign(time=pd.to_timedelta(trial["time"], "D"))
    odd = {"pair": pl.struct("w1", "w2"), "row": pl.concat_list("w1"), "none": None}
    odd |= {"day": datetime.date(2020, 1, 1), "money": pl.col("w2").cast(pl.Decimal(9, 2))}
    data, expected = pl.from_pandas(days).with_columns(**odd), quick_fit(days)
    for other in (data, data.to_arrow()):
        assert_frame_equal(quick_fit(other).summary(), expected.summary())
    for column in (pl.Series, pa.array, lambda values: pa.chunked_array([values])):
        for times in ([1.5, 3.0], [datetime.timedelta(hours=36), datetime.timedelta(days=3)]):
            new = {"w1": column([0.0, 1.0]), "w2": column([1, 0])}
            got = expected.survival(new, column(times), survived=column(times[::-1]))
            plain = {"w1": [0.0, 1.0], "w2": [1, 0]}
            assert_frame_equal(got, expected.survival(plain, [1.5, 3.0], survived=[3.0, 1.5]))
        with pytest.raises(ValueError, match="negative or missing"):
            expected.survival(new, column([1.0, None]))


def test_labels_that_pandas_stored_are_labels_again(trial, quick_fit):
    shuffled = trial.sample(frac=1, random_state=0)
    fit = quick_fit(pa.Table.from_pandas(shuffled), incidence=".")
    assert_frame_equal(
        fit.cure_probability(), quick_fit(shuffled, incidence=".").cure_probability()
    )


def test_polars_needs_no_pyarrow(python):
    script = """
import sys
sys.modules["pyarrow"] = None
import polars as pl, torchcure as tc
data = pl.DataFrame(tc.simulation.simulate(200, seed=1).to_dict("list"))
data = data.with_columns(arm=pl.col("w2").cast(int).cast(str).cast(pl.Enum(["1", "0"])))
print(tc.fit(data, time="time", event="event", incidence="arm", method="laplace").summary())
"""
    assert "arm[T.0]" in python("-c", script)


def test_two_levels_of_columns_get_advice(trial, quick_fit):
    data = trial.set_axis(pd.MultiIndex.from_product([trial.columns, ["first"]]), axis=1)
    for call in (quick_fit, quick_fit(trial).cure_probability):
        with pytest.raises(ValueError, match=r"MultiIndex.*get_level_values"):
            call(data)


@pytest.mark.parametrize(
    "labels",
    [range(200), np.arange(200) // 2, pd.MultiIndex.from_product([range(100), ["a", "b"]])],
    ids=["plain", "repeated", "nested"],
)
def test_reordered_labels_are_never_paired_by_position(trial, quick_fit, labels):
    data = trial.set_axis(labels).assign(count=1.0)
    fit, back, X, y = quick_fit(data), data[::-1], data[["w1"]], structured(data)
    estimator = tc.integrations.CureEstimator(method="laplace", draws=20)
    estimator.fit(X, y, data["count"])
    for pairing in (
        lambda: fit.hazard_ratio(data.iloc[[0, 0, 5]], data.iloc[[5, 0, 0]], 1.0),
        lambda: fit.hazard_ratio(pl.from_pandas(trial[::-1]), trial[::-1], 1.0),
        lambda: fit.cure_probability({"w1": data["w1"], "w2": back["w2"], "id": range(200)}),
        lambda: tc.CureData(data["time"], back["event"]),
        lambda: tc.CureData(data["time"].to_numpy(), data["event"], back[["w1"]]),
        lambda: tc.CureData(data["time"], data["event"], weights=back["count"]),
        lambda: tc.CureHead.from_outcomes(data["time"], back["event"]),
        lambda: estimator.score(X, y, back["count"]),
        lambda: estimator.fit(X, y, back["count"]),
    ):
        with pytest.raises(ValueError, match="same row labels in different orders"):
            pairing()
    with pytest.raises(ValueError, match="index differs"):
        fit.cure_probability(data, survived=back["time"])


def test_other_pairings_stand(trial, quick_fit):
    fit = quick_fit(trial)
    by_label = fit.cure_probability({"w1": trial["w1"], "w2": trial["w2"][::-1]})
    assert_frame_equal(by_label, fit.cure_probability(trial))
    treated = trial.assign(w2=1)
    assert_frame_equal(*(fit.hazard_ratio(treated, x, 1.0) for x in (trial, trial[::-1])))
    ratios = fit.hazard_ratio(trial[:2], trial[1:3], 1.0)
    assert_frame_equal(ratios[1:], fit.hazard_ratio(trial[1:2], trial[2:3], 1.0))


@pytest.mark.parametrize(
    ("above", "written", "read", "advice"),
    [
        ("", {"sep": ";"}, {}, "separator: try sep=';'"),
        ("", {"sep": ";", "decimal": ","}, {}, "separator: try sep=';'"),
        ("", {"sep": "\t", "quoting": 1}, {}, r"separator: try sep='\\t'"),
        ("", {"sep": " "}, {}, r"separator: try sep='\\\\s\+'"),
        ("", {}, {"sep": ";"}, "separator: try sep=','"),
        ("Trial 7\n", {}, {}, "row 1 .* wrong header row"),
        ("Trial 7,,,,\n,,,,\n", {}, {}, "row 2 .* wrong header row"),
        ("sep=;\n", {"sep": ";"}, {}, "wrong header row.*sep=';'"),
        ("", {}, {"header": None}, "row 1 .* wrong header row"),
        ("", {"header": False}, {}, "wrong header row.*names="),
        ("\ufeff", {}, {"encoding": "cp1252"}, "byte-order mark.*utf-8-sig"),
    ],
)
def test_a_misread_file_is_named_as_the_cause(trial, quick_fit, above, written, read, advice):
    content = (above + trial.to_csv(index=False, **written)).encode()
    text = io.StringIO(content.decode(read.get("encoding", "utf-8")))
    with pytest.raises(ValueError, match=f"no column 'time'.*{advice}"):
        quick_fit(pd.read_csv(text, **read))


@pytest.mark.parametrize(
    "columns",
    [
        {"time, days": [1.0, 2.0], "event": [1, 0]},
        {"measure": ["time", "age"], "value": [1.0, 2.0]},
        {0: [1.0, 2.0], 1: [1, 0]},
        {"Unnamed: 0": [0, 1], "event": [1, 0]},
    ],
)
def test_a_sound_frame_is_not_called_misread(columns):
    with pytest.raises(
        ValueError, match=r"no column 'time'\. (Did you mean|The columns are)"
    ) as error:
        tc.check_follow_up(pd.DataFrame(columns), **OUTCOMES)
    assert "file" not in str(error.value)


def test_a_missing_covariate_gets_the_same_advice(trial, quick_fit):
    new = pd.read_csv(io.StringIO(trial.to_csv(index=False, sep=";")))
    with pytest.raises(ValueError, match=r"no column 'w1'.*wrong separator"):
        quick_fit(trial).cure_probability(new)
