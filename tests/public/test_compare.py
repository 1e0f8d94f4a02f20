"""`compare`, against ArviZ, lifelines and likelihoods that are written with SciPy."""

import io

import numpy as np
import pandas as pd
import pytest

import torchcure as tc
from experiments import parametric

# A late event has a high Pareto k in several of these small fits, as it has for ArviZ.
pytestmark = pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning", "ignore:Leave-one-out")
QUICK = {"method": "laplace", "draws": 500, "seed": 0}
RIGHT = ("lognormal", "mixture")
DATA = parametric.trial(RIGHT, np.random.default_rng(0), 200)


def fit(model=RIGHT, data=DATA, **options):
    return parametric.fit(model, data, **QUICK | options)


@pytest.fixture(scope="module")
def fits():
    spline = tc.fit(DATA, time="years", event="dead", incidence="arm", **QUICK)
    with pytest.warns(tc.MisfitWarning):
        return {"wrong": fit(("weibull", "none")), "spline": spline, "right": fit()}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("model", parametric.MODELS, ids=" ".join)
def test_maximum_likelihood_is_scipys(model):
    data = parametric.trial(model, np.random.default_rng(0), 300)
    fits = {model: fit(model, data, draws=30)}
    found = parametric.agreement(fits, tc.compare(fits), data).iloc[0]
    assert found["aic"] == pytest.approx(found["scipy_aic"], abs=0.01)
    assert found["curve_gap"] < 0.003  # The priors' pull, which is a tenth of a standard error.


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_maximum_on_a_ridge_is_that_of_the_limit():
    """With nobody cured, a mixture's likelihood rises towards that of the model with no cure."""
    data = parametric.trial(("weibull", "none"), np.random.default_rng(0), 200).assign(dead=True)
    families = {x: fit(("weibull", x), data, incidence=None) for x in ("none", "mixture")}
    aic = tc.compare(families)["aic"]
    assert aic["mixture"] == pytest.approx(aic["none"] + 2, abs=0.01)


def test_the_criteria_are_lifelines(fits):
    lifelines = pytest.importorskip("lifelines")
    peer, found = lifelines.WeibullAFTFitter().fit(DATA, "years", "dead"), tc.compare(fits)
    assert found.loc["wrong", "aic"] == pytest.approx(peer.AIC_, abs=1e-3)
    bic = 3 * np.log(len(DATA)) - 2 * peer.log_likelihood_
    assert found.loc["wrong", "bic"] == pytest.approx(bic, abs=1e-3)
    assert found.loc["spline", ["aic", "bic"]].isna().all()
    assert found.loc["wrong", "cure"] == 0 and found.index[-1] == "wrong"


def test_leave_one_out_is_arvizs(fits):
    arviz, table = pytest.importorskip("arviz"), tc.compare(fits)
    theirs = {name: arviz.loo(x.to_arviz(), pointwise=True, reff=1.0) for name, x in fits.items()}
    for name, loo in theirs.items():
        gaps = (loo.loo_i - theirs[table.index[0]].loo_i).to_numpy()
        expected = [loo.elpd_loo, loo.se, gaps.sum(), gaps.std() * len(gaps) ** 0.5]
        np.testing.assert_allclose(table.loc[name][:4], expected, rtol=1e-6, atol=1e-6)
    assert table.loc["spline", "parameters"] == pytest.approx(theirs["spline"].p_loo)


def test_held_out_rows_are_scored_and_fitted_ones_left_out(fits):
    new = parametric.trial(RIGHT, np.random.default_rng(1), 100)
    table = tc.compare(fits, new)
    assert table["elpd"].to_dict() == pytest.approx({x: fits[x].log_score(new).sum() for x in fits})
    fits["right"].save(file := io.BytesIO())
    bare = {"right": tc.load(io.BytesIO(file.getvalue()))}
    pd.testing.assert_frame_equal(tc.compare(bare, DATA), tc.compare({"right": fits["right"]}))
    assert np.isnan(tc.compare(bare, new)["aic"].item())


def test_counts_and_spells_are_subjects():
    counted = DATA.assign(count=1 + DATA.index % 3, id=DATA.index)
    repeated = counted.loc[counted.index.repeat(counted["count"])].reset_index(drop=True)
    first = counted.assign(start=0.0, years=DATA["years"] / 2, dead=False)
    spells = pd.concat([first, counted.assign(start=DATA["years"] / 2)], ignore_index=True)
    expected, *others = (
        tc.compare({"one": fit(data=data, **options)})
        for data, options in [
            (repeated, {}),
            (counted, {"weights": "count"}),
            (spells, {"weights": "count", "entry": "start", "subject": "id"}),
        ]
    )
    for table in others:  # They share their draws, whose seed ignores how subjects are arranged.
        pd.testing.assert_frame_equal(table, expected, atol=0.02)


def test_sampling_weights_have_no_scale_and_no_aic():
    one, other = (
        tc.compare({"one": fit(data=DATA.assign(w=x * (1 + DATA.index % 4)), sampling_weights="w")})
        for x in (1, 1000)
    )
    pd.testing.assert_frame_equal(one, other)
    assert np.isnan(one["aic"].item()) and 4 < one["parameters"].item() < 9  # 5 times 1.2


@pytest.mark.parametrize("step", [None, 0.25])
def test_competing_risks(step):
    years = np.ceil(4 * DATA["years"]) / 4 if step else DATA["years"]
    data = DATA.assign(years=years, cause=DATA["dead"] * (1 + DATA.index // 2 % 2))
    model = {"time": "years", "cause": "cause", "censored": 0, "rounding": step}
    causes = tc.fit_causes(data, spec=tc.Spec.parametric("weibull", "mixture"), **QUICK, **model)
    row = tc.compare({"both": causes}).loc["both"]
    assert row["parameters"] == 6 and 3 < causes.log_score().sum() - row["elpd"] < 12
    assert row["aic"] == pytest.approx(-2 * row["elpd"], abs=6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"data": DATA[1:]}, "numbers of rows"),
        ({"data": DATA[::-1]}, "order"),
        ({"data": DATA.assign(dead=~DATA["dead"])}, "events"),
        ({"rounding": 0.01}, "rounding"),
        ({"data": DATA.assign(n=2), "weights": "n"}, "weights"),
        ({"data": DATA.assign(rate=0.01), "background": "rate"}, "background"),
    ],
)
def test_unlike_fits_are_refused(fits, changes, words):
    with pytest.raises(ValueError, match=f"'right' and 'other' differ in .*{words}"):
        tc.compare({"right": fits["right"], "other": fit(draws=30, **changes)})


def test_scores_that_mislead_are_warned_of(fits):
    model = {"time": "years", "event": "dead", "method": "laplace", "draws": 1000, "seed": 0}
    with pytest.warns(UserWarning):
        zero = tc.fit(DATA, spec=tc.Spec(tail="zero", horizon=4), **model)
        alone = fit(data=DATA.assign(one=DATA.index == DATA["dead"].idxmax()), latency="one")
    with pytest.warns(tc.DataWarning, match="'zero' cannot be compared"):
        tc.compare({"zero": zero, "right": fits["right"]})
    with pytest.warns(tc.ConvergenceWarning, match="Pareto k is too high for . of 200"):
        tc.compare({"alone": alone})
