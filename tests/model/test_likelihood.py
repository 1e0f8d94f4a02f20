"""The sampler's hand-derived likelihood against the module's, differentiated by autograd."""

import copy
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from torchcure.likelihood import accelerator, sparse
from torchcure.likelihood.autograd import AutogradLikelihood
from torchcure.likelihood.coreset import merged
from torchcure.likelihood.target import CureTarget
from torchcure.model.data import CureData
from torchcure.model.spec import Spec
from torchcure.model.terms import Strata
from torchcure.nn.regression import PromotionTimeCure, model_for, tail_prior
from torchcure.terms.groups import Group

OUTCOMES = [
    (),
    ("entry",),
    ("weights",),
    ("background",),
    ("entry", "weights", "background"),
]


def summed(model, data, w):
    """The rows' log-likelihoods, and what a thin tail adds to the log-posterior of an open one."""
    baseline = model.head.baseline
    total = model.log_likelihood(baseline.tail.seen(data, baseline.horizon), w).sum(-1)
    if model.spec.tail != "thin":
        return total
    opened = copy.deepcopy(model)
    opened.head.spec = replace(model.spec, tail="open", tail_weight=None)
    tau = w.new_ones(len(model.layout.penalized)).squeeze()
    return total + model.log_posterior(data, tau, w) - opened.log_posterior(data, tau, w)


def assert_matches_autograd(spec, datasets, models=None):
    models = models or [PromotionTimeCure.from_data(data, spec) for data in datasets]
    start = torch.stack([model.vector().detach() for model in models]).unsqueeze(1)
    w = start + 0.3 * torch.randn(len(models), 3, start.shape[-1], dtype=start.dtype)
    leaf = w.clone().requires_grad_()
    parts = zip(models, datasets, leaf, strict=True)
    expected = torch.stack([summed(model, data, own) for model, data, own in parts])

    target = CureTarget.of(models, datasets)
    with torch.no_grad():
        assert_close(target.log_likelihood(w), expected)
        gradient = target.gradient(w)
    assert_close(gradient, torch.autograd.grad(expected.sum(), leaf)[0])
    assert torch.equal(w, leaf)
    tails = [tail_prior(*pair) for pair in zip(models, datasets, strict=True)]
    default = AutogradLikelihood(models, datasets, tails)
    assert_close(default.value(w), expected)
    assert_close(default.gradient(w), gradient)
    with torch.no_grad():
        rough = target.to(torch.float32).gradient(w.float())
    # A hundred or so of float32's roundings, on sums as large as the gradient's largest entry.
    assert rough.dtype == torch.float32
    assert_close(rough.double(), gradient, atol=2e-5 * gradient.abs().max(), rtol=0)


@pytest.mark.parametrize("extras", OUTCOMES, ids=str)
def test_each_kind_of_outcome(spec, make_data, extras):
    assert_matches_autograd(spec, [make_data(60, *extras)])


@pytest.mark.parametrize(
    "extras", [("upper",), ("upper", "entry", "weights", "background")], ids=str
)
def test_intervals(exact_spec, make_data, extras):
    assert_matches_autograd(exact_spec, [make_data(60, *extras)])


def test_rows_that_are_laid_out_by_chain(make_data, monkeypatch):
    monkeypatch.setitem(sparse._WIDEST, "cpu", 1_000)
    assert_matches_autograd(
        Spec(), [make_data(60, "entry", "weights", "upper", "background"), make_data(40)]
    )


def test_every_kind_of_term_over_several_blocks(termed, monkeypatch):
    monkeypatch.setitem(accelerator._BLOCK_ROWS, "cpu", 128)
    model, data = termed
    assert_matches_autograd(model.spec, [data], [model])


@pytest.mark.parametrize("extras", [(), ("upper", "entry", "weights", "background")], ids=str)
def test_strata(exact_spec, make_data, extras):
    data = make_data(90, *extras)
    data = replace(data, latency=torch.cat([data.latency, torch.arange(90)[:, None] % 2], 1))
    model = model_for(data, exact_spec, [Strata("strata(g)", "latency", 13)])
    assert_matches_autograd(exact_spec, [data], [model])


@pytest.mark.parametrize("baseline", ["spline", "steps"])
@pytest.mark.parametrize("extras", [(), ("upper", "entry", "weights", "background")], ids=str)
def test_a_forecast_with_and_without_terms(make_data, baseline, extras):
    spec, data = Spec(tail="forecast", baseline=baseline), make_data(90, *extras, q=0)
    assert_matches_autograd(spec, [data])
    codes = torch.arange(90)[:, None]
    data = replace(data, incidence=torch.cat([data.incidence, codes % 5], 1), latency=codes % 3)
    terms = [Group("1 | a", "incidence", 5), Strata("strata(g)", "latency", 2 * 13)]
    assert_matches_autograd(spec, [data], [model_for(data, spec, terms)])


@pytest.mark.parametrize("extras", [(), ("upper", "entry", "background")], ids=str)
def test_hazards_that_leap_onto_the_quadratures_floor(make_data, extras):
    data = make_data(60, *extras)
    model = PromotionTimeCure.from_data(data)
    with torch.no_grad():
        model.head.phi += torch.tensor([9.0, -8, 0, 0, -9, -9, 2, -9, 0, 0, 0, -6, -9, 8])
    assert (
        CureTarget.of([model], [data]).likelihood._tables(model.vector()[None, None])[1].floor.any()
    )
    assert_matches_autograd(Spec(), [data], [model])


def test_a_level_that_the_model_lacks_cannot_be_fitted(termed):
    model, data = termed
    data.incidence[:, 2] = -5
    with pytest.raises(ValueError, match=r"no effect for some levels of 1 \| a"):
        CureTarget.of([model], [data])


@pytest.mark.parametrize("extras", [(), ("entry", "upper", "weights", "background")], ids=str)
def test_equal_rows_are_merged_and_others_are_not(make_data, extras):
    data = make_data(50, *extras)[torch.randint(50, (5_000,))]
    data.incidence[0, 0] = data.incidence[0, 0].nextafter(torch.tensor(torch.inf))
    assert len(merged(data)) == 51
    assert_matches_autograd(Spec(), [data])


@pytest.mark.parametrize("widest", [0, 256])
def test_either_form_of_the_baselines_product(make_data, monkeypatch, widest):
    monkeypatch.setitem(sparse._WIDEST, "cpu", widest)
    assert_matches_autograd(Spec(), [make_data(20), make_data(60, "entry")])


def test_only_intervals(make_data):
    data = make_data()
    data = data[data.event]
    assert_matches_autograd(Spec(), [CureData(data.time, data.event, upper=data.time + 1)])


def test_rows_at_zero_at_the_horizon_and_past_it(spec):
    time = [0, 0, 0.2, 0.5, 0.9, 1.3, 1.7, 1.9, 2, 2, 2.1, 3, 3, 3]
    event = [1, 0, 1, 1, 1, 1, 1, 1, 1, 0, 1, 0, 0, 0]
    entry = [0, 0, 0, 0.5, 0, 1, 0, 0, 1, 2, 1, 0, 2, 2.5]
    data = CureData(time, event, torch.randn(14, 2), torch.randn(14, 1), entry=entry)
    assert_matches_autograd(replace(spec, horizon=2.0), [data])


@pytest.mark.parametrize("family", ["promotion", "mixture"])
def test_many_events_past_a_zero_tail(make_data, family):
    data = make_data(200)
    assert (data.event & (data.time > 0.5)).sum() > 20
    assert_matches_autograd(Spec(family=family, tail="zero", horizon=0.5), [data])


def test_data_sets_of_different_sizes_and_kinds(spec, make_data):
    datasets = [make_data(25), make_data(90, "entry", "weights"), make_data(40, "background")]
    # Steps are the data's own, so only data sets that share them are batched.
    assert_matches_autograd(spec, datasets[:1] * 2 if spec.baseline == "steps" else datasets)


def test_a_data_set_too_long_for_one_block_beside_a_short_one(make_data):
    assert_matches_autograd(Spec(), [make_data(20), make_data(10_000, "entry")])


@pytest.mark.parametrize(("p", "q"), [(0, 0), (0, 2), (2, 0)])
def test_either_part_may_be_empty(make_data, p, q):
    assert_matches_autograd(Spec(), [make_data(p=p, q=q), make_data(30, p=p, q=q)])


def test_rows_of_no_probability_are_refused():
    late = CureData([1, 5], [1, 1], entry=[0, 3])
    with pytest.raises(ValueError, match="enter after the horizon"):
        CureTarget.of([PromotionTimeCure.from_data(late, Spec(horizon=2, tail="zero"))], [late])
    intervals = CureData([1, 5], [1, 1], upper=[2, 5])
    with pytest.raises(ValueError, match="rectangle rule"):
        CureTarget.of([PromotionTimeCure.from_data(intervals, Spec.paper())], [intervals])
