import io
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import torchcure as tc
from torchcure.model.baselines.forecast import student_t4

FORECAST, ONE = tc.Spec(tail="forecast"), {"arm": 0}
pytestmark = pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")


def weibull(rows, until, seed=0):
    """No plateau: the cumulative hazard is (t / 10)^0.8, and half of that in arm 1."""
    rng, arm = np.random.default_rng(seed), np.arange(rows) % 2
    time, seen = (
        10 * (rng.exponential(size=rows) * (1 + arm)) ** 1.25,
        until * rng.uniform(0.6, 1, rows),
    )
    return pd.DataFrame({"time": np.minimum(time, seen), "event": time <= seen, "arm": arm})


@pytest.fixture(scope="module")
def fit(plain_fit):
    return plain_fit(weibull(3000, 5), incidence="arm", spec=FORECAST, draws=4000)


def noise(fit, row):
    """The t of each draw, by the stated rule, from the fit's public curves alone."""
    end = fit.horizon
    first, half, whole = (
        -fit.survival(row, end * np.array([0.1, 0.5, 1]), draws=True)[0, :, 0].log().T
    )
    early, late = (half - first) / (0.4 * end), (whole - half) / (0.5 * end)
    near, far = fit.hazard(row, [1.5 * end, 6 * end], draws=True)[0, :, 0].T
    power = (far / near).log() / np.log(4)
    assert_allclose(near, late * 2**power, rtol=1e-6)
    return ((power + 0.2 - ((late / early).log() / np.log(2.5)).clamp(max=0)) / 0.4).numpy()


def test_past_the_horizon_the_hazard_follows_the_stated_rule(fit):
    assert stats.kstest(noise(fit, ONE), stats.t(4).cdf).pvalue > 1e-4
    normal = torch.linspace(-6, 6, 101).double()
    assert_allclose(
        student_t4(normal), stats.t(4).ppf(stats.norm.cdf(normal)), rtol=1e-6, atol=1e-7
    )


def test_within_it_hazards_are_proportional_and_no_plateau_is_assumed(fit):
    assert fit.warnings == []
    slope = fit.summary().loc[("incidence", "arm")]
    assert abs(slope["median"] - np.log(0.5)) < 4 * slope["sd"] < 0.3
    times = np.array([1, 3, 4.5])
    draws = fit.survival(ONE, times, draws=True)[0, :, 0].numpy()
    assert (np.abs(draws.mean(0) - np.exp(-((times / 10) ** 0.8))) < 4 * draws.std(0)).all()
    band = fit.survival(ONE, 15).iloc[0]
    assert band["lower"] < np.exp(-(1.5**0.8)) < band["upper"]


def test_every_prediction_keeps_its_meaning(fit):
    end, cure = 10 * fit.horizon, fit.cure_probability(ONE, draws=True)
    assert_allclose((-fit.draws["incidence"][..., :1].exp()).exp(), cure, atol=1e-12)
    assert_allclose(
        fit.survival(ONE, [end, np.inf], draws=True),
        cure[..., None].expand(-1, -1, -1, 2),
        atol=1e-12,
    )
    assert fit.hazard(ONE, 1.01 * end)["upper"].item() == 0
    law = fit.to_module()(*fit.design_matrices(ONE))
    grid = torch.linspace(0, end**0.5, 20_001).double() ** 2
    assert_allclose(fit.survival(ONE, 20, point=True), law.survival([20.0]))
    assert_allclose(
        fit.restricted_mean(ONE, end, point=True),
        torch.trapezoid(law.survival(grid), grid)[None],
        rtol=1e-4,
    )
    assert_allclose(law.survival(law.quantile([0.2, 0.7])), [[0.8, 0.3]], atol=1e-5)
    assert_allclose(torch.trapezoid(law.hazard(grid), grid), law.log_theta.exp(), rtol=1e-3)
    fit.save(file := io.BytesIO())
    assert tc.load(io.BytesIO(file.getvalue())).survival(ONE, 20).equals(fit.survival(ONE, 20))


def test_strata_have_their_own_level_and_errors_that_correlate_by_a_half(plain_fit):
    fit = plain_fit(weibull(2000, 5), latency="strata(arm)", spec=FORECAST, draws=2000)
    assert fit.summary().index[1:].tolist() == [
        ("incidence", "arm"),
        ("latency", "sd(strata(arm))"),
    ]
    scores = [stats.norm.ppf(stats.t(4).cdf(noise(fit, {"arm": arm}))) for arm in (0, 1)]
    assert abs(np.corrcoef(scores)[0, 1] - 0.5) < 4 * 0.75 / 2000**0.5


def test_rows_past_the_horizon_count_as_censored_there(plain_fit):
    data, spec = weibull(500, 8), tc.Spec(tail="forecast", horizon=4.0)
    cut = data.assign(time=data["time"].clip(upper=4), event=data["event"] & (data["time"] <= 4))
    whole, early = (plain_fit(rows, spec=spec).survival(ONE, [2, 9]) for rows in (data, cut))
    assert_allclose(whole, early, atol=0.003)  # They start from other values.


def test_what_a_forecast_cannot_take_is_refused(plain_fit):
    with pytest.raises(ValueError, match=r"no latency covariate.*strata"):
        plain_fit(weibull(200, 5), latency="arm", spec=FORECAST)
    with pytest.raises(ValueError, match="events come after cure_by=2"):
        plain_fit(weibull(200, 5), spec=tc.Spec(tail="forecast", cure_by=2))
    with pytest.raises(ValueError, match="cure_by belongs to tail='forecast'"):
        tc.Spec(cure_by=5)
    with pytest.raises(ValueError, match="mixture"):
        tc.Spec(tail="forecast", family="mixture")


def test_a_backtest_catches_the_thin_tail_out_and_sees_nothing_past_the_cut(plain_fit):
    data = weibull(1500, 20)
    fit = plain_fit(data, incidence="arm")
    table = fit.backtest(at=5, tails=["thin", "forecast"]).loc[5.0]
    end, (thin, forecast) = table["end"].iloc[0], table.to_dict("records")
    truth = np.exp(-((np.array([[5], [end]]) / 10) ** 0.8) / [1, 2]).mean(1)
    assert abs(thin["observed"] - truth[1] / truth[0]) < 0.08
    assert forecast["lower"] < forecast["observed"] < min(forecast["upper"], thin["lower"])
    later = data.assign(event=data["event"] & ((data["time"] < 5) | (data.index % 3 == 0)))
    other = fit.backtest(later, at=5, tails="forecast").iloc[0]
    assert other["observed"] > forecast["observed"] + 0.1
    assert abs(other["median"] - forecast["median"]) < 0.02
    assert "Cut later" in fit.backtest(at=0.01, tails="thin")["doubt"].item()
    with pytest.raises(ValueError, match="at must be before"):
        fit.backtest(at=30)


def test_the_sensitivity_runs_from_hopeful_to_cautious(plain_fit):
    fit = plain_fit(weibull(600, 5), incidence="arm", latency="arm")
    table = fit.cure_sensitivity(horizons=4).droplevel("horizon")
    assert table.loc["forecast", "median"] < table.loc["thin", "lower"]
    assert "latency covariates out" in table.loc["forecast", "doubt"]


def test_a_long_stretch_with_no_event_is_not_forecast_over(plain_fit):
    time = np.r_[np.linspace(0.1, 2, 270), np.full(330, 10.0)]
    fit = plain_fit(pd.DataFrame({"time": time, "event": time < 10}), spec=FORECAST, draws=400)
    assert abs(fit.survival(ONE, 10)["median"].item() - 0.55) < 0.02


@pytest.mark.filterwarnings("ignore:Everybody enters late")
def test_with_age_as_the_time_scale_the_forecast_is_the_shifted_one(plain_fit):
    data = weibull(500, 5)
    aged = plain_fit(data.assign(time=data["time"] + 60, entry=60.0), entry="entry", spec=FORECAST)
    plain = plain_fit(data, spec=FORECAST).survival(ONE, [3, 20, np.inf], point=True)
    assert_allclose(aged.survival(ONE, [63, 80, np.inf], point=True), plain, atol=0.01)


@pytest.mark.parametrize("design", ["visits", "late entrants"])
def test_a_backtest_sets_like_against_like(plain_fit, design):
    rng, arm = np.random.default_rng(0), np.arange(2000) % 2
    if design == "visits":
        time, first = rng.exponential(10, 2000), rng.uniform(0, 3, 2000)
        lower = np.floor((time - first) / 3) * 3 + first
        last = first + 3 * rng.integers(1, 9, 2000)
        data = pd.DataFrame({"lower": np.minimum(lower, last).clip(0)})
        data["upper"] = np.where(lower < last, lower + 3, np.inf)
        fit = plain_fit(data, time=("lower", "upper"), event=None, draws=100)
    else:  # Arm 1 has three times the hazard, and most of it enters after the cut.
        entry = arm * rng.uniform(0, 16, 2000)
        time = entry + rng.exponential(20 / (1 + 2 * arm))
        data = pd.DataFrame({"time": time.clip(max=16), "event": time < 16, "arm": arm})
        fit = plain_fit(data.assign(entry=entry), incidence="arm", entry="entry", draws=100)
    row = fit.backtest(at=8, tails="forecast").iloc[0]
    if design == "visits":
        assert "do not say who had been seen" in row["doubt"]
        assert abs(row["observed"] - np.exp((8 - row["end"]) / 10)) < 0.06
    else:
        assert row["lower"] < row["observed"] < row["upper"]


def test_another_tail_gives_strata_their_effect_on_timing_back(plain_fit):
    data, model = weibull(600, 12), {"incidence": "arm", "latency": "strata(arm)", "draws": 100}
    fits = [plain_fit(data, spec=spec, **model) for spec in (FORECAST, None)]
    one, other = (fit.cure_sensitivity(tails="thin", horizons=9).iloc[0, :3] for fit in fits)
    assert_allclose(one.astype(float), other.astype(float), atol=1e-6)


def test_a_forecast_does_not_censor_a_crowd_that_nobody_outlasts(plain_fit):
    time = np.random.default_rng(0).exponential(50, 1000).clip(max=36)
    spec = tc.Spec(tail="forecast", baseline="steps", cure_by=36)
    data = pd.DataFrame({"time": time, "event": 1})
    with pytest.raises(tc.DataWarning, match=r"share the exact time 36.*rounding=1"):
        plain_fit(data, spec=spec)
    with warnings.catch_warnings(action="ignore"):
        fit = plain_fit(data, spec=spec, rounding=1, draws=200)
    assert fit.horizon == 36
    assert fit.survival(ONE, 36)["median"].item() < 0.05


def test_slips_in_records_that_would_mislead_a_forecast_are_named(plain_fit):
    data = weibull(300, 5)
    months = pd.DataFrame({"start": [60], "stop": [120], "at_risk": [100], "survivors": [60]})
    with pytest.raises(tc.DataWarning, match=r"start at 60.*one unit of time"):
        plain_fit(data, spec=FORECAST, external=months)
    data["status"] = np.where(data.index % 5, np.where(data["arm"], "a", "b"), "open")
    with pytest.raises(tc.DataWarning, match="'event' says that they are censored"):
        tc.fit_causes(data, time="time", cause="status", censored="open")
    halves = [
        data.assign(start=0.0, time=data["time"] / 2, event=False),
        data.assign(start=data["time"] / 2),
    ]
    spells = pd.concat(halves).reset_index(names="id")
    fit = plain_fit(spells, entry="start", subject="id", draws=50)
    with pytest.raises(ValueError, match=r"several spells.*history=True"):
        fit.average_cure(spells, survived="time")
