"""net(...) in a formula."""

import io
import pickle

import numpy as np
import pytest
import torch
from pandas.testing import assert_frame_equal

import torchcure as tc
from experiments.net_bands import simulate
from torchcure.networks import small
from torchcure.results.fit import state_of

pytestmark = pytest.mark.filterwarnings("ignore:The Laplace approximation is doubtful")
ROWS = simulate("bowl", 300, seed=0).assign(
    site=["a", "b", "c"] * 100, flag=[0, 0, 0, 1] * 75, count=[1, 2, 0, 1, 3] * 60
)


@pytest.fixture
def briefly(monkeypatch):
    monkeypatch.setattr(small, "_MOST_ROUNDS", 2)


def test_bands_hold_a_truth_that_is_not_linear(quick_fit):
    data, new = simulate("saddle", 1_500, seed=0), simulate("saddle", 500, seed=1)
    fits = [
        quick_fit(data, incidence=terms, latency=None)
        for terms in ("net(x_0, x_1, x_2, x_3)", "x_0 + x_1 + x_2 + x_3")
    ]
    net, linear = (fit.cure_probability(new) for fit in fits)
    # One data set's coverage has an sd of about 0.05.
    assert new["cure"].between(net["lower"], net["upper"]).mean() > 0.95 - 3 * 0.05
    errors = [(x["median"] - new["cure"]).abs().mean() for x in (net, linear)]
    assert errors[0] < errors[1] / 2
    assert ("incidence", "sd(net)") in fits[0].summary().index
    effects = fits[0].effects("net")
    assert effects.index.get_level_values("input")[-1] == "x_3"
    curve = effects.loc["x_0"]
    truth = 0.35 * curve.index.to_numpy(float) ** 2
    assert (abs(curve["median"] - truth + truth.mean()) < curve["upper"] - curve["lower"]).all()


@pytest.mark.filterwarnings("ignore::torchcure.MisfitWarning")  # Its counts are made up.
def test_a_seed_repeats_it_and_a_file_keeps_it(quick_fit, briefly):
    terms = {"incidence": "net(x_0, site, flag)", "latency": "net(x_1, np.exp(x_2))"}
    before = torch.get_rng_state()
    fit = quick_fit(ROWS, **terms, weights="count", seed=None)
    assert torch.equal(torch.get_rng_state(), before)
    fit.save(file := io.BytesIO())
    loaded = tc.load(io.BytesIO(file.getvalue()))
    again = quick_fit(ROWS, **terms, weights="count", seed=state_of(fit).run.plan.seed)
    for other in (loaded, again, pickle.loads(pickle.dumps(fit))):
        assert_frame_equal(other.survival(ROWS[:9], 2), fit.survival(ROWS[:9], 2))
    assert_frame_equal(loaded.effects("net", "latency"), fit.effects("net", "latency"))
    assert fit.effects("net").loc["site"].index.tolist() == ["a", "b", "c"]
    assert fit.effects("net").loc["flag"].index.tolist() == [0, 1]
    law = loaded.to_module()(*loaded.design_matrices(ROWS[3:5]))
    point = fit.cure_probability(ROWS, point=True).to_numpy()[3:5]
    np.testing.assert_allclose(law.cure_probability.detach(), point.ravel())


def test_an_estimator_takes_it_and_a_module_called_net_does_not_hide_it(briefly):
    net = torch.nn.Identity()
    options = {"incidence": "net(x_0, x_1)", "method": "laplace", "draws": 50}
    fit = tc.fit(net(ROWS), time="time", event="event", seed=0, **options)
    estimator = tc.integrations.CureEstimator(**options, random_state=0)
    estimator.fit(ROWS[["x_0", "x_1"]], ROWS[["event", "time"]].to_records(index=False))
    assert ("incidence", "sd(net)") in fit.summary().index
    cure = estimator.predict_cure_probability(ROWS[["x_0", "x_1"]])
    assert np.corrcoef(cure, fit.cure_probability(ROWS)["median"])[0, 1] > 0.95


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("tail", ["thin", "forecast"])
def test_the_networks_are_trained_on_the_fits_own_likelihood(quick_fit, briefly, monkeypatch, tail):
    rows = ROWS.assign(rate=0.01, time=np.ceil(ROWS["time"] * 2) / 2)
    rows["entry"] = 1.0 * (rows["time"] > 1) * (rows.index % 2)
    losses, kind = [], vars(small)["_Loss"]
    monkeypatch.setattr(small, "_Loss", lambda *x: losses.append(kind(*x)) or losses[0])
    design = {"entry": "entry", "background": "rate", "weights": "count", "rounding": 0.5}
    options = design | {"latency": "strata(flag)", "spec": tc.Spec(tail=tail)}
    quick_fit(rows, incidence="net(x_0, x_1) + (1 | site)", **options)
    plain = state_of(quick_fit(rows, incidence="x_0 + x_1 + (1 | site)", **options))
    model, (loss,) = plain.run.model, losses
    data = model.head.baseline.tail.seen(plain.schema.read(rows), model.head.horizon)
    found = -loss({}, torch.arange(len(data))[None]) * loss.event_rate * len(data)
    # Both are at the mode, to within a small part of a posterior sd.
    assert abs(found - model.log_likelihood(data).sum()) < 1


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("net()", r"Write net\(a, b"),
        ("net(x_0) + net(x_1)", "one net"),
        ("net(x_0):flag", "interaction"),
        ("net(poly(x_0, 2))", "one column"),
        ("net(x_0, I(0 * x_1))", "constant"),
        ("net(x_0, time)", "is the outcome"),
        ("net(site)", "nothing to add"),
    ],
)
def test_what_cannot_work_is_named(quick_fit, briefly, terms, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(ROWS, incidence=terms, latency=None)
