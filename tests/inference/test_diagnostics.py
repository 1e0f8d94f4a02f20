import math

import arviz as az
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from torchcure.inference.diagnostics import geweke_z, hpd, mixing


def autoregression(shape, rho):
    """Stationary Gaussian AR(1) chains, shaped (chain, draw, parameter)."""
    x = np.random.default_rng(0).standard_normal(shape)
    for draw in range(1, shape[1]):
        x[:, draw] = rho * x[:, draw - 1] + np.sqrt(1 - rho**2) * x[:, draw]
    return torch.from_numpy(x)


RHO = np.array([-0.9, -0.4, 0, 0.3, 0.7, 0.98])
CHAINS = {
    "long": autoregression((4, 500, 6), RHO),
    "many": autoregression((64, 200, 6), RHO),
    "odd": autoregression((3, 102, 6), RHO)[:, 1:],
    "odd halves": autoregression((4, 54, 6), RHO),
    "short": autoregression((8, 12, 6), RHO),
    "shortest": autoregression((8, 4, 6), RHO),
    "rounded": autoregression((4, 200, 6), RHO).mul(4).round(),
    "repeated": autoregression((4, 50, 6), RHO).repeat_interleave(3, dim=1),
    "shifted": autoregression((4, 100, 6), RHO) + torch.arange(4).view(4, 1, 1),
    "scaled": autoregression((4, 100, 6), RHO) * torch.arange(1, 5).view(4, 1, 1),
}


def each_parameter(function, draws, **options):
    return np.array([function(x.numpy(), **options) for x in draws.unbind(2)])


@pytest.mark.parametrize("name", CHAINS)
def test_mixing_equals_arviz(name):
    draws = CHAINS[name]
    result = mixing(draws)
    assert_allclose(result.ess_bulk, each_parameter(az.ess, draws, method="bulk"), rtol=1e-9)
    tail = each_parameter(az.ess, draws, method="tail", prob=(0.05, 0.95))
    assert_allclose(result.ess_tail, tail, rtol=1e-9)
    assert_allclose(result.rhat, each_parameter(az.rhat, draws), rtol=1e-9)


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize("level", [0.5, 0.95])
def test_hpd_equals_arviz(name, level):
    draws = CHAINS[name]
    keyword = "hdi_prob" if az.__version__.startswith("0.") else "prob"
    expected = each_parameter(lambda x: az.hdi(x.ravel(), **{keyword: level}), draws)
    assert_allclose(torch.stack(hpd(draws, level), dim=1), expected)


def test_one_chain():
    draws = autoregression((1, 1000, 2), 0.3)
    draws[:, 500:, 1] += 2
    result = mixing(draws)
    assert_allclose(result.ess_bulk, each_parameter(az.ess, draws), rtol=1e-9)
    assert result.rhat[0] < 1.01 < 1.2 < result.rhat[1]
    assert geweke_z(draws)[0].abs() < 4 < geweke_z(draws)[1].abs()


@pytest.mark.parametrize("length", [1, 3])
def test_too_few_draws_give_nan(length):
    draws = autoregression((4, length, 2), 0)
    for values in (*mixing(draws), geweke_z(draws)):
        assert values.shape == (2,)
        assert values.isnan().all()


@pytest.mark.filterwarnings("error")
def test_degenerate_chains_do_not_look_converged():
    draws = autoregression((4, 100, 5), 0)
    draws[..., 0] = 0.1
    draws[0, 0, 1] = math.nan
    draws[0, 0, 2] = math.inf
    draws[..., 3] = torch.arange(4).view(4, 1)
    result = mixing(draws)
    assert torch.stack(result)[:, :3].isnan().all()
    assert result.rhat[3] > 100
    assert result.ess_bulk[3] < 8
    assert result.rhat[4] < 1.05
    assert geweke_z(draws)[0].isnan()


@pytest.mark.parametrize("shape", [(32, 50), (8, 200), (1, 2000)])
@pytest.mark.parametrize("rho", [-0.5, 0, 0.7])
def test_geweke_z_is_standard_normal_for_stationary_chains(shape, rho):
    replicates = 500
    z = geweke_z(autoregression((*shape, replicates), rho))
    assert z.mean().abs() < 4 / math.sqrt(replicates)
    assert (z.std() - 1).abs() < 4 / math.sqrt(2 * replicates)


def test_geweke_z_detects_an_unfinished_warm_up():
    draws = autoregression((32, 100, 3), 0.5) + torch.exp(-torch.arange(100) / 10).view(100, 1) * 2
    assert (geweke_z(draws) > 4).all()


def test_results_are_float64_and_leave_the_draws_alone():
    draws = autoregression((2, 20, 1), 0)
    for given in (draws.clone(), draws.float().requires_grad_()):
        results = (*mixing(given), *hpd(given, 0.9), geweke_z(given))
        assert {values.dtype for values in results} == {torch.float64}
        assert torch.equal(given, draws.to(given.dtype))


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="between 0 and 1"):
        hpd(CHAINS["short"], 95)
    with pytest.raises(ValueError, match="chain, draw, parameter"):
        mixing(torch.zeros(4, 100))
