"""A fit is finite, or is refused with a likely cause."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchcure as tc
from torchcure.likelihood.density import CureTarget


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


@torch.no_grad()
def test_the_barrier_is_flat_on_sound_hazards_and_shuts_out_a_leap():
    data = registry(300)
    model = tc.PromotionTimeCure.from_data(data, tc.Spec(tail="zero", horizon=10.0))
    target, w = CureTarget.of([model], [data]), model.vector().repeat(1, 3, 1)
    w[0, :, :14] = 2.5
    w[0, :, 13] += w.new_tensor([5.0, 30.0, 60.0])
    gap = (target.log_likelihood(w) - model.log_likelihood(data, w).sum(-1))[0]
    assert gap[0] == pytest.approx(0, abs=1e-8)
    assert -9 < gap[1] < -0.1
    assert gap[2] == -torch.inf
    shifts, inside = 1e-6 * torch.eye(16).double(), w[:, 1:2]
    slope = (target.log_likelihood(inside + shifts) - target.log_likelihood(inside - shifts)) / 2e-6
    assert_close(target.gradient(inside)[0], slope, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("method", ["laplace", "mcmc"])
def test_a_posterior_that_overflows_is_refused(method):
    data = tc.CureData([1, 2, 3, 4], [1, 1, 1, 0], [1e200, 0, -1e200, 1])
    model = tc.PromotionTimeCure.from_data(data, tc.Spec(standardize=False))
    with pytest.raises(ValueError, match=r"could not be computed.*covariates are extreme"):
        tc.sample(model, data, method=method)
