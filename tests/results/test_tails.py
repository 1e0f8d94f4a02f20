"""What a fit says about the part of its answer that the data cannot give."""

import numpy as np
import pandas as pd
import pytest

import torchcure as tc

OUTCOMES = {"time": "time", "event": "event"}


def test_sensitivity_is_the_average_cure_of_refits(trial, quick_fit, tmp_path):
    fit = quick_fit(trial, spec=tc.Spec(tail_weight=50))
    fit.save(tmp_path / "a.fit")
    loaded = tc.load(tmp_path / "a.fit")
    table = loaded.cure_sensitivity(trial, horizons=[9, 25], tails=["thin", "open"])
    assert len(table) == 4
    for (tail, horizon), row in table.iterrows():
        spec = tc.Spec(tail=tail, horizon=horizon, tail_weight=50 if tail == "thin" else None)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("torchcure.fitting.warn", lambda *_: None)
            refit = quick_fit(trial, spec=spec, draws=1000).average_cure()
        assert row[refit.columns].tolist() == pytest.approx(refit.iloc[0].tolist())
    with pytest.raises(ValueError, match="saved without its data"):
        loaded.cure_sensitivity()
    with pytest.raises(ValueError, match="tail must be"):
        fit.cure_sensitivity(tails="fat")


def test_sensitivity_says_why_a_pair_cannot_be_fitted(trial, quick_fit):
    fit = quick_fit(trial.assign(entry=trial["time"] / 3 * (trial.index % 2)), entry="entry")
    early, late = fit.cure_sensitivity(horizons=[1, 25], tails="zero", cohort=trial).itertuples()
    assert np.isnan(early.median)
    assert "enter after the horizon" in early.doubt
    assert 0 < late.median < 1


def test_time_to_cure_warns_where_it_is_only_the_assumption(trial, quick_fit):
    fit = quick_fit(trial)
    assert fit.time_to_cure(trial[:5], 0.8)["median"].max() < fit.horizon
    for draws in (False, True):
        with pytest.warns(tc.FollowUpWarning, match="5 of 5 rows it is at or past the horizon"):
            quick_fit(trial, spec=tc.Spec(tail="zero")).time_to_cure(
                trial[:5], 1 - 1e-9, draws=draws
            )
    with pytest.warns(tc.FollowUpWarning, match="upper bound"):
        short = quick_fit(tc.simulation.simulate(300, setting=4, seed=0), latency=None)
    with pytest.warns(tc.FollowUpWarning, match="no plateau"):
        short.time_to_cure(trial[:5], 0.6)


def test_one_late_relapse_is_named_as_such(e1684, quick_fit):
    moved = e1684.assign(event=e1684["event"].mask(e1684["time"] == e1684["time"].max(), 1))
    with pytest.warns(tc.FollowUpWarning, match="One late event, near 9.6.*keep it") as seen:
        fit = quick_fit(moved, incidence="ifn", latency="ifn")
    assert "open" not in str(seen[0].message)
    assert "only because of the last event" in str(fit.follow_up)
    short = tc.simulation.simulate(300, setting=4, seed=0)
    short.loc[short["time"].idxmax(), "event"] = 1
    assert not tc.check_follow_up(short, **OUTCOMES).rests_on_one_event


@pytest.mark.parametrize("straggler", [False, True])
@pytest.mark.parametrize("cured", [0, 0.6])
def test_late_share_is_of_the_excess_though_subjects_age(cured, straggler):
    rng, n = np.random.default_rng(0), 40_000
    excess = np.where(rng.random(n) < cured, np.inf, rng.exponential(2 if cured else 30, n))
    other = np.log1p(0.09 * rng.exponential(size=n) / 0.02) / 0.09
    time = np.minimum(np.minimum(excess, other), 20)
    data = pd.DataFrame({"time": time, "event": time < 20, "rate": 0.02 * np.exp(0.09 * time)})
    if straggler:
        data.loc[0] = 40, False, 0.7
    report = tc.check_follow_up(data, **OUTCOMES, background="rate")
    assert "Excess cumulative hazard" in str(report)
    assert report.looks_short == (not cured)
    # Two standard errors, of about 0.012 each, are taken off a constant hazard's quarter.
    assert report.late_share == pytest.approx(0 if cured else 0.25 - 0.024, abs=0.04)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_residuals_of_intervals_with_a_background_by_quadrature(trial, quick_fit):
    data = trial.assign(upper=(trial["time"] + 3).where(trial["event"] == 1), rate=0.05)
    fit = quick_fit(data, time=("time", "upper"), event=None, background="rate", draws=20)
    rows, lag = data.query("event == 1")[:8], np.linspace(0, 3, 1001)
    for label, row in fit.residuals(rows).iterrows():
        at = rows.loc[[label]], rows.loc[label, "time"] + lag
        survival, hazard = (f(*at, draws=True)[0, :, 0].numpy() for f in (fit.survival, fit.hazard))
        density = survival * np.exp(-0.05 * lag) * (hazard + 0.05)
        density[:, [0, -1]] /= 2
        density /= density.sum(1, keepdims=True)
        cumulative = -(density * np.log(survival)).sum(1).mean()
        share = (density * hazard / (hazard + 0.05)).sum(1).mean()
        assert row.tolist() == pytest.approx([cumulative, share - cumulative], abs=5e-4)


@pytest.mark.filterwarnings("ignore::torchcure.MisfitWarning")
def test_a_thin_tail_warns_of_a_horizon_before_the_plateau():
    data = tc.simulation.simulate(800, seed=3)
    options = {"time": "time", "event": "event", "method": "laplace", "seed": 0}
    share = (data["time"][data["event"] == 1] > 5).mean()
    with pytest.warns(tc.DataWarning, match=f"{share:.0%} of the events fall after the horizon, 5"):
        tc.fit(data, spec=tc.Spec(horizon=5), **options)
    assert tc.fit(data, spec=tc.Spec(horizon=18), **options).warnings == []


def test_the_warning_allows_for_loans_that_all_mature():
    months = np.ceil(np.random.default_rng(0).exponential(40, 2_000))
    options = OUTCOMES | {"spec": tc.Spec(baseline="steps"), "method": "laplace", "seed": 0}
    for is_mature in (True, False):
        book = pd.DataFrame({"time": months.clip(max=36), "event": is_mature | (months <= 36)})
        with pytest.warns(tc.FollowUpWarning, match="too short") as seen:
            tc.fit(book, **options)
        assert any("loans mature" in str(x.message) for x in seen) == is_mature
