"""Reading a life table, and following the rows through it."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchcure as tc
from experiments.causes_coverage import background, life_table, registry, yearly_rate
from torchcure.results.fit import state_of

RATES = life_table()
KEYS = {"age": "age", "year": "year", "by": "sex"}


def rates_at(table, ages, **columns):
    rows = pd.DataFrame({"age": ages, **columns})
    link = table.link(age="age", year="year" if "year" in columns else None, unit="years")
    return link.lives(rows).background().hazard(torch.zeros(1, dtype=torch.float64))[:, 0].numpy()


@pytest.mark.parametrize("kind", ["rate", "death", "survival"])
def test_hazards_and_probabilities_in_any_order(kind):
    frame = RATES.assign(death=-np.expm1(-RATES["rate"]), survival=np.exp(-RATES["rate"]))
    frame["age"] = frame["age"].astype(str).replace("105", "105+")
    table = tc.LifeTable(frame.sample(frac=1, random_state=0), **KEYS, **{kind: kind})
    age, year = np.array([0, 64.99, 65, 120]), np.array([1990, 2004.5, 2005, 2040])
    expected = yearly_rate(age, year, "male")
    assert rates_at(table, age, year=year, sex="male") == pytest.approx(expected)


@pytest.mark.parametrize(
    "ages",
    [
        ["<1", "1-4", "5-9", "10+"],
        ["0-0", "1-4", "5-9", "10+"],
        [0, 1, 5, 10],
        ["0-1", "1-5", "5-10", "10 and over"],
        ["Under 1", "1-5", "5-10", "10-15"],
    ],
)
def test_an_abridged_table(ages):
    frame = {"age": ages, "qx": [0.01, 0.02, 0.03, 1.0]}
    with pytest.raises(ValueError, match='per="band"'):
        tc.LifeTable(frame, age="age", death="qx")
    with pytest.warns(tc.DataWarning, match=r"from age 10.*That of age 5 stands in"):
        table = tc.LifeTable(frame, age="age", death="qx", per="band")
    expected = -np.log([0.99, 0.98, 0.97, 0.97]) / [1, 4, 5, 5]
    assert rates_at(table, [0.5, 4.9, 5, 60]) == pytest.approx(expected)


@pytest.mark.parametrize("periods", [["1990-1994", "1995-1999"], ["1990-1995", "1995-2000"]])
def test_periods_of_years(periods):
    frame = {"age": [0, 0], "year": periods, "mx": [0.02, 0.01]}
    table = tc.LifeTable(frame, age="age", year="year", rate="mx")
    assert "years 1990 to 1999" in repr(table)
    assert rates_at(table, 50, year=[1994.9, 1995]) == pytest.approx([0.02, 0.01])


def test_one_range_that_runs_into_the_next_is_a_slip():
    with pytest.raises(ValueError, match="an overlap of '5-10' and '10-14'"):
        tc.LifeTable({"age": ["0-4", "5-10", "10-14"], "mx": [0.01] * 3}, age="age", rate="mx")


@pytest.mark.parametrize("radix", [1, 100_000])
def test_survivors_since_birth_are_not_yearly_probabilities(radix):
    frame = RATES.sort_values("age")
    before = frame.groupby(["year", "sex"])["rate"].cumsum() - frame["rate"]
    with pytest.raises(ValueError, match="like lx"):
        tc.LifeTable(frame.assign(lx=radix * np.exp(-before)), **KEYS, survival="lx")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_whole_life_needs_a_table_that_reaches_old_age(fit_patients, patients):
    table = tc.LifeTable(RATES[RATES["age"] <= 65], **KEYS, rate="rate")
    young = patients.assign(age=patients["age"] / 3)
    fit = fit_patients(young, background=table.link(age="age", year="year", unit="months"))
    with pytest.warns(tc.DataWarning, match="oldest age is 65"):
        fit.life_years_lost(young[:1], point=True)
    with pytest.warns(tc.DataWarning, match="oldest age is 65"):
        fit.restricted_mean(young[:1], np.inf, all_causes=True, point=True)
    with warnings.catch_warnings(action="error", category=tc.DataWarning):
        fit.life_years_lost(young[:1], 120, point=True)
        fit.restricted_mean(young[:1], np.inf, discount=0.03, point=True)
    for errors in ("raise", "coerce"):
        with pytest.raises(ValueError, match=r"no column 'sex'.*table needs 'age', 'year', 'sex'"):
            fit.life_years_lost(young[:1].drop(columns="sex"), 120, errors=errors)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (RATES.drop(7), "lacks 1 of its 4,452 cells, first that of age 0, year 2003, sex = 'male'"),
        (RATES[RATES["age"] != 50], "a gap between 49 and 51"),
        (RATES[RATES["year"] != 2010], "a gap between 2009 and 2011"),
        (pd.concat([RATES, RATES[:1]]), "repeats 1 of its"),
        (RATES.assign(rate=100 * RATES["rate"]), "percentages"),
        (RATES.assign(rate=1e5 * RATES["rate"]), "per 100,000"),
        (RATES.assign(rate=RATES["rate"] / 365.25), "daily"),
        (RATES.assign(rate=np.exp(-RATES["rate"])), "pass it as survival="),
        (RATES.assign(rate=-RATES["rate"]), "'rate' is negative"),
        (RATES.assign(age=365 * RATES["age"]), "looks like days"),
        (RATES.assign(age="old"), "neither a number of years nor a band"),
        (RATES[:0], "no rows"),
    ],
)
def test_a_bad_table(frame, message):
    with pytest.raises(ValueError, match=message):
        tc.LifeTable(frame, **KEYS, rate="rate")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sex": 2}, "the data have 2, and the table has 'female', 'male'"),
        ({"age": lambda x: x["age"] * 365}, "looks like days"),
        ({"age": lambda x: pd.to_timedelta(x["age"], "D")}, "holds timedeltas"),
        ({"age": lambda x: x["age"] - 70}, "neither centred nor scaled"),
        ({"year": lambda x: x["year"] - 2000}, "far from the life table's years"),
        ({"year": "31/12/2005"}, "is not a date"),
        ({"months": lambda x: 30 * x["months"]}, "Are the times in months"),
    ],
)
def test_rows_that_do_not_suit_the_table(fit_patients, patients, changes, message):
    with pytest.raises(ValueError, match=message):
        fit_patients(patients.assign(**changes))


def test_a_link_that_lacks_something(fit_patients):
    table = tc.LifeTable(RATES, **KEYS, rate="rate")
    with pytest.raises(TypeError, match=r"background=table\.link"):
        fit_patients(background=table)
    with pytest.raises(ValueError, match="name the data's column of dates"):
        table.link(age="age", unit="months")
    with pytest.raises(ValueError, match="the unit of column 'months'"):
        fit_patients(background=table.link(age="age", year="year"))


@pytest.mark.parametrize(
    "column",
    [
        pd.to_datetime(["2004-07-02", "2005-01-01"]),
        pd.to_datetime(["2004-07-02", "2005-01-01"]).date,
        pd.to_datetime(["2004-07-02", "2005-01-01"]).tz_localize("Asia/Tokyo"),
        ["2004-07-02", "2005-01-01"],
        ["2004.5", "2005"],
    ],
)
def test_dates_are_decimal_years(link, column):
    rows = pd.DataFrame({"age": 60, "sex": "male", "year": column})
    assert link.lives(rows).places[:, 1].tolist() == [2004.5, 2005.0]


def test_running_past_the_table_warns_once_and_only_at_the_fit(fit_patients, patients):
    late = patients.assign(year=patients["year"] + 5)
    with pytest.warns(tc.DataWarning, match="run past its last year") as seen:
        fit = fit_patients(late)
    assert len(seen) == 1
    with warnings.catch_warnings(action="error"):
        fit.life_years_lost(late[:2].assign(year=2030))
        fit.lpml()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("design", ["exact", "rounded", "intervals", "timedeltas"])
def test_a_table_gives_the_fit_of_rates_matched_by_hand(fit_patients, patients, design):
    """Each with late entry, weights and every kind of term."""
    rng, size = np.random.default_rng(0), len(patients)
    data = patients.assign(count=rng.integers(1, 4, size), centre=np.arange(size) % 6)
    data = data.assign(a=rng.normal(size=size), b=rng.normal(size=size), shift=0.1 * data["late"])
    data["entry"] = (data["months"] > 12) * rng.integers(0, 2, size) * 6.0
    model = {"incidence": "late + s(age, k=5) + (1 | centre) + ridge(a, b) + offset(shift)"}
    model |= {"entry": "entry", "weights": "count", "latency": None}
    age, year, sex = (data[name].to_numpy() for name in ("age", "year", "sex"))
    width = {"rounded": 1, "intervals": 6}.get(design, 0)
    if width:
        upper = width * np.ceil(data["months"] / width)
        # Ages and years on the same fine grid as the sum make it exact.
        data["age"], data["year"] = age, year = np.round(age * 48) / 48, np.round(year * 48) / 48
        months = np.arange(0, 258.1, 0.25)
        accrued, place = background(data, months), (4 * upper.to_numpy()).astype(int)
        rate = (accrued[data.index, place] - accrued[data.index, place - 4 * width]) / width
    else:
        data["months"] -= rng.random(size)
        rate = yearly_rate(age + data["months"] / 12, year + data["months"] / 12, sex) / 12
    if design == "intervals":
        data["upper"] = upper.where(data["dead"])
        data["months"] = data["months"].mask(data["dead"], upper - width)
        model |= {"time": ("months", "upper"), "event": None}
    linked = {}
    if design == "timedeltas":
        for name in ("months", "entry"):
            data[name] = pd.to_timedelta(data[name] * 365.25 / 12, "D")
        rate, model["spec"] = rate * 12 / 365.25, tc.Spec(horizon=1800)
        linked["background"] = tc.LifeTable(RATES, **KEYS, rate="rate").link(age="age", year="year")
    by_table = fit_patients(data, **model, **linked)
    # A censored row's rate is no part of the likelihood, but moves where the search starts.
    rate = np.where(data["dead"], rate, state_of(by_table).schema.read(data).background)
    by_hand = fit_patients(data.assign(rate=rate), background="rate", **model)
    assert by_table.rounding == by_hand.rounding == (1 if design == "rounded" else None)
    torch.testing.assert_close(by_table.model.vector(), by_hand.model.vector(), atol=1e-5, rtol=0)
    torch.testing.assert_close(by_table.log_likelihood(), by_table.log_likelihood(data))
    assert (by_table.life_years_lost(data[:3]) > 0).all(axis=None)


def test_follow_up_is_judged_by_the_excess_hazard(link):
    data, outcomes = registry(1, 4_000), {"time": "months", "event": "dead"}
    assert tc.check_follow_up(data, **outcomes).looks_short
    report = tc.check_follow_up(data, **outcomes, background=link)
    assert report.is_excess
    assert not report.looks_short
    cut = data.assign(
        months=data["months"].clip(upper=18), dead=data["dead"] & (data["months"] <= 18)
    )
    assert tc.check_follow_up(cut, **outcomes, background=link).looks_short


def test_a_multiplier_is_a_table_of_higher_rates_but_for_years_lost(
    fit_patients, patients, tmp_path
):
    def linked(scale, **more):
        table = tc.LifeTable(RATES.assign(rate=scale * RATES["rate"]), **KEYS, rate="rate")
        return table.link(age="age", year="year", unit="months", **more)

    fit_patients(background=linked(1, multiplier=1.2)).save(tmp_path / "fit")
    fit, higher = tc.load(tmp_path / "fit"), fit_patients(background=linked(1.2))
    assert "its rates times 1.2" in " ".join(str(fit).split())
    assert "its rates times" not in str(higher)
    torch.testing.assert_close(
        fit.log_likelihood(patients), higher.log_likelihood(), atol=1e-4, rtol=0
    )
    rows, times = patients[:3], [30, 200]
    for name in ("survival", "hazard", "restricted_mean", "cumulative_incidence"):
        options = {"point": True} | ({} if "incidence" in name else {"all_causes": True})
        ours, theirs = (getattr(x, name)(rows, times, **options) for x in (fit, higher))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4)
    # Years are lost against the table itself, so the cured lose some too.
    months = np.arange(0, 1200, 0.05)
    accrued = background(rows, months)
    for start in (0, 24):
        since = (accrued - accrued[:, [20 * start]])[:, 20 * start :]
        cured = (np.exp(-since) - np.exp(-1.2 * since)).sum(1) * 0.05 / 12
        ours, theirs = (x.life_years_lost(rows, survived=start, point=True) for x in (fit, higher))
        assert (ours - theirs)["estimate"].to_numpy() == pytest.approx(cured, rel=1e-3)
    for bad in (0, -1, np.nan, "2"):
        with pytest.raises(ValueError, match="multiplier must be a finite number above"):
            linked(1, multiplier=bad)
