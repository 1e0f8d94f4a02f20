"""Competing events on tensors, and distributions as batches."""

import math

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.func import functional_call
from torch.testing import assert_close

from torchcure.model.spec import Spec
from torchcure.nn.causes import CausesDistribution

ETA, RISK = torch.tensor([[-1.0, 0.5, 3.0], [0.3, -1.0, 2.0]], dtype=torch.float64)
TIMES = torch.tensor([5.0, 0.0, 0.3, 30.0], dtype=torch.float64)
FINE = 30 * torch.linspace(0, 1, 30_001, dtype=torch.float64) ** 2


@pytest.fixture
def causes(make_head):
    first, second = make_head(), make_head(Spec.piecewise(3, family="mixture"), horizon=3.0)
    return CausesDistribution({"a": first(ETA, RISK), "b": second(-ETA / 2, RISK.flip(0))})


def integral(values):
    """By the trapezoid rule on `FINE`, to each of `TIMES`."""
    totals = torch.nn.functional.pad(torch.cumulative_trapezoid(values.detach(), FINE), (1, 0))
    return torch.from_numpy(np.array([np.interp(TIMES, FINE, row) for row in totals]))


def test_restricted_mean_and_cumulative_hazard(spec, make_head):
    law = make_head(spec)(ETA, RISK)
    for among in ("population", "susceptible"):
        # The trapezoids straddle a step of survival, and the paper's rule has 300 of them.
        areas, slack = law.restricted_mean(TIMES, among), 1e-2 if spec.bins else 6e-4
        assert_close(areas, integral(law.survival(FINE, among)), atol=slack, rtol=0)
        assert_close(law.restricted_mean(TIMES[:3, None], among)[:, 0], areas.diagonal())
    assert_close(law.cumulative_hazard(TIMES, survived=1), -law.survival(TIMES, survived=1).log())
    assert make_head(spec)(ETA + 20).cumulative_hazard(5.0).isfinite().all()
    with pytest.raises(ValueError, match="must be finite"):
        law.restricted_mean(math.inf)


def test_a_distribution_is_a_batch_of_rows_under_every_draw(termed):
    model, data = termed
    w = model.vector() + 0.1 * torch.randn(2, len(model.vector()), dtype=torch.float64)
    law = model(data.incidence[:5], data.latency[:5], w)
    curves = law.survival(TIMES)
    assert len(law) == len(list(law)) == 5
    for rows in (slice(1, 4), [4, 0], torch.arange(5) > 2, np.array([3]), -1):
        assert_close(law[rows].survival(TIMES), curves[:, rows])
    assert_close(torch.cat([law[:2], law[2:]]).restricted_mean(4.0), law.restricted_mean(4.0))
    assert curves.requires_grad and not law.detach().survival(TIMES).requires_grad
    with pytest.raises(IndexError, match="one flat index"):
        law[0, 1]


def test_incidence_is_the_integral_of_each_hazard_times_survival(causes):
    found, left = causes.cumulative_incidence(TIMES), causes.survival(FINE)
    expected = torch.stack([integral(law.hazard(FINE) * left) for law in causes.laws.values()], 1)
    assert_close(found, expected, atol=3e-4, rtol=0)
    later = causes.cumulative_incidence(5.0, survived=0.3)
    gained = (found[..., 0] - found[..., 2]) / causes.survival(0.3)[:, None]
    assert_close(later, gained, atol=3e-4, rtol=0)
    assert_close(causes.cumulative_incidence(TIMES[:3, None])[1], found[1, :, 1:2])
    assert_close(causes[1:].detach().cumulative_incidence(TIMES), found[1:])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_causes_and_survivors_add_up_at_the_extremes(make_head, dtype):
    eta = torch.tensor([-30.0, 0.0, 30.0], dtype=dtype, requires_grad=True)
    heads = [make_head(Spec(tail=tail), dtype=dtype) for tail in ("zero", "forecast", "open")]
    causes = CausesDistribution(dict(enumerate(head(eta) for head in heads)))
    times = torch.tensor([0.0, 1e-3, 8.0, 8.1, 200.0, math.inf], dtype=dtype)
    found = causes.cumulative_incidence(times)
    assert_close(found.sum(1) + causes.survival(times), torch.ones(3, 6, dtype=dtype))
    assert (found.diff() > -1e-6).all()
    assert torch.autograd.grad(found[:, 0].sum(), eta)[0].isfinite().all()


def test_log_prob_is_the_density_of_the_cause_that_came(causes):
    time, cause = torch.tensor([[1.0, 2.0, 0.5], [0, 1, 2]], dtype=torch.float64)
    a, b = (law.log_hazard(time).diagonal() for law in causes.laws.values())
    left = causes.survival(time[:, None], survived=time / 2)[:, 0].log()
    expected = left + a * (cause == 1) + b * (cause == 2)
    assert_close(causes.log_prob(time, cause.long(), entry=time / 2), expected)
    for bad in (cause + 1, cause - 1, cause / 2):
        with pytest.raises(ValueError, match="from 1 to 2"):
            causes.log_prob(time, bad)
    with pytest.raises(ValueError, match="same draws and rows"):
        CausesDistribution({"a": causes.laws["a"], "b": causes.laws["b"][:1]})


def test_integrals_have_the_right_gradients(make_head):
    head = make_head()

    def integrals(eta, phi):
        law = functional_call(head, {"phi": phi}, (eta,))
        causes = CausesDistribution({"a": law, "b": head(-eta)})
        return law.restricted_mean(2.0), causes.cumulative_incidence(2.0)

    point = ETA[:2].clone().requires_grad_(), head.phi.detach().clone().requires_grad_()
    assert gradcheck(integrals, point, fast_mode=True)
