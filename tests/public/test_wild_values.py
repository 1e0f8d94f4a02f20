"""The warning for a covariate's value that lies far from the rest and decides its coefficient."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchcure as tc


def cohort(seed=0, size=500, cure=0.5, timing=0.0):
    """`x` is standard normal, and bears on cure and on the timing of events as given."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    causes = rng.poisson(np.exp(-0.4 + cure * x))
    onset = 2 * np.sqrt(rng.exponential(size=size) / causes.clip(1) / np.exp(timing * x))
    onset, leaves = np.where(causes > 0, onset, np.inf), rng.uniform(10, 16, size)
    return pd.DataFrame({"time": np.minimum(onset, leaves), "event": onset <= leaves, "x": x})


def said(data, **terms):
    with warnings.catch_warnings(action="ignore"):
        fit = tc.fit(data, time="time", event="event", method="laplace", draws=50, seed=0, **terms)
    return " ".join(str(x) for x in fit.warnings if "far from the rest" in str(x))


@pytest.mark.parametrize("formula", ["x", "scale(x)", "x * arm"])
def test_one_wild_value_is_named(formula):
    data = cohort().assign(arm=[0, 1] * 250)
    assert not said(data, incidence=formula)
    data.loc[data["event"].idxmax(), "x"] = -999
    assert "'x' is -999 in 1 row," in said(data, incidence=formula)


def test_a_wild_value_is_named_in_the_latency_part():
    data = cohort(cure=0.0, timing=0.5)
    data.loc[data["event"].idxmax(), "x"] = -999
    assert "'x' is -999" in said(data, latency="x")


@pytest.mark.parametrize(
    ("size", "measured", "codes"),
    [
        (500, lambda x: np.round(60 + 10 * x), [999]),
        (6000, lambda x: np.round(60 + 10 * x), [998, 999]),
        (500, lambda x: np.round(2.5 + x).clip(1, 4), [9]),
        (500, lambda x: (x > 0) * 1.0, [-9, 9]),
    ],
)
def test_repeated_codes_are_named(size, measured, codes):
    data = cohort(size=size)
    data["x"] = measured(data["x"])
    data.loc[:39, "x"] = np.resize(codes, 40)
    assert f"'x' is {', '.join(map(str, codes))} in 40 rows" in said(data, incidence="x")


def test_a_far_value_that_decides_nothing_is_not_named():
    data = cohort()
    data.loc[data["event"].idxmin(), "x"] = -20  # Cured, as the other rows would predict.
    assert not said(data, incidence="x")
    data.loc[:19, "x"] = -999
    assert not said(data, incidence="I(x * (x != -999)) + I(x == -999)")
    assert not said(data, incidence="I(x > 0)")


def test_a_far_value_that_tightens_the_prior_is_named():
    """The row fits well, but the column's sd, which scales the prior, is 45 times too large."""
    data = cohort()
    data.loc[data["event"].idxmin(), "x"] = -999
    assert "'x' is -999" in said(data, incidence="x")


def test_skew_alone_is_not_named():
    for seed in range(5):
        data = cohort(seed).assign(income=lambda x: np.exp(10 + 1.5 * x["x"]))
        assert not said(data, incidence="np.log(income)")
        data["lab"] = np.random.default_rng(seed + 9).lognormal(0, 1, len(data))
        assert not said(data, incidence="x + lab")


@pytest.mark.parametrize("formula", ["ridge(w1, w2)", "w2 + (0 + w1 | site)"])
@pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")
def test_a_code_inside_a_penalized_term_is_warned_of(trial, quick_fit, formula):
    coded = trial.assign(w1=trial["w1"].mask(trial.index % 40 == 0, -99.0))
    with pytest.warns(tc.DataWarning, match="'w1' is -99"):
        quick_fit(coded, incidence=formula, latency=None)
