"""What the deaths say of a background hazard: how long the excess lasts, and a slip of unit."""

import math

import numpy as np
import pytest
import torch

import torchcure as tc
from experiments.causes_coverage import life_table, registry, yearly_rate
from torchcure.empirical.horizons import end_of_excess
from torchcure.model.data import CureData

PATIENTS = registry(0, 3_000)
YEARS = PATIENTS["months"] / 12
RATE = yearly_rate(PATIENTS["age"] + YEARS, PATIENTS["year"] + YEARS, PATIENTS["sex"])


def steady(excess, until, background=0.02):
    """Counts of deaths in short steps that are just those expected, with an excess until a time."""
    edges = np.linspace(0, 40, 401)
    alive = 1e4 * np.exp(-background * edges - excess * edges.clip(max=until))
    rows = {"time": edges, "event": edges < 40, "upper": edges + 0.1 * (edges < 40)}
    return rows | {"weights": -np.diff(alive, append=0), "background": 0 * edges + background}


def test_the_excess_ends_at_three_times_its_last_clear_sign():
    rows = steady(0.2, 2)
    end = end_of_excess(CureData(**rows))
    assert 3 * 2 / 2**0.25 <= end < 3 * 2
    assert end_of_excess(CureData(**steady(0.02, 40))) > 40
    assert end_of_excess(CureData(**steady(0, 40))) == math.inf
    assert end_of_excess(CureData(**rows | {"background": None})) == math.inf
    in_months = {x: 12 * rows[x] for x in ("time", "upper")} | {
        "background": rows["background"] / 12
    }
    assert end_of_excess(CureData(**rows | in_months)) == pytest.approx(12 * end)


def test_an_event_that_the_background_cannot_explain_is_excess():
    rows = steady(0.2, 2)
    rows["background"][300] = 0
    assert end_of_excess(CureData(**rows)) > 30


def test_time_before_entry_does_not_hide_an_excess():
    rows = steady(0.02, 40)
    entry = np.where(rows["time"] < 39, rows["time"].clip(max=20), 20)
    late = CureData(**rows, entry=entry)[torch.from_numpy(rows["time"] >= 20)]
    assert end_of_excess(late) > 40


def test_the_default_horizon_follows_the_excess_unless_one_is_named(fit_patients, net):
    fit = fit_patients(spec=None)
    # 99% of the excess has passed by 64 months, and deaths go on for 250.
    assert 64 < fit.horizon < 180
    assert net.horizon == 60


def cautions(fit_patients, data, background):
    fit = fit_patients(data, background=background, incidence=None, latency=None, spec=None)
    return [str(x) for x in fit.warnings if isinstance(x, tc.DataWarning)]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("slip", "sign"),
    [(1, None), (12, "hold only"), (1 / 12, "too low"), (1 / 365.25, "too low")],
)
def test_a_column_of_rates_in_another_unit(fit_patients, slip, sign):
    found = cautions(fit_patients, PATIENTS.assign(rate=slip * RATE / 12), "rate")
    assert [sign in x and "per unit of 'months'" in x for x in found] == [True] * bool(sign)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("unit", "per_month", "multiplier", "sign"),
    [
        ("months", 1, 1, None),
        ("weeks", 1, 1, "too low"),
        ("months", 1, 5, "hold only"),
        ("days", 1 / 12, 1, "followed for more than 20.9 days"),
    ],
)
def test_times_in_another_unit_than_the_links(fit_patients, unit, per_month, multiplier, sign):
    table = tc.LifeTable(life_table(), age="age", year="year", rate="rate", by="sex")
    link = table.link(age="age", year="year", unit=unit, multiplier=multiplier)
    found = cautions(fit_patients, PATIENTS.assign(months=per_month * PATIENTS["months"]), link)
    assert [sign in x and f"in {unit}" in x for x in found] == [True] * bool(sign)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_lasting_excess_that_rises_with_age_is_no_slip(fit_patients):
    onset = np.random.default_rng(0).exponential(80 * np.exp(-0.03 * (PATIENTS["age"] - 65)))
    months = np.minimum(PATIENTS["months"], np.ceil(onset))
    data = PATIENTS.assign(months=months.clip(upper=72))
    data["dead"] = (PATIENTS["dead"] | (onset < PATIENTS["months"])) & (months <= 72)
    years = data["months"] / 12
    data["rate"] = yearly_rate(data["age"] + years, data["year"] + years, data["sex"]) / 12
    assert cautions(fit_patients, data, "rate") == []
