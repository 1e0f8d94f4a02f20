import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad
from torch.testing import assert_close

from torchcure.inference.target import Smoothing
from torchcure.model.baselines.splines import Tabulated
from torchcure.model.spec import Spec

D = np.diff(np.eye(14), 3, axis=0)


def test_default_prior():
    penalty, level = (prior.root for prior in Tabulated.prior_for(Spec()))
    projector = np.eye(14) - np.linalg.pinv(D) @ D
    assert len(penalty) == 11
    assert_allclose(penalty.T @ penalty, D.T @ D)
    assert_allclose(level.T @ level, projector / (100 * 14), atol=1e-14)


def test_papers_prior():
    penalty, level = (prior.root for prior in Tabulated.prior_for(Spec.paper(tail="open")))
    assert (len(penalty), len(level)) == (14, 0)
    assert_allclose(penalty.T @ penalty, D.T @ D + 1e-6 * np.eye(14), atol=1e-12)


def test_the_roughness_is_that_of_all_the_coefficients(spec, make_head):
    head = make_head(spec)
    roughness = 2 * (head.penalty(2.0) - head.penalty(1.0))
    phi = head.baseline.constrain(head.phi) if spec.tail == "pinned" else head.phi[:14]
    expected = phi.diff(n=3).square().sum() + spec.ridge * phi.square().sum()
    assert_close(roughness, expected * (spec.baseline != "piecewise"))


def test_weight_density_integrates_delta_out():
    nu, a, b = 3.0, 1.5, 0.7
    smoothing = Smoothing(
        [Tabulated.prior_for(Spec(nu=nu, a=a, b=b)).smoothness], torch.zeros(1).double()
    )

    def joint(delta, tau):
        given_delta = stats.gamma.pdf(tau, nu / 2, scale=2 / (nu * delta))
        return given_delta * stats.gamma.pdf(delta, a, scale=1 / b)

    taus = np.array([0.1, 1.0, 20.0])
    expected = np.log([quad(joint, 0, np.inf, (tau,))[0] * tau ** (1 + 11 / 2) for tau in taus])
    log_tau = torch.tensor(np.log(taus), requires_grad=True)
    density = smoothing.log_density(log_tau)
    assert_allclose(density.detach().diff(), np.diff(expected), rtol=1e-7)
    slope = smoothing.log_density_slope(log_tau, log_tau.exp())
    assert_close(slope, *torch.autograd.grad(density.sum(), log_tau))


def test_default_penalty_integrates_tau_out(make_head):
    def by_quadrature(head):
        def joint(tau):
            return tau ** (11 / 2) * np.exp(-head.penalty(tau).item() - 0.1 * tau)

        return -np.log(quad(joint, 0, np.inf)[0])

    smooth, rough = make_head(), make_head()
    with torch.no_grad():
        rough.phi += 0.1 * torch.randn(14)
    change = (rough.penalty() - smooth.penalty()).item()
    assert change == pytest.approx(by_quadrature(rough) - by_quadrature(smooth))
