import math

import pytest
import torch
from torch.autograd import gradcheck
from torch.distributions import Normal
from torch.testing import assert_close

from torchcure.model.data import CureData
from torchcure.model.spec import Spec
from torchcure.nn.head import CureHead
from torchcure.nn.regression import PromotionTimeCure, model_for
from torchcure.terms.groups import Group


def weights_for(model, *batch):
    """τ, with a last axis if there are several."""
    return 1 + torch.rand(*batch, len(model.layout.penalized)).double().squeeze(-1)


def near_start(model, *batch):
    start = model.vector().detach()
    return start + 0.2 * torch.randn(*batch, len(start), dtype=start.dtype)


@pytest.mark.parametrize("extras", [(), ("entry", "upper"), ("weights", "background")], ids=str)
def test_gradcheck(spec, make_data, extras):
    data = make_data(30, *extras)
    model = PromotionTimeCure.from_data(data, spec)
    w, tau = near_start(model).requires_grad_(), weights_for(model).requires_grad_()
    assert gradcheck(lambda w, tau: model.log_posterior(data, tau, w), (w, tau), fast_mode=True)


def test_a_batch_of_vectors_stands_in_for_the_parameters(spec, make_data):
    data = make_data(30, "entry", "weights")
    model = PromotionTimeCure.from_data(data, spec)
    w, tau = near_start(model, 2, 3), weights_for(model, 2, 3)

    def outputs(tau, w):
        distribution = model(data.incidence, data.latency, w)
        return model.coefficients(w) | {
            "posterior": model.log_posterior(data, tau, w),
            "rows": model.log_likelihood(data, w),
            "survival": distribution.survival([0.5, 20.0], survived=data.entry),
            "hazard": distribution.hazard(0.5, "susceptible"),
            "quantile": distribution.quantile([0.1, 0.5], "susceptible"),
            "time to cure": distribution.time_to_cure(),
        }

    batched = {name: values[1, 2] for name, values in outputs(tau, w).items()}
    free = len(model.head.phi)
    with torch.no_grad():
        own = (model.head.phi, model.incidence, model.latency)
        for parameter, values in zip(own, w[1, 2].split([free, 3, 1]), strict=True):
            parameter.copy_(values)
    assert_close(batched, outputs(tau[1, 2], None))


def test_the_papers_log_posterior(make_data):
    data = make_data()
    model = PromotionTimeCure.from_data(data, Spec.paper())
    w, tau = near_start(model, 3), torch.tensor([0.5, 2.0, 9.0]).double()
    phi = torch.cat([w[:, :13], torch.full((3, 1), 10.0)], 1)
    roughness = phi.diff(n=3).square().sum(1) + 1e-6 * phi.square().sum(1)
    log_prior = 7 * tau.log() - tau * roughness / 2 + Normal(0, 100).log_prob(w[:, 13:]).sum(1)
    expected = model.log_likelihood(data, w).sum(1) + log_prior
    assert_close(model.log_posterior(data, tau, w).diff(), expected.diff())


def test_an_open_tail_centres_the_intercepts_prior_on_nelson_aalen():
    model = PromotionTimeCure.from_data(CureData([1, 2, 3], [1, 1, 0]), Spec(tail="open"))
    assert model.prior_mean.item() == pytest.approx(math.log(1 / 3 + 1 / 2))
    assert model.prior_sd.item() == 1


@pytest.mark.parametrize("spec", [Spec(), Spec(family="mixture", tail="open")])
def test_coefficients_refer_to_the_columns_as_given(spec, make_data):
    data = make_data()
    model = PromotionTimeCure.from_data(data, spec)
    w = near_start(model)
    coefficients = model.coefficients(w)
    head = CureHead(model.head.horizon, spec, dtype=torch.float64)
    head.phi.data = coefficients["phi"]
    beta, gamma = coefficients["incidence"], coefficients["latency"]
    distribution = head(beta[0] + data.incidence @ beta[1:], data.latency @ gamma)
    assert_close(distribution.log_prob(data.time, data.event), model.log_likelihood(data, w))


def test_units_of_time_and_covariates_change_only_the_jacobian(make_data):
    data, scale = make_data(), 86_400 * 365.25
    other = CureData(scale * data.time, data.event, 1e6 + data.incidence, 1e-9 * data.latency)
    model, other_model = PromotionTimeCure.from_data(data), PromotionTimeCure.from_data(other)
    w = near_start(model)
    assert_close(other_model.vector(), model.vector())
    expected = model.log_likelihood(data, w) - data.event.double() * math.log(scale)
    assert_close(other_model.log_likelihood(other, w), expected)


def test_weights_repeat_rows(make_data):
    data, counts = make_data(), torch.randint(0, 4, (60,))
    weighted = CureData(data.time, data.event, data.incidence, data.latency, weights=counts)
    repeated = data[torch.repeat_interleave(counts)]
    model, peer = PromotionTimeCure.from_data(weighted), PromotionTimeCure.from_data(repeated)
    assert_close(model.log_posterior(weighted, 2.0), peer.log_posterior(repeated, 2.0))
    assert_close((model.centre, model.spread), (peer.centre, peer.spread))


@pytest.mark.parametrize(("p", "q"), [(0, 0), (0, 2), (2, 0)])
def test_either_part_may_be_empty(make_data, p, q):
    data = make_data(p=p, q=q)
    model = PromotionTimeCure.from_data(data)
    model.log_posterior(data, 1.0).backward()
    assert (len(model.incidence), len(model.latency)) == (1 + p, q)
    assert all(part.grad.isfinite().all() and part.grad.all() for part in model.parameters())


def test_wrong_shapes_are_refused(make_data):
    data = make_data()
    model = PromotionTimeCure.from_data(data)
    with pytest.raises(ValueError, match=r"\(n, 2\) and \(n, 1\)"):
        model(data.incidence)
    with pytest.raises(ValueError, match="w must have shape"):
        model.log_likelihood(data, torch.zeros(3))


def test_codes_never_pass_through_a_float_that_cannot_hold_them(make_data):
    data, codes = make_data(300), torch.arange(300.0)[:, None]
    rows = CureData(data.time, data.event, codes)
    model = model_for(rows, None, [Group("1 | site", "incidence", 300)])
    model.assign(torch.randn_like(model.vector()))
    expected = model(codes).log_theta
    assert_close(model(codes.half()).log_theta, expected)
    assert_close(model.bfloat16()(codes.long()).log_theta.double(), expected, atol=0.04, rtol=0)
    with pytest.raises(TypeError, match=r"300 levels.*past 256"):
        model(codes.bfloat16())
