import pickle

import pytest
import torch
from torch.testing import assert_close

import torchcure as tc

SPECS = {
    "default": tc.Spec(),
    "pinned": tc.Spec(tail="pinned"),
    "mixture": tc.Spec(family="mixture", tail="zero"),
    "increasing": tc.Spec(monotone="increasing"),
    "decreasing": tc.Spec(monotone="decreasing"),
}
ROWS = tc.simulation.simulate(200, seed=1)
pytestmark = pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")


@pytest.fixture(scope="module", params=SPECS)
def fit(request, quick_fit):
    return quick_fit(ROWS, spec=SPECS[request.param])


def test_the_module_holds_the_means_of_the_draws(fit):
    for name, values in fit.to_module().coefficients().items():
        assert_close(values, fit.draws[name].mean((0, 1)))


def test_the_module_is_frozen_independent_and_picklable(fit):
    module, mode, matrices = fit.to_module(), fit.model.vector().clone(), fit.design_matrices(ROWS)
    assert not module.training
    assert not any(parameter.requires_grad for parameter in module.parameters())
    expected = module(*matrices).survival([1, 5])
    assert torch.equal(pickle.loads(pickle.dumps(module))(*matrices).survival([1, 5]), expected)
    module.float().assign(torch.zeros_like(mode))
    assert torch.equal(fit.model.vector(), mode)
    assert torch.equal(fit.to_module()(*matrices).survival([1, 5]), expected)
    assert module(*fit.design_matrices(ROWS[:0])).survival([1, 5]).shape == (0, 2)
