"""Simulated rates, written as each publisher lays them out and read as docs/causes.md says."""

import io

import numpy as np
import pandas as pd
import pytest
import torch

import torchcure as tc

pytestmark = pytest.mark.filterwarnings("error")
KEYS = {"age": "age", "year": "year"}


def truth(age, year=2000):
    """The hazard at a whole age, in a calendar year."""
    return np.exp(-10 + 0.09 * np.asarray(age) - 0.03 * (np.asarray(year) - 2000))


def cells(years=(2000,), ages=range(111)):
    frame = pd.MultiIndex.from_product([years, ages], names=["year", "age"]).to_frame(index=False)
    return frame.assign(mx=truth(frame["age"], frame["year"]))


def rates_at(table, age, year=2000, **strata):
    rows = pd.DataFrame({"age": np.add(age, 0.5), "year": np.add(year, 0.5), **strata})
    lives = table.link(**KEYS, unit="years").lives(rows)
    return lives.background().hazard(torch.zeros(1, dtype=torch.float64))[:, 0].numpy()


@pytest.mark.parametrize("dots", [None, "."])
def test_the_human_mortality_database(dots):
    lines = ["Nowhere, Death rates (period 1x1)", "", "  Year  Age  Female  Male  Total"]
    gaps = {104: "0.000000", 106: ".", 108: "0.000000", 109: ".", 110: "."}
    for year, age, rate in cells((2000, 2001)).itertuples(index=False):
        female = "0.000000" if age == 8 else rate
        lines.append(f"  {year}  {age}{'+' * (age == 110)}  {female}  {gaps.get(age, rate)}  1")
    wide = pd.read_csv(io.StringIO("\n".join(lines)), sep=r"\s+", skiprows=2, na_values=dots)
    long = wide.melt(["Year", "Age"], ["Female", "Male"], "sex", "mx")
    for frame in (long, long.dropna()):
        table = tc.LifeTable(frame, age="Age", year="Year", rate="mx", by="sex")
        found = rates_at(table, [70, 104, 105, 106, 107, 108, 120], 2001, sex="Male")
        assert found == pytest.approx(truth([70, 103, 105, 105, 107, 107, 107], 2001))
        assert rates_at(table, [8, 120], sex="Female") == pytest.approx([0, truth(110)])


@pytest.mark.parametrize(
    "period",
    [
        lambda y: f"{y - 1}-{y + 1}",
        lambda y: f"{y - 1}/{y + 1}",
        lambda y: f"{y - 1} to {y + 1}",
        lambda y: f"{y - 1}\u2013{(y + 1) % 100:02}",
        lambda y: f"{y - 2}-{y + 2}",
        lambda y: f"{y - 1}-{y + 1}" if y < 2001 else y,
        lambda y: pd.Timestamp(y, 1, 1),
    ],
)
def test_a_rolling_period_stands_for_its_middle_year(period):
    frame, years = cells(range(1998, 2004)), np.arange(1998, 2004)
    table = tc.LifeTable(frame.assign(year=frame["year"].map(period)), **KEYS, rate="mx")
    assert rates_at(table, 70, years) == pytest.approx(truth(70, years))


def test_statistics_canada():
    frame = cells(range(2000, 2003))
    frame = frame.assign(VALUE=np.where(frame["age"] < 110, -np.expm1(-frame["mx"]), 1))
    frame["REF_DATE"] = [f"{year - 1}/{year + 1}" for year in frame["year"]]
    named = {1: "1 year", 110: "110 years and over"}
    frame["Age group"] = [named.get(age, f"{age} years") for age in frame["age"]]
    columns = {"age": "Age group", "year": "REF_DATE", "death": "VALUE"}
    table = tc.LifeTable(frame, **columns)
    assert repr(table) == "LifeTable(ages 0 to 110+, years 1999 to 2003)"
    found = rates_at(table, [0, 1, 110], [1999, 2001, 2003])
    assert found == pytest.approx(truth([0, 1, 109], [2000, 2001, 2002]))
    with pytest.raises(ValueError, match=r"repeats.*They differ in 'Element'\."):
        tc.LifeTable(pd.concat([frame.assign(Element=x) for x in ("qx", "px")]), **columns)


@pytest.mark.parametrize(
    ("first", "single", "last"),
    [
        ("Y_LT1", "Y{0}", "Y_GE{0}"),
        ("Less than 1 year", "{0} years", "{0} years or over"),
        ("Y_LT1:Less than 1 year", "Y{0}:{0} years", "Y_GE{0}:{0} years or over"),
    ],
)
def test_eurostat(first, single, last):
    """It has no table for 1999, stops at 85 in 2000 and at 95 in 2001, and gives both in 2002."""
    lines = ["freq,sex,age,geo\\TIME_PERIOD\t1999 \t2000 \t2001 \t2002 "]
    for age in range(95):
        early = f"{truth(age)} bp" if age < 85 else ": "
        label, later = single.format(age) if age else first, truth(age, [2001, 2002])
        lines.append(f"A,F,{label},XX\t: z\t{early}\t{later[0]:e} e\t{later[1]} ")
    lines.append(f"A,F,{last.format(85)},XX\t: \t0.2 \t: \t0.21 ")
    lines.append(f"A,F,{last.format(95)},XX\t: \t: \t0.4 \t0.41 ")
    wide = pd.read_csv(io.StringIO("\n".join(lines)), sep="[,\t]", engine="python")
    table = tc.LifeTable(wide.melt(list(wide)[:4], var_name="year"), **KEYS, rate="value")
    assert repr(table) == "LifeTable(ages 0 to 95+, years 2000 to 2002)"
    ages = [0, 84, 85, 94, 99]
    assert rates_at(table, ages, 2000) == pytest.approx([*truth([0, 84]), 0.2, 0.2, 0.2])
    assert rates_at(table, ages, 2001) == pytest.approx([*truth(ages[:4], 2001), 0.4], rel=1e-6)
    assert rates_at(table, ages, 2002) == pytest.approx([*truth(ages[:4], 2002), 0.41])


@pytest.mark.parametrize(
    ("years", "label", "covered"),
    [
        ([1990, 2000, 2010], int, "1985 to 2015"),
        ([1980, 1990, 2000, *range(2001, 2011)], int, "1975 to 2010"),
        ([1990, 1997, 2000, 2001, 2002, 2005, 2010], str, "1987 to 2012"),
        ([1990, 2000, 2010], lambda y: f"{y - 1}-{y + 1}", "1985 to 2015"),
    ],
)
def test_spaced_years_are_interpolated(years, label, covered):
    frame, between = cells(years), np.arange(1990, 2011)
    frame.loc[8, "mx"] = 0
    table = tc.LifeTable(frame.assign(year=frame["year"].map(label)), **KEYS, rate="mx")
    assert covered in repr(table)
    assert rates_at(table, 80, between) == pytest.approx(truth(80, between))
    share = 1 / (years[1] - years[0])
    assert rates_at(table, [8], years[0] + 1) == pytest.approx(share * truth(8, years[1]))


def changed(age, value, column="mx"):
    frame = cells().astype(object)
    frame.loc[age, column] = value
    return frame


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (cells([1970, 1980, 2000, 2010]), "a gap between 1980 and 2000"),
        (
            cells([0, 1, 3, 4]).assign(year=lambda x: [f"200{y}-200{y + 2}" for y in x["year"]]),
            "a gap between '2001-2003' and '2003-2005'",
        ),
        (cells([200, 2001, 2002]), "a gap between 200 and 2001"),
        (pd.concat([cells([2001]), cells().assign(year="2000-2002")]), "an overlap of"),
        (changed(60, "."), "lacks 1 of its 111 cells, first that of age 60"),
        (changed(60, "0,01"), "such as '0,01'.*decimal=\",\""),
        (changed(100, "5%"), "such as '5%'"),
        (changed(1, "4-Jan", "age"), "turned a band into a date"),
        (changed(110, "TOTAL", "age"), "Drop any rows of totals"),
        (cells().assign(mx=":"), "no rows with a value"),
    ],
)
def test_what_cannot_be_read_is_named(frame, message):
    with pytest.raises(ValueError, match=message):
        tc.LifeTable(frame, **KEYS, rate="mx")


def test_a_stray_label_is_named_and_blank_rows_are_nothing():
    frame = cells().assign(sex="female").reindex([-1, *range(112)])
    table = tc.LifeTable(frame, **KEYS, rate="mx", by="sex")
    assert rates_at(table, [0, 110], sex="female") == pytest.approx(truth([0, 110]))
    frame.loc[50, "sex"] = "Female"
    with pytest.raises(ValueError, match="Is sex = 'Female', with only 1 of the rows, a missp"):
        tc.LifeTable(frame, **KEYS, rate="mx", by="sex")


def test_rates_that_stop_early_are_warned_of():
    with pytest.warns(tc.DataWarning, match="gives no rate from age 92. That of age 91 stands in"):
        tc.LifeTable(changed(slice(92, None), "."), **KEYS, rate="mx")


@pytest.mark.parametrize(
    ("name", "kind", "last", "remedy"),
    [
        ("value", "rate", 1.0, "death="),
        ("male qx", "rate", 0.6, "death="),
        ("mx", "death", 0.6, "rate="),
    ],
)
def test_probabilities_and_rates_that_are_swapped(name, kind, last, remedy):
    frame = changed(110, last).rename(columns={"mx": name})
    with pytest.warns(tc.DataWarning, match=f"pass it as {remedy}"):
        tc.LifeTable(frame, **KEYS, **{kind: name})


@pytest.mark.parametrize("oldest", [64, 84, 110])
def test_rates_for_less_than_a_year(oldest):
    frame = cells(ages=range(oldest + 1))
    tc.LifeTable(frame.assign(mx=frame["mx"] / 3), **KEYS, rate="mx")
    for periods in (12, 52):
        with pytest.warns(tc.DataWarning, match="weekly or monthly"):
            tc.LifeTable(frame.assign(mx=frame["mx"] / periods), **KEYS, rate="mx")
