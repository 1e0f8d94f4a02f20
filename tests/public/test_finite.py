"""A fit is finite, or is refused with a likely cause."""

import numpy as np
import pandas as pd
import pytest

import torchcure as tc


def registry(rows=15_000, seed=0):
    """Deaths of two causes, at the middle of their month. One in two is cured if x = 0."""
    rng = np.random.default_rng(seed)
    x, rate = rng.integers(2, size=rows), 0.05 * np.exp(0.7 * rng.standard_normal(rows))
    with np.errstate(divide="ignore"):
        onset = 2 * (rng.exponential(size=rows) / rng.poisson(0.7 * np.exp(-0.3 * x))) ** 1.2
    death, leaves = np.minimum(onset, rng.exponential(1 / rate)), rng.uniform(1, 20, rows)
    time = (np.floor(12 * np.minimum(death, leaves)) + 0.5) / 12
    return tc.CureData(time, death <= leaves, x, background=rate)


@pytest.mark.parametrize("tail", ["thin", "zero"])
@pytest.mark.parametrize("horizon", [10.0, 15.0, None])
def test_the_mode_does_not_run_away_behind_a_background(tail, horizon):
    data = registry()
    model = tc.PromotionTimeCure.from_data(data, tc.Spec(tail=tail, horizon=horizon))
    mode = tc.find_mode(model, data)
    sd = mode.hessian.inverse()[-1, -1].sqrt() / model.spread
    assert mode.converged
    assert abs(model.coefficients()["incidence"][1] + 0.3) < 4 * sd < 0.2


@pytest.mark.parametrize("method", ["laplace", "mcmc"])
def test_a_posterior_that_overflows_is_refused(method):
    data = tc.CureData([1, 2, 3, 4], [1, 1, 1, 0], [1e200, 0, -1e200, 1])
    model = tc.PromotionTimeCure.from_data(data, tc.Spec(standardize=False))
    with pytest.raises(ValueError, match=r"could not be computed.*covariates are extreme"):
        tc.sample(model, data, method=method)


def test_laplace_draws_stop_at_the_wall_where_no_event_comes_early():
    rng = np.random.default_rng(0)
    onset = np.where(rng.random(230) < 0.25, 2 + rng.exponential(2, 230), np.inf)
    data = pd.DataFrame({"time": np.minimum(onset, 20), "event": onset < 20})
    fit = tc.fit(data, time="time", event="event", method="laplace", draws=1_000, seed=0)
    # None of the 230 had an event by then, which a survival of 0.9 would allow once in e^24.
    assert fit.extend(1_000).survival({"any": 0}, [1.0], draws=True).min() > 0.9


@pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")
def test_a_fit_on_the_age_scale_says_what_its_cure_fraction_means(trial, quick_fit):
    aged = trial.assign(time=trial["time"] + 40, entry=40 + trial["time"] / 4 * (trial.index % 2))
    with pytest.warns(tc.DataWarning, match="event-free at 40.*not lifetime"):
        quick_fit(aged, entry="entry")
    aged.loc[aged["event"].idxmax(), ["entry", "time"]] = 1.0, 2.0
    with pytest.warns(tc.DataWarning, match="Hardly anybody enters before 40.*survived=40"):
        quick_fit(aged, entry="entry", spec=tc.Spec.piecewise(3))
