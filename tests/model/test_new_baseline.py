"""A new baseline is one class of plain torch, and every model can be fitted by autograd."""

import io
import pickle

import numpy as np
import pytest
import torch

import torchcure as tc
from torchcure.likelihood import target as targets
from torchcure.model.baselines import Parametric
from torchcure.model.spec import BASELINES

ROWS = {"time": "time", "event": "event", "incidence": "w1 + w2", "seed": 0, "progress": False}


class Rayleigh(Parametric, name="rayleigh"):
    """h0(t) is proportional to t, as the simulation's is."""

    prior_sds = (10.0,)

    def log_hazard(self, time, level):
        return level + time.log()

    def cumulative_hazard(self, time, level):
        return level.exp() * time**2 / 2


@pytest.fixture(scope="module")
def data():
    return tc.simulation.simulate(300, seed=3)


@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize("options", [{"method": "laplace"}, {"chains": 16, "draws": 100}])
def test_a_toy_baseline_does_all_that_a_fit_does(data, options, accelerated):
    spec = tc.Spec.parametric("rayleigh", accelerated=accelerated)
    fit = tc.fit(data, latency="w1 + w2", spec=spec, **ROWS, **options)
    truth = [0.75, 0.8, -0.5, *np.array([0.4, -0.4]) / (1 + accelerated)]
    summary, level = fit.summary(), np.log(2 * (fit.horizon / 9.03) ** 2)
    assert ((summary["mean"] - [*truth, level]).abs() < 3.5 * summary["sd"]).all()
    assert not fit.warnings and not fit.check()["misfit"].any()
    row = {"w1": 0.5, "w2": 1}
    median = fit.quantile(row, 0.5, point=True)["estimate"].item()
    assert fit.survival(row, median, point=True)["estimate"].item() == pytest.approx(0.5)
    grid = np.linspace(0, 20, 2001)
    curve = fit.survival(row, grid, point=True)["estimate"].to_numpy()
    area = fit.restricted_mean(row, 20, point=True)["estimate"].item()
    assert area == pytest.approx(0.01 * (curve[1:] + curve[:-1]).sum() / 2, rel=1e-4)
    fit.save(file := io.BytesIO(), include_data=True)
    for copy in (tc.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(fit))):
        assert copy.summary().equals(summary) and copy.lpml() == fit.lpml()


def test_a_spline_has_the_same_posterior_by_autograd(data, monkeypatch, assert_same_posterior):
    options = ROWS | {"latency": "w1", "chains": 32, "draws": 60, "warmup": 60}
    accelerated = tc.fit(data, **options)
    monkeypatch.setattr(targets, "is_accelerated", lambda _: False)
    monkeypatch.delattr(targets, "AcceleratedLikelihood")
    assert_same_posterior(tc.fit(data, **options | {"seed": 1}).summary(), accelerated.summary())


@pytest.mark.parametrize("name", list(BASELINES))
def test_every_baseline_keeps_the_contract(name):
    spec = tc.Spec.parametric(name) if BASELINES[name].names else tc.Spec(baseline=name)
    head = tc.CureHead(8.0, spec, dtype=torch.float64)
    with torch.no_grad():
        head.phi.normal_(0, 0.3)
    time = torch.tensor([0.31, 1.7, 5.3, 9.1], dtype=torch.float64, requires_grad=True)
    found = head(torch.zeros(3).double(), torch.tensor([-0.5, 0.0, 0.5]).double())
    assert found.survival(time).shape == (3, 4) and found.survival(0.0).eq(1).all()
    (slope,) = torch.autograd.grad(found.cumulative_hazard(time).sum(), time, retain_graph=True)
    torch.testing.assert_close(slope, found.hazard(time).sum(0), rtol=1e-4, atol=0)
    head.loss(found, time[:3].detach(), torch.tensor([1, 1, 0]), dataset_size=9).backward()
    assert head.phi.grad.isfinite().all() and head.phi.grad[:3].ne(0).all()
    blank = tc.CureHead(1.0, dtype=torch.float64)
    blank.load_state_dict(head.state_dict())
    assert blank(found.log_theta, found.log_risk).survival(time).equal(found.survival(time))
