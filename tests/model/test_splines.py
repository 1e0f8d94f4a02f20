import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from torchcure.model.splines import cubic_basis, dense_basis, difference_matrix


@pytest.mark.parametrize("knots", [2, 5, 12, 50])
def test_basis_and_its_slope_equal_scipy_at_the_ends_the_knots_and_between(knots):
    x = np.concatenate([np.linspace(0, 1, knots), np.linspace(0, 1, 98), [1e-12, 1 - 1e-12]])
    peer = BSpline(np.arange(-3, knots + 3) / (knots - 1), np.eye(knots + 2), 3)
    points = torch.tensor(x, requires_grad=True)
    basis = dense_basis(*cubic_basis(points, knots), knots + 2)
    assert_allclose(basis.detach(), peer(x), atol=1e-13)

    phi = torch.randn(knots + 2).double()
    (slope,) = torch.autograd.grad((basis @ phi).sum(), points)
    assert_allclose(slope, peer(x, nu=1) @ phi.numpy(), atol=1e-10)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_differences_leave_exactly_the_lower_polynomials_free(order):
    powers = np.vander(np.arange(14.0), order + 1, increasing=True)
    differences = difference_matrix(14, order) @ powers
    assert differences.shape == (14 - order, order + 1)
    assert (differences[:, :-1] == 0).all()
    assert (differences[:, -1] == np.prod(np.arange(1, order + 1))).all()
