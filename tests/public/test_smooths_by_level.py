"""s(x, by=g): a curve for each level."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchcure as tc

OPTIONS = {"time": "time", "event": "event", "method": "laplace", "seed": 0}
CURVES = {"control": lambda x: (x - 50) / 40, "treated": lambda x: ((x - 50) / 22) ** 2 - 1.2}


@pytest.fixture(scope="module")
def rows():
    rng, n = np.random.default_rng(0), 3_000
    age, arm = rng.uniform(20, 80, n), rng.choice(list(CURVES), n)
    causes = rng.poisson(np.exp(np.where(arm == "control", *(f(age) for f in CURVES.values()))))
    time = np.where(causes, rng.exponential(2, n) / causes.clip(1), np.inf)
    data = pd.DataFrame({"time": time.clip(max=20), "event": time < 20, "age": age, "arm": arm})
    return data.assign(dose=rng.choice([0, 10, 40], n), flag=(arm == "treated") * 1)


@pytest.fixture(scope="module")
def fit(rows):
    return tc.fit(rows, incidence="s(age, by=arm)", **OPTIONS)


def test_each_arm_gets_its_own_curve_centred_over_all_the_rows(fit, rows):
    table = fit.effects("s(age, k=10, by=arm)")
    assert table.index.names == ["arm", "age"]
    for arm, curve in CURVES.items():
        own = table.loc[arm]
        truth = curve(own.index.to_numpy()) - curve(rows["age"]).mean()
        sd = (own["upper"] - own["lower"]) / 3.92
        assert (abs(own["median"] - truth) < 3.5 * sd).all()
        assert sd.median() < 0.1
    assert not fit.warnings


def test_the_fixed_rows_are_the_mean_difference_and_each_arms_slope(fit, rows):
    assert fit.summary().loc["incidence"].index.tolist() == [
        *("Intercept", "arm[T.treated]", "arm[control]:center(age)", "arm[treated]:center(age)"),
        "sd(s(age, by=arm))",
    ]
    cures = (fit.cure_probability(rows.assign(arm=arm), draws=True) for arm in CURVES)
    control, treated = ((-x.log()).log().flatten(0, 1).numpy() for x in cures)
    draws = fit.draws["incidence"].flatten(0, 1).numpy()[: len(control)]
    assert_allclose(draws[:, 1], (treated - control).mean(1), atol=1e-6)
    for slope, curve in zip(draws.T[2:], (control, treated), strict=True):
        assert_allclose(slope, np.polyfit(rows["age"], curve.T, 1)[0], atol=1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        "arm + s(age, by=arm)",
        "arm * age + s(age, by=arm)",
        ". - dose - flag + s(age, by=arm)",
        "s(age, by=flag)",
        "C(flag) + s(age, by=flag)",
    ],
)
def test_other_spellings_give_the_same_fit(fit, rows, formula):
    other = tc.fit(rows, incidence=formula, **OPTIONS)
    assert_allclose(other.summary()["median"], fit.summary()["median"], atol=1e-5)


def test_numbers_are_levels_and_a_new_one_is_refused(fit, rows):
    by_dose = tc.fit(rows[:600], latency="s(age, k=5, by=dose)", **OPTIONS)
    table = by_dose.effects("s(age, by=dose)", "latency")
    assert table.index.unique("dose").tolist() == [0, 10, 40]
    with pytest.raises(ValueError, match="never saw"):
        by_dose.survival({"age": [50], "dose": [20]}, 1)
    with pytest.raises(ValueError, match="never saw"):
        fit.cure_probability({"age": [50], "arm": ["other"]})


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("s(age, by='arm')", "with no quotes"),
        ("s(age, by=arms)", "Did you mean 'arm'"),
        ("s(age, by=noise)", "The limit is 30"),
        ("s(age, by=one)", "two levels"),
        ("s(age, by=event)", "is the outcome"),
        ("s(age) + s(age, by=arm)", "Keep one"),
    ],
)
def test_a_refusal_names_its_cause(rows, formula, reason):
    with pytest.raises(ValueError, match=reason):
        tc.fit(rows.assign(one=1, noise=rows["age"] ** 2), incidence=formula, **OPTIONS)
