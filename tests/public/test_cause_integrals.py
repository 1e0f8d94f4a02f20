"""Incidences and areas against adaptive quadrature, with a background that is written afresh."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import cubature

import torchcure as tc
from experiments.causes_coverage import yearly_rate
from tests.public.seeding import seeded

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PATIENTS = pd.DataFrame(
    {"age": [48.3, 79.9], "year": [2003.6, 2018.2], "sex": ["male", "female"], "late": [0, 4]}
)
LOANS = pd.DataFrame({"score": [0.0, -6.0, 5.0], "size": [0.0, 3.0, -9.0]})
STARTS = 0.0, 17.5
SPECS = {
    "thin": {},
    "open mixture": {"tail": "open", "family": "mixture"},
    "zero": {"tail": "zero"},
}


class Law:
    """One row's curves at the posterior mean, given survival to a time."""

    def __init__(self, fit, row, start):
        self.law, self.start = fit.to_module()(*fit.design_matrices(row)), start
        self.horizon = fit.horizon

    def survival(self, t):
        return self.law.survival(torch.tensor(t), survived=self.start)[0].numpy()

    def hazard(self, t):
        return self.law.hazard(torch.tensor(t))[0].numpy()

    @property
    def breaks(self):
        return [self.horizon]


class Table:
    def __init__(self, row, start):
        self.row, self.start = row.iloc[0], start
        firsts = [12 * (-self.row[name] % 1) for name in ("age", "year")]
        self.breaks = np.sort([0, *np.add.outer(firsts, 12 * np.arange(200)).ravel()])
        rates = self.hazard((self.breaks[1:] + self.breaks[:-1]) / 2)
        self.totals = np.append(0, (rates * np.diff(self.breaks)).cumsum())

    def hazard(self, t):
        return yearly_rate(self.row.age + t / 12, self.row.year + t / 12, self.row.sex) / 12

    def survival(self, t):
        before, now = (np.interp(x, self.breaks, self.totals) for x in (self.start, t))
        return np.exp(before - now)


def integral(function, laws, start, end):
    """Every piece between the breaks is refined at once, as one vector."""
    end = min(end, 2_000 if isinstance(laws[-1], Table) else 1e6)
    breaks = [0, *3.0 ** np.arange(13), *(x for law in laws for x in law.breaks), end]
    edges = np.unique(np.clip(breaks, start, end))

    def pieces(u):
        times = edges[:-1] + u**2 * np.diff(edges)
        return function(times.ravel()).reshape(times.shape) * 2 * u * np.diff(edges)

    result = cubature(pieces, [0], [1], atol=1e-8, rtol=1e-6)
    assert result.status == "converged"
    return result.estimate.sum()


def alive(laws, t):
    return math.prod(law.survival(t) for law in laws)


def incidences(laws, start, end):
    def one(law):
        smooth = integral(lambda t: law.hazard(t) * alive(laws, t), laws, start, end)
        if isinstance(law, Table) or not start <= law.horizon < end:
            return smooth
        around = law.horizon * np.array([1, 1 + 1e-12])  # A zero tail drops here.
        return smooth - np.diff(alive(laws, around))[0]

    return [one(law) for law in laws]


@pytest.mark.parametrize("name", SPECS)
def test_with_a_life_table(fit_patients, name):
    fit, times = fit_patients(spec=tc.Spec(horizon=60, **SPECS[name])), [30.0, 100.0, np.inf]
    for k, start in itertools.product(range(len(PATIENTS)), STARTS):
        options = {"point": True, "survived": start or None}
        row = PATIENTS[k : k + 1]
        laws = own, table = Law(fit, row, start), Table(row, start)
        exact = np.transpose([incidences(laws, start, end) for end in times])
        found = fit.cumulative_incidence(row, times, **options)["estimate"]
        assert found.to_numpy() == pytest.approx(exact.ravel(), abs=2e-4)
        areas = [
            (
                fit.life_years_lost(row, times, **options),
                lambda t, own=own, table=table: table.survival(t) * (1 - own.survival(t)) / 12,
            ),
            (
                fit.restricted_mean(row, times, all_causes=True, **options),
                lambda t, laws=laws: alive(laws, t),
            ),
            (
                fit.restricted_mean(row, times, all_causes=True, discount=0.035, **options),
                lambda t, laws=laws, s=start: alive(laws, t) * 1.035 ** ((s - t) / 12),
            ),
            (
                fit.restricted_mean(row, times, discount=0.2, **options),
                lambda t, own=own: own.survival(t) * 1.2 ** ((own.start - t) / 12),
            ),
        ]
        for found, function in areas:
            exact = [integral(function, laws, start, end) for end in times]
            assert found["estimate"].to_numpy() == pytest.approx(exact, rel=1e-4)
        grid = np.array([20.0, 55.0])
        hazard = fit.hazard(row, grid, all_causes=True, point=True)["estimate"].to_numpy()
        assert hazard == pytest.approx(own.hazard(grid) + table.hazard(grid))
        survival = fit.survival(row, grid, all_causes=True, **options)["estimate"].to_numpy()
        assert survival == pytest.approx(alive(laws, grid))


@pytest.mark.parametrize("name", SPECS)
def test_with_competing_events(fit_loans, name):
    specs = {"default": tc.Spec(horizon=30, **SPECS[name]), "repaid": tc.Spec(tail="open")}
    causes, times = fit_loans(spec=specs), [20.0, 45.0, np.inf]
    for k, start in itertools.product(range(len(LOANS)), STARTS):
        row = LOANS[k : k + 1]
        laws = [Law(fit, row, start) for fit in causes.fits.values()]
        exact = np.transpose([incidences(laws, start, end) for end in times])
        found = causes.cumulative_incidence(row, times, point=True, survived=start or None)
        assert found["estimate"].to_numpy() == pytest.approx(exact.ravel(), abs=2e-4)


def test_wide_bands_and_a_low_last_rate(fit_patients):
    table = tc.LifeTable({"age": ["0-59", "60+"], "mx": [0.2, 0.02]}, age="age", rate="mx")
    fit = fit_patients(background=table.link(age="age", unit="months"))
    row = pd.DataFrame({"age": [20.0], "late": -60})  # Certain to be cured.
    life = (1 - math.exp(-8)) / 0.2 + math.exp(-8) / 0.02
    found = fit.restricted_mean(row, np.inf, all_causes=True, point=True)
    assert found["estimate"].item() == pytest.approx(12 * life, rel=1e-5)


def test_a_discount_is_per_unit_of_time_with_no_life_table(causes):
    fit, row = causes.fits["default"], LOANS[:1]
    law = Law(fit, row, 0.0)
    exact = [integral(lambda t: law.survival(t) * 1.01**-t, [law], 0, x) for x in (24, np.inf)]
    found = fit.restricted_mean(row, [24, np.inf], discount=0.01, point=True)
    assert found["estimate"].to_numpy() == pytest.approx(exact, rel=1e-4)


@pytest.fixture(scope="module")
def models(net, causes, fit_patients, fit_loans):
    zero = tc.Spec(tail="zero", horizon=30)
    return [net, causes, fit_patients(spec=zero), fit_loans(spec=zero)]


moments = st.one_of(st.floats(0, 200), st.sampled_from([0, 1e-12, 30, 60, 1e9, 1e300, np.inf]))


@seeded(80)
@given(
    which=st.integers(0, 3),
    x=st.floats(-30, 30),
    age=st.floats(0, 120),
    times=st.lists(moments, min_size=1, max_size=4),
    survived=st.none() | moments.filter(lambda x: x < 1e10),
)
def test_the_causes_and_the_survivors_add_up_to_one(models, which, x, age, times, survived):
    model, options = models[which], {"survived": survived, "draws": True}
    rows = PATIENTS.assign(late=[x, 0], age=age, score=[x, 0], size=[0, x])
    shares = model.cumulative_incidence(rows, times, **options)
    options |= {"all_causes": True} if isinstance(model, tc.Fit) else {}
    total = shares.sum(-2) + model.survival(rows, times, **options)
    torch.testing.assert_close(total, torch.ones_like(total), atol=1e-9, rtol=0)
    assert (shares >= 0).all()
    assert (shares[..., np.argsort(times)].diff() >= -1e-15).all()
