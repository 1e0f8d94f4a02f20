"""What every kind of term must do. A new kind needs only a line in `CASES`."""

import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import torchcure as tc
from tests.frames.term_cases import ROWS
from torchcure.results.fit import state_of
from torchcure.terms.parts import KINDS

CASES = {
    "(1 | site)": "|",
    "(0 + w1 | site:ward)": "|",
    "s(age, k=5)": "s",
    "s(exp(age / 10), k=5)": "s",
    "s(age, k=5, by=ward)": "s",
    "ridge(w1, log(age), prefix='e_')": "ridge",
    "net(w1, site)": "net",
    "offset(w2 / 10)": "offset",
    "strata(ward)": "strata",
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """A fit with one term, its tensor-level term, and the term itself."""
    options = {"time": "time", "event": "event", "method": "laplace", "seed": 0}
    fit = tc.fit(ROWS, incidence="w1 + w2", latency=request.param, **options)
    ((term, extra),) = state_of(fit).schema.others.items()
    assert type(extra) is KINDS[CASES[request.param]]
    return fit, term, extra


def test_every_kind_has_a_case():
    assert set(CASES.values()) == set(KINDS)


def test_its_columns_have_its_width_and_need_only_its_variables_in_each_row(case):
    fit, term, extra = case
    matrix = extra.matrix(ROWS)
    assert matrix.shape == (len(ROWS), term.width)
    assert matrix.dtype == np.float64
    assert_allclose(extra.matrix(ROWS[list(extra.variables)][7:8]), matrix[7:8], atol=1e-9)
    assert set(extra.fixed_columns) <= set(state_of(fit).schema.fixed["latency"])


def test_the_likelihood_has_a_gradient_in_its_coefficients(case):
    fit, term, _ = case
    model, data = fit.model, state_of(fit).schema.read(ROWS)
    w = model.vector().detach().requires_grad_()
    span = model.layout.spans[term]
    assert span.stop - span.start == term.size

    def total(w):
        return model.log_likelihood(data, w).sum()

    (gradient,) = torch.autograd.grad(total(w), w)
    assert (gradient[span].abs() > 0).all()
    step = torch.zeros_like(w)
    step[span] = 1e-6 * gradient[span].sign()
    assert_allclose((total(w + step) - total(w - step)).item() / 2, gradient @ step, rtol=1e-4)


def test_its_effects_are_a_table_of_intervals_or_are_refused_with_a_reason(case):
    fit, term, extra = case
    if term.is_variant or not term.is_penalized:
        with pytest.raises(ValueError, match=r"hazard_ratio|summary"):
            fit.effects(term.name, "latency")
        return
    table = fit.effects(term.name, "latency")
    assert table.index.is_unique
    assert ((table["lower"] <= table["median"]) & (table["median"] <= table["upper"])).all()
    assert ("latency", f"sd({term.name})") in fit.summary().index
    if extra.index is not None:
        assert table.index.equals(extra.index)
        assert_allclose(table["median"], np.median(fit.draws[term.key].flatten(0, 1), 0))


def test_a_file_and_a_pickle_give_the_same_answers(case, tmp_path):
    fit, term, _ = case
    fit.save(tmp_path / "fit")
    for again in (tc.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_frame_equal(again.summary(), fit.summary())
        assert_frame_equal(again.survival(ROWS[:5], [1, 2]), fit.survival(ROWS[:5], [1, 2]))
        if term.is_penalized and not term.is_variant:
            assert_frame_equal(*(x.effects(term.name, "latency") for x in (again, fit)))
