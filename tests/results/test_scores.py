import arviz
import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchcure as tc
from torchcure.likelihood.target import CureTarget
from torchcure.results.fit import state_of


def test_pointwise_terms_add_up_to_the_samplers_likelihood(e1684, e1684_fit):
    target = CureTarget.of([e1684_fit.model], [state_of(e1684_fit).schema.read(e1684)])
    expected = target.log_likelihood(state_of(e1684_fit).run.w[None, 0])[0]
    # The thin tail's term belongs to the prior, and is in no row's score.
    model, w = e1684_fit.model, state_of(e1684_fit).run.w[0]
    average = model(model.centre[None, :3], model.centre[None, 3:], w)
    spent = -average.survival(e1684_fit.horizon).log() / average.log_theta.exp()
    assert_close(e1684_fit.log_likelihood()[0].sum(-1) + 196 * spent.log()[:, 0], expected)


def test_scores_follow_their_definitions(trial, quick_fit):
    fit, new = quick_fit(trial), tc.simulation.simulate(30, seed=9).set_axis(range(30, 0, -1))
    density = fit.log_likelihood().flatten(0, 1).exp().numpy()
    assert fit.cpo().to_numpy() == pytest.approx(1 / (1 / density).mean(0))
    assert fit.lpml() == pytest.approx(np.log(fit.cpo()).sum())
    score = fit.log_score(new)
    assert score.index.equals(new.index)
    assert score.to_numpy() == pytest.approx(
        fit.log_likelihood(new).exp().mean((0, 1)).log().numpy()
    )


@pytest.mark.filterwarnings("ignore")
def test_arviz_loo_and_compare(trial, quick_fit):
    fits = {
        name: quick_fit(trial, incidence=name, method="mcmc", chains=8) for name in ("w1", "w2")
    }
    exported = {name: fit.to_arviz() for name, fit in fits.items()}
    fit, data = fits["w1"], exported["w1"]
    assert data.posterior["incidence"].sel(incidence_term="w1").shape == (8, 200)
    loo = arviz.loo(data)
    elpd = loo.elpd_loo if arviz.__version__.startswith("0.") else loo.elpd
    # Three estimates of one quantity, which differ at order 1/n.
    assert fit.lpml() == pytest.approx(elpd, abs=0.5)
    assert fit.waic()["elpd"] == pytest.approx(elpd, abs=0.5)
    assert fit.waic()["se"] == pytest.approx(loo.se, rel=0.02)
    assert arviz.compare(exported).index[0] == "w1"


def test_residuals(trial, quick_fit):
    fit = quick_fit(trial)
    table = fit.residuals()
    survival = fit.survival(trial, trial["time"], draws=True).diagonal(dim1=-2, dim2=-1)
    assert_close(torch.tensor(table["cox_snell"]), -survival.log().mean((0, 1)))
    assert table["martingale"].to_numpy() == pytest.approx(trial["event"] - table["cox_snell"])
    # The intercept's score is 0 at the mode, and has an sd of √events away from it.
    assert abs(table["martingale"].sum()) < 0.5 * trial["event"].sum() ** 0.5


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("design", ["plain", "entry", "intervals", "background"])
@pytest.mark.parametrize("family", ["promotion", "mixture"])
def test_residuals_by_hand(trial, quick_fit, family, design):
    """With one interval the baseline hazard is constant, and all is in closed form."""
    data = trial.assign(entry=trial["time"] / 3, rate=0.05)
    data["upper"] = (data["time"] + 1).where(data["event"] == 1)
    outcomes = {
        "entry": {"entry": "entry"},
        "intervals": {"time": ("time", "upper"), "event": None},
        "background": {"background": "rate"},
    }
    spec = tc.Spec.piecewise(1, family=family, tail="open")
    fit = quick_fit(data, spec=spec, draws=20, **outcomes.get(design, {}))
    beta, gamma = (fit.draws[part][0].numpy() for part in ("incidence", "latency"))
    theta = np.exp(beta[:, :1] + beta[:, 1:] @ data[["w1", "w2"]].to_numpy().T)
    rate = np.exp(fit.draws["phi"][0].numpy() + gamma * data["w1"].to_numpy()) / fit.horizon

    def cumulative(time):
        left = np.exp(-rate * np.asarray(time))
        if family == "promotion":
            return theta * (1 - left)
        return np.log1p(theta) - np.log1p(theta * left)

    time, events = data["time"].to_numpy(), data["event"].to_numpy()
    expected = cumulative(time) - cumulative(data["entry"] * (design == "entry"))
    if design == "intervals":
        # The cumulative hazard at the event is a unit exponential, known to lie in its interval.
        gain = cumulative(time + 1) - expected
        nodes, weights = np.polynomial.legendre.leggauss(20)
        points = gain[..., None] * (nodes + 1) / 2
        expected += events * ((points * np.exp(-points)) @ weights) / (np.exp(-points) @ weights)
    if design == "background":
        excess = (cumulative(time + 1e-5) - cumulative(time - 1e-5)) / 2e-5
        events = events * (excess / (excess + 0.05)).mean(0)
    table = fit.residuals()
    assert table["cox_snell"].to_numpy() == pytest.approx(expected.mean(0), abs=1e-7)
    assert table["martingale"].to_numpy() == pytest.approx(events - expected.mean(0), abs=1e-7)


def test_summary(e1684_fit):
    table = e1684_fit.summary(0.9)
    assert list(table) == [
        "median",
        "mean",
        "sd",
        "lower",
        "upper",
        "ess_bulk",
        "ess_tail",
        "rhat",
        "geweke_z",
    ]
    draws = e1684_fit.draws["latency"][..., 1]
    row = table.loc[("latency", "ifn")]
    assert [row["mean"], row["sd"]] == pytest.approx([float(draws.mean()), float(draws.std())])
    assert ((draws >= row["lower"]) & (draws <= row["upper"])).double().mean() == pytest.approx(
        0.9, abs=1e-3
    )


def test_display(e1684_fit):
    for text in (str(e1684_fit), e1684_fit._repr_html_()):
        for phrase in ("284 rows, 196 events", "scale(age)", "less cure", "earlier events"):
            assert phrase in text
    assert "<table" in e1684_fit._repr_html_()


def test_follow_up_of_e1684(e1684):
    report = tc.check_follow_up(e1684, time="time", event="event")
    assert report.late_share == pytest.approx(0.06, abs=0.005)
    assert report.followed_past_last_event == (e1684["time"] > report.last_event).sum()
    assert report.maller_zhou_p > 0.05
    assert "long enough" in str(report)


def test_follow_up_by_hand():
    data = pd.DataFrame({"time": [1, 2, 7, 9, 10, 12], "event": [1, 0, 1, 0, 1, 0]})
    report = tc.check_follow_up(data, time="time", event="event")
    assert report.late_share == pytest.approx((1 / 2) / (1 / 6 + 1 / 4 + 1 / 2))
    assert report.followed_past_last_event == 1
    assert report.maller_zhou_p == pytest.approx((5 / 6) ** 6)
    assert report.looks_short


@pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")
def test_short_follow_up_warns_to_suit_the_tail(quick_fit):
    data, open_tail = tc.simulation.simulate(600, setting=4, seed=0), tc.Spec(tail="open")
    with pytest.warns(
        tc.FollowUpWarning, match=r"upper bound.*flattened.*tail=\"forecast\".*share 'w1'"
    ) as caught:
        quick_fit(data)
    assert caught[0].filename.endswith("conftest.py")
    with pytest.warns(tc.FollowUpWarning, match="share 'w1'.*one part only"):
        quick_fit(data, spec=open_tail)
    with pytest.warns(tc.FollowUpWarning, match="lean on the prior"):
        fit = quick_fit(data, incidence="w2", spec=open_tail)
    (warning,) = (x for x in fit.warnings if isinstance(x, tc.FollowUpWarning))
    assert "share '" not in str(warning)
    assert "upper bound" not in str(warning)


def test_follow_up_ignores_a_straggler_and_starts_at_the_first_entry(trial):
    short = tc.simulation.simulate(300, setting=4, seed=0)
    short.loc[short["time"].idxmax(), "time"] = 15
    assert tc.check_follow_up(short, time="time", event="event").looks_short
    by_age = trial.assign(entry=60, time=trial["time"] + 60)
    shares = [
        tc.check_follow_up(data, time="time", event="event", entry="entry").late_share
        for data in (trial.assign(entry=0), by_age)
    ]
    assert shares[0] == pytest.approx(shares[1])
