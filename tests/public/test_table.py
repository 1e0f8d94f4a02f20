"""Each ratio of the table is set against the predictions that its measure names."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchcure as tc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BASE = {"w1": 0.0, "w2": 0, "age": 60.0, "dose": 1.0, "rx": "a", "stage": 1}
TIMES = [2.0, 9.0]


@pytest.fixture(scope="module")
def rows():
    random, data = np.random.default_rng(1), tc.simulation.simulate(300, seed=0)
    return data.assign(
        age=random.normal(60, 10, 300),
        dose=random.lognormal(size=300),
        rx=random.choice(list("abc"), 300),
        stage=random.integers(1, 4, 300),
    )


def assert_band(row, draws):
    """The row holds the quantiles of these draws, (chain, draw, ...), at each of any times."""
    for each in draws.flatten(0, 1).reshape(draws.shape[1], -1).T.numpy():
        expected = [*np.exp(np.quantile(np.log(each), [0.5, 0.025, 0.975])), (each > 1).mean()]
        found = row[["ratio", "lower", "upper", "probability"]].tolist()
        assert found == pytest.approx(expected, rel=1e-4)


def hazard_ratio(fit, new, reference=None, among="population"):
    return fit.hazard_ratio(BASE | new, BASE | (reference or {}), TIMES, among, draws=True)


def labelled(fit, label):
    return fit.table().set_index("label").loc[label]


def test_a_ratio_is_a_hazard_ratio_only_if_its_variable_is_not_in_latency(rows, quick_fit):
    fit = quick_fit(rows, incidence="rx + scale(age) + log2(dose) + w2", latency="I(age > 60)")
    table = fit.table()
    assert table["label"].tolist() == [
        *("rx: a (reference)", "rx: b vs a", "rx: c vs a"),
        *(f"age, per SD ({rows['age'].std():.3g})", "dose, per doubling", "w2: 1 vs 0"),
        "age > 60: True vs False",
    ]
    for term, new in {"rx[T.c]": {"rx": "c"}, "log2(dose)": {"dose": 2.0}}.items():
        assert table.loc[("incidence", term), "measure"] == "hazard ratio"
        assert_band(table.loc["incidence", term], hazard_ratio(fit, new))
    older = BASE | {"age": 60 + rows["age"].std()}
    causes = [fit.cure_probability(x, draws=True).log() for x in (older, BASE)]
    assert_band(age := table.loc["incidence", "scale(age)"], causes[0] / causes[1])
    assert age["measure"] == "ratio of mean numbers of latent causes"
    assert table["measure"].iloc[-1] == "latent hazard ratio"
    assert table.iloc[0]["ratio"] == 1 and table.iloc[0][["lower", "probability"]].isna().all()
    by_level = rows.groupby("rx")["event"].agg(["size", "sum"]).to_numpy()
    assert table[["subjects", "events"]][:3].to_numpy() == pytest.approx(by_level)


def test_a_mixture_gives_odds_ratios(rows, quick_fit):
    fit = quick_fit(rows, incidence="w2", latency="w2", spec=tc.Spec(family="mixture"))
    table = fit.table()
    assert table["measure"].tolist() == ["odds ratio", "hazard ratio among the susceptible"]
    odds = [1 / fit.cure_probability(BASE | {"w2": x}, draws=True) - 1 for x in (1, 0)]
    assert_band(table.iloc[0], odds[0] / odds[1])
    assert_band(table.iloc[1], hazard_ratio(fit, {"w2": 1}, among="susceptible"))


@pytest.mark.parametrize(
    ("family", "among", "measure"),
    [
        ("none", "population", "time ratio"),
        ("promotion", "population", "time ratio"),
        ("mixture", "susceptible", "time ratio among the susceptible"),
    ],
)
def test_an_accelerated_model_gives_time_ratios(rows, quick_fit, family, among, measure):
    fit = quick_fit(rows, incidence=None, spec=tc.Spec.parametric("lognormal", family))
    times = [fit.quantile(BASE | {"w1": x}, [0.1, 0.3], among, draws=True) for x in (1.0, 0.0)]
    assert_band(row := fit.table().iloc[0], times[0] / times[1])
    assert row["measure"] == measure


def test_interactions_say_where_they_hold(rows, quick_fit):
    fit = quick_fit(rows, incidence="rx * center(age) + C(stage) + C(stage):w1", latency=None)
    at = {"age": rows["age"].mean()}
    row = labelled(fit, f"rx: b vs a, at age = {at['age']:.4g}")
    assert_band(row, hazard_ratio(fit, at | {"rx": "b"}, at))
    slopes = [hazard_ratio(fit, {"rx": x, "age": 61.0}, {"rx": x}) for x in "ba"]
    assert_band(labelled(fit, "age, per unit, at rx = a"), slopes[1])
    assert_band(row := labelled(fit, "(rx: b vs a) × (age, per unit)"), slopes[0] / slopes[1])
    assert row["measure"] == "ratio of hazard ratios"
    row = labelled(fit, "w1, per unit, at stage = 3")
    assert_band(row, hazard_ratio(fit, {"stage": 3, "w1": 1.0}, {"stage": 3}))
    assert (row["measure"], row["subjects"]) == ("hazard ratio", (rows["stage"] == 3).sum())


@pytest.mark.parametrize("terms", ["s(age)", "bs(age, df=4)", "poly(age, 2)", "age + I(age ** 2)"])
def test_a_curve_is_one_contrast_of_its_quartiles(rows, quick_fit, terms):
    fit = quick_fit(rows, incidence=terms, latency=None)
    (_, row), *others = fit.table().iterrows()
    _, high, _, low, _ = row["label"].split()
    assert not others
    assert [float(low), float(high)] == pytest.approx(rows["age"].quantile([0.25, 0.75]), abs=0.15)
    assert_band(row, hazard_ratio(fit, {"age": float(high)}, {"age": float(low)}))


def test_a_network_is_a_contrast_of_its_input():
    fit = tc.load(Path(__file__).parents[1] / "saved/format_3/net.fit")
    _, high, _, low, _ = (row := fit.table().loc["incidence", "net[w1]"])["label"].split()
    causes = [fit.cure_probability({"w1": float(x)}, draws=True).log() for x in (high, low)]
    assert_band(row, causes[0] / causes[1])


def test_other_contrasts_and_curves_by_level_compare_levels(rows, quick_fit):
    fit = quick_fit(rows, incidence="C(stage, Sum) + s(age, by=rx)", latency=None)
    assert_band(labelled(fit, "stage: 3 vs 1"), hazard_ratio(fit, {"stage": 3}))
    table = fit.table().loc["incidence"]
    at = {"age": float((row := table.loc["rx[c vs a]"])["label"].split()[-1])}
    assert_band(row, hazard_ratio(fit, at | {"rx": "c"}, at))
    _, high, _, low, *_ = (row := table.loc["s(age, by=rx):rx[b]"])["label"].split()
    assert_band(row, hazard_ratio(fit, *({"rx": "b", "age": float(x)} for x in (high, low))))


def test_strata_have_no_hazard_ratio(rows, quick_fit):
    table = quick_fit(rows, incidence="rx", latency="strata(rx)").table()
    assert set(table.loc["incidence", "measure"]) == {"ratio of mean numbers of latent causes"}
    assert table.loc["latency", "ratio"].isna().all()
    fit = quick_fit(rows, incidence="w2", latency="strata(rx)", spec=tc.Spec(tail="forecast"))
    assert fit.table()["ratio"].isna().tolist() == [True, True, True, False]
    assert_band(labelled(fit, "w2: 1 vs 0"), hazard_ratio(fit, {"w2": 1}))


def test_ratios_of_excess_and_cause_specific_hazards_say_so(rows, quick_fit):
    fit = quick_fit(rows.assign(rate=0.005), background="rate")
    assert labelled(fit, "w2: 1 vs 0")["measure"] == "excess hazard ratio"
    ends = rows.assign(end=rows["event"] * (1 + rows.index % 2))
    options = {"time": "time", "cause": "end", "censored": 0, "method": "laplace", "draws": 50}
    table = tc.fit_causes(ends, incidence="w2", seed=0, **options).table()
    assert set(table["measure"]) == {"cause-specific hazard ratio"}
    assert table["events"].droplevel([1, 2]).to_dict() == {
        k: (ends["end"] == k).sum() for k in (1, 2)
    }


def test_subjects_are_counted_by_weight_and_not_by_spell(rows, quick_fit):
    whole = rows.assign(id=rows.index, start=0.0, n=1 + rows.index % 3, survey=rows["dose"])
    halves = whole.assign(time=whole["time"] / 2, event=0), whole.assign(start=whole["time"] / 2)
    columns = {"entry": "start", "subject": "id", "weights": "n", "sampling_weights": "survey"}
    fit = quick_fit(pd.concat(halves), incidence="rx", latency=None, **columns)
    expected = whole.assign(events=whole["n"] * whole["event"]).groupby("rx")[["n", "events"]].sum()
    assert fit.table()[["subjects", "events"]].to_numpy() == pytest.approx(expected.to_numpy())
    assert f"{whole['n'].sum()} subjects" in str(fit)


def test_a_file_without_rows_keeps_the_table_and_the_printed_fit(rows, quick_fit):
    fit, file = quick_fit(rows, incidence="rx + s(age)"), io.BytesIO()
    fit.extend(100).save(file)
    loaded = tc.load(io.BytesIO(file.getvalue()))
    assert loaded.table(0.8).equals(fit.table(0.8))
    cure = "Cure fraction: {:.1%} (95% interval {:.1%} to {:.1%})".format(
        *fit.average_cure().iloc[0]
    )
    assert str(loaded).splitlines()[1] == cure and str(loaded) == str(fit)


def test_older_files_have_ratios_but_no_counts():
    folder = Path(__file__).parents[1] / "saved/format_2"
    fits = [tc.load(folder / name) for name in ("laplace.fit", "rich.fit")]
    tables = [fit.table() for fit in fits if "not saved with this fit" in str(fit)]
    assert tables and all(table["subjects"].isna().all() for table in tables)
    assert any(table["lower"].notna().any() for table in tables)


def test_the_printed_cure_fraction_of_many_rows_is_that_of_all(quick_fit):
    data = tc.simulation.simulate(15_000, seed=1).assign(n=lambda x: 1 + 30 * (x["w1"] > 1.5))
    fit = quick_fit(data, weights="n")
    shown = [float(x) for x in re.findall(r"(\d+\.\d)%", str(fit))]
    assert shown == pytest.approx(100 * fit.average_cure().iloc[0], abs=0.06)
