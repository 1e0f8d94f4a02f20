"""Many rows, with a coreset of them for the mode and the gradients."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchcure as tc
from experiments import designs
from torchcure.inference import hamiltonian
from torchcure.inference.diagnostics import mixing
from torchcure.likelihood import target as targets
from torchcure.likelihood.coreset import SurrogateGradient, block_order, coreset_of
from torchcure.posterior import surrogate
from torchcure.posterior.convergence import MAX_DIVERGENT
from torchcure.results.fit import state_of

TOLERANCE = 1e-4


@pytest.fixture(scope="module")
def rows():
    """With a covariate that is 1 in only 30 rows, which an even share would miss."""
    coordinates = tc.simulation.simulate(6_000, seed=0).assign(rare=lambda x: x.index % 200 == 7)
    x = coordinates[["w1", "w2", "rare"]].astype(float)
    return tc.CureData(coordinates["time"], coordinates["event"], x, x[["w1"]])


@pytest.fixture(autouse=True)
def small_coresets(monkeypatch):
    monkeypatch.setattr(targets, "_CORESET_ROWS", 1_200)
    monkeypatch.setattr(targets, "_CORESET_ROWS_EACH", 1)


@pytest.fixture
def target(rows):
    return targets.CureTarget.of([tc.PromotionTimeCure.from_data(rows)], [rows])


def test_a_coreset_keeps_the_rows_on_which_much_rests(rows):
    coreset = coreset_of(rows, block_order(rows), 1_200)
    assert len(coreset) <= 1_200
    assert coreset.weights[coreset.incidence[:, 2] == 1].tolist() == [1] * 30
    assert coreset.time[coreset.event].aminmax() == rows.time[rows.event].aminmax()
    # Random sampling with weights of about 6 would err by √(6 n).
    assert abs(coreset.weights.sum() - len(rows)) < 3 * (6 * len(rows)) ** 0.5


@torch.no_grad()
def test_the_mode_and_its_curvature_are_those_of_all_rows(target):
    search, cheap = surrogate.mode_and_target(target, TOLERANCE)
    assert isinstance(cheap.likelihood, SurrogateGradient)
    exact = surrogate.search_mode(
        target, tau=float(search.coordinates.log_tau.exp()), tolerance=TOLERANCE
    )
    rows = exact.coordinates.whitening().rows
    assert ((search.expansion.point - exact.expansion.point) @ rows.inverse()).norm() < 0.05
    error = rows @ (search.expansion.curvature - exact.expansion.curvature) @ rows.mT
    assert torch.linalg.matrix_norm(error, 2) < 0.05
    assert isinstance(
        surrogate.with_surrogate(target, search.coordinates).likelihood, SurrogateGradient
    )


@torch.no_grad()
def test_a_coreset_of_other_rows_is_not_trusted(rows, target):
    model, others = tc.PromotionTimeCure.from_data(rows), rows[:300]
    others = replace(others, time=others.time.flip(0), weights=torch.full((300,), 60.0))
    misled = replace(target, coreset=targets.CureTarget.of([model], [others]).likelihood)
    search, kept = surrogate.mode_and_target(misled, TOLERANCE)
    assert search.converged.all()
    assert (
        kept.likelihood
        is surrogate.with_surrogate(misled, search.coordinates).likelihood
        is target.likelihood
    )


def test_the_draws_stay_exact_under_a_gradient_that_is_wrong(rows, monkeypatch):
    def draws(seed):
        model = tc.PromotionTimeCure.from_data(rows)
        posterior = tc.sample(model, rows, chains=16, warmup=40, draws=200, seed=seed)
        return torch.cat([posterior.draws[name] for name in ("incidence", "latency")], -1)

    def shifted(self, w):
        return self.rough.gradient(w - 0.007 * (torch.arange(w.shape[-1]) == w.shape[-1] - 1))

    # The forces pull the last coefficient a quarter of an sd away: over twice the tolerance.
    monkeypatch.setattr(SurrogateGradient, "gradient", shifted)
    misled = draws(0)
    monkeypatch.setattr(targets, "_LEAST_SAVING", 100)
    plain = draws(1)
    assert 0.2 < 0.007 / plain[..., -1].std() < 0.3
    sd, (bulk, tail) = (
        plain.std((0, 1)),
        (sum(1 / mixing(x)[k] for x in (misled, plain)) for k in (0, 1)),
    )
    assert ((misled.mean((0, 1)) - plain.mean((0, 1))).abs() < 4 * sd * bulk.sqrt()).all()
    assert ((misled.std((0, 1)) / sd - 1).abs() < 4 * (tail / 2).sqrt()).all()


def test_a_fit_with_a_coreset_is_extended_and_reproduced():
    frame = tc.simulation.simulate(6_000, seed=1)
    options = {"time": "time", "event": "event", "incidence": "w1", "chains": 16, "seed": 0}
    one, other = (tc.fit(frame, warmup=40, draws=80, **options) for _ in range(2))
    for fit in (one, other):
        fit.extend(20)
    assert one.draws["tau"].shape == (16, 100)
    assert_close(one.draws, other.draws, atol=0, rtol=0)


def test_equal_rows_get_the_chains_of_their_counted_frame():
    counted = tc.simulation.simulate(300, seed=0).assign(count=200)
    options = {"time": "time", "event": "event", "rounding": None, "draws": 40, "seed": 0}
    repeated = tc.fit(counted.loc[counted.index.repeat(200)], **options)
    assert len(repeated.draws["tau"]) == len(
        tc.fit(counted, weights="count", **options).draws["tau"]
    )


def test_the_short_chains_of_many_rows_are_not_opposed(monkeypatch):
    monkeypatch.setattr("torchcure.posterior.drawing.MANY_ROWS", 0)
    coordinates = tc.simulation.simulate(1_000, seed=0)
    options = {"time": "time", "event": "event", "incidence": "w1 + w2", "seed": 0}
    options["latency"] = "w1 + w2"
    draws = tc.fit(coordinates, chains=16, draws=100, **options).draws["incidence"]
    u = (draws - draws.mean((0, 1))) / draws.std((0, 1))
    # A whole turn gives about -0.3, and the Monte Carlo error is under 1 / √1,600.
    assert (u[:, 1:] * u[:, :-1]).mean() > -4 / 40


def test_chains_that_diverge_without_the_floor_take_it_up(monkeypatch):
    """Past the excess deaths the hazard is free to leap, which nothing near the mode shows."""
    frames = [designs.background(np.random.default_rng(seed)) for seed in range(6)]
    model = designs.DESIGNS["background, later horizon"][1] | {"progress": False, "draws": 60}

    def divergent():
        with warnings.catch_warnings(action="ignore"):
            fits = tc.fit_many(frames, incidence="w1 + w2", latency="w1 + w2", seed=0, **model)
        return np.mean([state_of(fit).run.trace.divergent.double().mean() for fit in fits])

    assert divergent() < MAX_DIVERGENT / 2
    monkeypatch.setattr(hamiltonian, "_MOST_LOST", 1.0)
    assert divergent() > MAX_DIVERGENT / 2
