import copy
import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchcure as tc
from tests.frames.term_cases import ROWS
from torchcure.inference import mode as mode_search
from torchcure.likelihood.target import CureTarget
from torchcure.results.fit import state_of

pytestmark = pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")
BRIEF = {"chains": 4, "warmup": 10, "draws": 10}


def as_tensors(frame, columns=("w1", "w2")):
    x = frame[list(columns)]
    return tc.CureData(frame["time"], frame["event"], x, x)


@pytest.fixture
def pair(trial):
    data = as_tensors(trial)
    return tc.PromotionTimeCure.from_data(data), data


def test_the_papers_mode_on_e1684(e1684):
    data = as_tensors(e1684.assign(age=e1684["age"] / e1684["age"].std()), ("age", "ifn", "sex"))
    model = tc.PromotionTimeCure.from_data(data, tc.Spec.paper())
    assert tc.find_mode(model, data, tau=10).converged
    # From an independent optimiser, to three decimals.
    expected = [0.442, 0.125, -0.345, -0.066, -0.153, -0.023, 0.115]
    assert model.vector()[-7:].tolist() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("spec", [tc.Spec(), tc.Spec.paper(), tc.Spec(family="mixture")])
def test_mode_and_hessian_agree_with_autograd(trial, spec):
    data = as_tensors(trial)
    model = tc.PromotionTimeCure.from_data(data, spec)
    mode = tc.find_mode(model, data, tau=5.0)
    assert_close(model.vector(), mode.w)

    def cost(w):
        return -model.log_posterior(data, 5.0, w)

    slope = torch.autograd.functional.jacobian(cost, mode.w)
    assert slope @ torch.linalg.solve(mode.hessian, slope) < 1e-8
    assert_close(
        mode.hessian, torch.autograd.functional.hessian(cost, mode.w), atol=1e-4, rtol=1e-5
    )


def test_a_fixed_delta_maximises_over_tau_too(pair):
    model, data = pair
    mode = tc.find_mode(model, data, delta=0.5)
    tau = torch.tensor(mode.tau, dtype=torch.float64, requires_grad=True)
    # With ν = 2, τ given δ is exponential with rate δ.
    (model.log_posterior(data, tau) - 0.5 * tau).backward()
    assert abs(tau.grad) < 1e-6
    assert max(parameter.grad.abs().max() for parameter in model.parameters()) < 1e-2


def test_an_unfinished_search_warns(pair, monkeypatch):
    monkeypatch.setattr(mode_search, "_ROUNDS", 1)
    with pytest.warns(tc.ConvergenceWarning, match="sd short"):
        assert not tc.find_mode(*pair, tau=1.0).converged


def test_every_data_set_of_a_batch_reaches_its_own_mode():
    # A pinned tail starts far from the mode, where a shared line search goes astray.
    datasets = [as_tensors(tc.simulation.simulate(seed=seed)) for seed in range(25)]
    models = [tc.PromotionTimeCure.from_data(data, tc.Spec.paper(25)) for data in datasets]
    with torch.no_grad():
        search = mode_search.search_mode(CureTarget.of(models, datasets), tau=10, tolerance=1e-6)
    assert search.converged.all()
    alone = tc.find_mode(models[7], datasets[7], tau=10).w
    assert_close(search.expansion.point[7, 0], alone, atol=1e-2, rtol=0)


@pytest.mark.parametrize("options", [{}, {"kernel": "univariate"}, {"method": "laplace"}])
def test_a_seed_reproduces_a_run_and_nothing_else_changes(pair, options):
    model, data = pair
    before = copy.deepcopy(model.state_dict()), torch.get_rng_state(), np.random.get_state()[1]
    first, again, other, free = (
        tc.sample(model, data, seed=seed, **BRIEF, **options) for seed in (1, 1, 2, None)
    )
    assert torch.equal(first.w, again.w)
    assert not torch.equal(first.w, other.w)
    assert not torch.equal(first.w, free.w)
    assert_close((model.state_dict(), torch.get_rng_state(), np.random.get_state()[1]), before)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_shapes_and_dtype(pair, dtype):
    model, data = pair
    posterior = tc.sample(model.to(dtype), data, seed=0, **BRIEF)
    shapes = {"incidence": (3,), "latency": (2,), "phi": (14,), "tau": (), "delta": ()}
    assert {name: x.shape[2:] for name, x in posterior.draws.items()} == shapes
    assert {(x.shape[:2], x.dtype) for x in posterior.draws.values()} == {((4, 10), dtype)}
    assert posterior.distribution(data.incidence, data.latency).cure_probability.shape == (40, 200)


@pytest.mark.parametrize("progress", [True, False])
def test_progress_bar(pair, capsys, progress):
    tc.sample(*pair, progress=progress, **BRIEF)
    assert ("20/20" in capsys.readouterr().err) == progress


def test_two_shards_give_the_posterior_of_one(torchrun, tmp_path, assert_same_posterior):
    torchrun(Path(__file__).with_name("shard_worker.py"), tmp_path)
    first, second = (torch.load(tmp_path / f"{rank}.pt", weights_only=False) for rank in (0, 1))
    assert torch.equal(first["w"], second["w"])
    frame = first["frame"]
    data = as_tensors(frame)
    assert_close(first["mode"], tc.find_mode(tc.PromotionTimeCure.from_data(data), data, tau=5).w)
    terms = ["w1", "w2"]
    fit = tc.fit(frame, time="time", event="event", incidence=terms, latency=terms, seed=1)
    sharded = tc.Fit(dataclasses.replace(state_of(fit), run=first["posterior"]._run))
    assert_same_posterior(sharded.summary(), fit.summary())


def test_shards_take_a_fits_groups_and_smooths(torchrun, tmp_path, assert_same_posterior):
    terms = {"incidence": "w1 + s(age, k=5) + (1 | site)", "latency": "ridge(prefix='e_')"}
    fit = tc.fit(ROWS, time="time", event="event", **terms, seed=0, progress=False)
    fit.save(tmp_path / "a.fit")
    torchrun("-m", "tests.posterior.term_shard_worker", tmp_path)
    first, second = (torch.load(tmp_path / f"{rank}.pt", weights_only=False) for rank in (0, 1))
    assert torch.equal(first.w, second.w)
    sharded = tc.Fit(dataclasses.replace(state_of(fit), run=first._run))
    assert_same_posterior(sharded.summary(), fit.summary())


def test_only_the_fitted_rows_extend_a_posterior(pair):
    model, data = pair
    posterior = tc.sample(model, data, **BRIEF)
    with pytest.raises(ValueError, match="rows that were fitted"):
        posterior.extend(data[:100], 5)
    with pytest.warns(tc.ConvergenceWarning):
        assert posterior.extend(data, 5).w.shape[:2] == (4, 15)


def test_bad_arguments_are_named(pair):
    model, data = pair
    with pytest.raises(ValueError, match="tau or delta"):
        tc.find_mode(model, data, tau=1, delta=1)
    with pytest.raises(TypeError, match="CureData"):
        tc.sample(model, data.time)
    with pytest.raises(ValueError, match="model is on cpu and the data are on meta"):
        tc.sample(model, data.to("meta"))
