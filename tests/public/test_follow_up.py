"""Follow-up, horizons and backtests under sampling weights, strata and interval censoring."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchcure as tc

EXACT = {"time": "time", "event": "event"}
INTERVALS = {"time": ("lower", "upper")}
FORECAST = tc.Spec(tail="forecast")
ANYONE = {"any": 0}


def fit(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The tests read them from the fit.
        return tc.fit(data, method="laplace", draws=400, seed=0, progress=False, **options)


def onsets(rng, n, log_theta=0.0, scale=1.5):
    """The first of a Poisson number of Weibull causes."""
    counts = rng.poisson(np.exp(log_theta), n)
    return np.where(counts, scale * rng.weibull(1.5, n) / counts.clip(1) ** (2 / 3), np.inf)


def followed(rng, times, shortest=10, longest=16):
    ends = rng.uniform(shortest, longest, len(times))
    return pd.DataFrame({"time": times.clip(max=ends), "event": times <= ends})


def bracketed(times, visits):
    """The visits on either side of each time. `visits` has a row for each subject."""
    is_before = visits < times[:, None]
    lower, upper = np.where(is_before, visits, 0).max(1), np.where(is_before, np.inf, visits).min(1)
    return pd.DataFrame({"lower": lower, "upper": upper})


def case_cohort(rng, cohort, one_in):
    sample = cohort[cohort["event"] | (rng.random(len(cohort)) < 1 / one_in)]
    return sample.assign(weight=np.where(sample["event"], 1.0, one_in))


@pytest.fixture(scope="module")
def rare():
    rng = np.random.default_rng(1)
    cohort = followed(rng, onsets(rng, 150_000, -6.2))
    return cohort, case_cohort(rng, cohort, 150)


def test_a_case_cohort_sample_gives_the_risk_of_a_rare_event(rare):
    cohort, sample = rare
    sampled = fit(sample, **EXACT, sampling_weights="weight")
    risks = 1 - sampled.survival(ANYONE, 10.0, draws=True).flatten().numpy()
    cases, others = sample["event"].sum(), (~sample["event"]).sum()
    # All cases are in the sample, so only the count of the others adds error.
    assert abs(np.log(np.median(risks) / cohort["event"].mean())) < 3 * others**-0.5
    assert np.log(risks).std() == pytest.approx(np.sqrt(1 / cases + 1 / others), rel=0.15)
    assert not sampled.warnings


def test_scores_keep_sampling_weights_at_a_mean_of_one(rare):
    sample = rare[1]
    sampled = fit(sample, **EXACT, sampling_weights="weight")
    scores = sampled.log_score(sample.assign(weight=1.0))
    expected = np.average(scores, weights=sample["weight"]) * len(sample)
    for scale in (1, 1000):
        waic = sampled.waic(sample.assign(weight=scale * sample["weight"]))
        assert waic["elpd"] + waic["p_waic"] == pytest.approx(expected, rel=1e-6)


def test_a_sampled_subject_counts_once_at_the_horizon():
    rng = np.random.default_rng(0)
    sample = case_cohort(rng, followed(rng, rng.exponential(2000, 60_000), 0, 10), 300)
    options = EXACT | {"sampling_weights": "weight"}
    horizon = fit(sample, **options, spec=FORECAST).horizon
    assert 8 <= (~sample["event"] & (sample["time"] >= horizon)).sum() <= 11
    report = tc.check_follow_up(sample, **options)
    assert report.followed_past_last_event == pytest.approx(
        (sample["time"] > report.last_event).sum()
    )


def test_a_case_cohort_samples_backtest_is_nearly_the_full_cohorts():
    rng = np.random.default_rng(0)
    cohort = followed(rng, rng.exponential(1000, 30_000))
    fits = (
        fit(cohort, **EXACT, spec=FORECAST),
        fit(case_cohort(rng, cohort, 10), **EXACT, sampling_weights="weight", spec=FORECAST),
    )
    rows = (x.backtest(at=7, tails="forecast").iloc[0] for x in fits)
    full, sampled = ((1 - x[["observed", "lower", "upper"]]) / (x["end"] - 7) for x in rows)
    # The two end at slightly different times, and each has about 200 cases after the cut.
    assert np.abs(np.log((sampled / full).astype(float))).max() < 3 * 200**-0.5


def test_rows_of_negligible_weight_change_no_backtest():
    rng = np.random.default_rng(0)
    data = followed(rng, rng.exponential(8, 600), 3, 6).assign(weight=1.0)
    padded = pd.concat([data, *4 * [data.assign(weight=1e-12)]], ignore_index=True)
    options = EXACT | {"sampling_weights": "weight", "rounding": None, "spec": FORECAST}
    plain, other = (fit(x, **options).backtest(at=4, tails="forecast") for x in (data, padded))
    assert other["end"].item() == plain["end"].item()
    widths = [(x["upper"] - x["lower"]).item() for x in (plain, other)]
    assert widths[1] == pytest.approx(widths[0], rel=0.2)


@pytest.mark.parametrize("fault", [None, "slow", "recent"])
def test_follow_up_is_judged_in_each_stratum(fault, tmp_path):
    rng = np.random.default_rng(0)
    times = onsets(rng, 300, scale=20 if fault == "slow" else 1.5)
    own = followed(rng, times, *((0.8, 1.2) if fault == "recent" else ()))
    data = pd.concat([followed(rng, onsets(rng, 4000)).assign(site="a"), own.assign(site="b")])
    assert not tc.check_follow_up(data, **EXACT).looks_short
    stratified = fit(data, **EXACT, incidence="site", latency="strata(site)")
    said = [str(x) for x in stratified.warnings if isinstance(x, tc.FollowUpWarning)]
    assert stratified.follow_up.short_strata == (("site = 'b'",) if fault else ())
    assert ["site = 'b'" in x for x in said] == ([True] if fault else [])
    stratified.save(tmp_path / "strata.fit")
    assert tc.load(tmp_path / "strata.fit").follow_up == stratified.follow_up


@pytest.mark.parametrize("labels", [("a", "b"), (0, 1)])
def test_follow_up_is_judged_in_each_level_of_a_latency_factor(labels):
    rng = np.random.default_rng(0)
    quick, slow = followed(rng, onsets(rng, 4000)), followed(rng, onsets(rng, 300, scale=20))
    data = pd.concat([quick.assign(arm=labels[0]), slow.assign(arm=labels[1])])
    found = fit(data, **EXACT, incidence="arm", latency="arm").follow_up
    assert found.short_strata == (f"arm = {labels[1]!r}",)


@pytest.mark.parametrize("visits", [1, 2, 6])
def test_follow_up_is_judged_from_any_number_of_visits(visits):
    rng, n = np.random.default_rng(visits), 4000
    level, steady = (
        tc.check_follow_up(bracketed(times, rng.uniform(0, 10, (n, visits))), **INTERVALS)
        for times in (onsets(rng, n), rng.exponential(15, n))
    )
    assert not level.looks_short
    assert steady.looks_short
    assert steady.late_share == pytest.approx(0.25, abs=0.12)


def test_the_printed_verdict_has_no_p_value_to_contradict_it():
    data = pd.DataFrame({"time": [*np.linspace(1, 2, 40), 6, *[10] * 50]})
    report = tc.check_follow_up(data.assign(event=data["time"] < 10), **EXACT, rounding=None)
    assert report.maller_zhou_p > 0.3
    assert "long enough" in str(report)
    assert f"{report.maller_zhou_p:.2g}" not in str(report)


@pytest.mark.parametrize("design", ["one visit", "a shared schedule", "their own visits"])
def test_a_backtest_uses_only_the_visits_made_by_the_cut(design):
    rng, n = np.random.default_rng(0), 5000
    visits = rng.uniform(0, 10, (n, 1 if design == "one visit" else 2))
    if design == "a shared schedule":
        visits = np.arange(0.5, 10.1, 0.5)[None]
    data = bracketed(rng.exponential(10, n), visits)
    table = fit(data, **INTERVALS, spec=FORECAST).backtest(at=5.2, tails="forecast")
    (cut, _), row = next(table.iterrows())
    truth = np.exp((cut - row["end"]) / 10)
    assert cut == (5.0 if design == "a shared schedule" else 5.2)
    assert row["observed"] == pytest.approx(truth, abs=0.08)
    if design == "their own visits":
        assert "do not say who had been seen" in row["doubt"]
        assert np.isnan(row["median"])
    else:
        assert row["lower"] < truth < row["upper"]


def test_a_forecast_cuts_no_interval_in_two():
    rng = np.random.default_rng(0)
    data = bracketed(rng.exponential(3, 1500), rng.uniform(0, 10, (1500, 2)))
    horizon = fit(data, **INTERVALS, spec=FORECAST).horizon
    assert ((data["lower"] < horizon) & data["upper"].between(horizon + 1e-9, 10)).sum() < 3
    with pytest.raises(ValueError, match="intervals that straddle it"):
        fit(data, **INTERVALS, spec=tc.Spec(tail="forecast", horizon=5))


def test_a_forecasts_horizon_keeps_the_quiet_time_after_an_event():
    rng = np.random.default_rng(0)
    data = followed(rng, rng.exponential(7, 400), 3, 5.5)
    assert fit(data, **EXACT, spec=FORECAST).horizon == data["time"].nlargest(10).min()


@pytest.mark.parametrize("n", [12, 20])
def test_a_small_cohorts_cure_is_its_plateau(n):
    gaps = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        data = followed(rng, onsets(rng, n))
        gaps.append(fit(data, **EXACT).average_cure()["median"].item() - 1 + data["event"].mean())
    # A third of the standard error of so few subjects' plateau.
    assert abs(np.mean(gaps)) < np.sqrt(0.37 * 0.63 / n) / 3
