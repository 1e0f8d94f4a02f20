"""Predictions for predictors of any size: finite, or rightly infinite, and never NaN."""

import math

import pytest
import torch
from torch.testing import assert_close

from torchcure.model.spec import Spec
from torchcure.nn.head import CureHead

TIMES = [0.0, 1e-30, 0.3, 8.0, 8.001, 1e30, math.inf]
each_family = pytest.mark.parametrize("family", ["promotion", "mixture"])
each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def predictors(dtype):
    largest = torch.finfo(dtype).max
    sizes = torch.tensor([0, 1, 50, 100, 720, 1e5, 1e30, largest], dtype=dtype)
    corners = torch.cartesian_prod(*[torch.cat([sizes, -sizes])] * 2).T
    scattered = (12 * torch.rand(2, 300, dtype=dtype)).exp() * torch.randn(2, 300).sign()
    return torch.cat([corners, scattered], 1)


def is_probability(values):
    return ((values >= 0) & (values <= 1)).all()


@each_family
@each_dtype
@pytest.mark.parametrize("tail", ["thin", "zero", "open", "pinned"])
def test_no_method_gives_nan(make_head, family, tail, dtype):
    law = make_head(Spec(family=family, tail=tail), dtype=dtype)(*predictors(dtype))
    assert is_probability(law.cure_probability)
    assert (law.time_to_cure() >= 0).all()
    assert (law.sample(torch.Generator().manual_seed(0)) >= 0).all()
    for among in ("population", "susceptible"):
        for survived in (None, *TIMES):
            survival = law.survival(TIMES, among, survived=survived)
            assert is_probability(survival)
            assert (survival[:, 0] == 1).all()
            assert (survival.diff() <= 1e-5).all()
        assert (law.hazard(TIMES, among) >= 0).all()
        quantiles = law.quantile([0.0, 1e-9, 0.5, 0.999, 1.0], among)
        assert (quantiles[:, 0] == 0).all()
        assert (quantiles[:, 1:] >= quantiles[:, :-1]).all()
    assert_close(law.survival(math.inf), law.cure_probability)
    assert (law.survival(math.inf, "susceptible") == 0).all()

    ones = torch.ones_like(law.log_theta)
    for time in TIMES:
        assert is_probability(law.cure_given(time))
    for time in (time * ones for time in TIMES[:-1]):
        extras = {"entry": time / 2, "upper": 2 * time + 1, "background": ones / 10}
        for given in ({}, *({name: values} for name, values in extras.items()), extras):
            assert not law.log_prob(time, ones, **given).isnan().any()
            assert (law.log_prob(time, 0 * ones, **given) <= 0).all()


@each_family
@each_dtype
@pytest.mark.parametrize("size", [50.0, 100.0, 720.0, 1e4])
def test_the_limits_are_right(family, dtype, size):
    """With H0(t) = t, each of these rows has an exponential event time with a rate of 1."""
    head, times = CureHead(1.0, Spec(family=family, tail="open"), dtype=dtype), [0.5, 3.0]
    eta, ones = torch.tensor([size], dtype=dtype), torch.ones(1)
    never_cured = head(eta, -eta if family == "promotion" else 0 * eta)
    expected = torch.tensor([times], dtype=dtype)
    close = {"atol": 0, "rtol": 2e-3}  # In float32, 1e4 has three decimals.
    for law, among in ((never_cured, "population"), (head(-eta), "susceptible")):
        assert_close(-law.survival(times, among).log(), expected, **close)
        assert_close(-law.survival(3.5, among, survived=0.5).log(), expected[:, 1], **close)
        assert_close(law.hazard(times, among), torch.ones_like(expected), **close)
        assert_close(law.quantile(1 - (-expected).exp(), among), expected, **close)
    assert_close(-never_cured.log_prob(3 * ones, ones), expected[:, 1], **close)
