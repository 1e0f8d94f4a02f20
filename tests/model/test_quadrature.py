import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval
from numpy.testing import assert_allclose

from torchcure.model.baselines.quadrature import Clock, gauss_rule, midpoint_rule


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("intervals", [1, 11, 40])
@pytest.mark.parametrize("degree", [0, 3])
def test_gauss_rule_is_exact_for_a_cubic_up_to_any_point(power, intervals, degree):
    rule = gauss_rule(intervals, Clock(slope=2 - power))
    exponent = degree / power
    increments = np.einsum("pji,pi->pj", rule.blend, rule.weights * rule.nodes**exponent)
    for position in (0.0, 0.37, 1.0):
        s = (rule.edges[:-1] + position * np.diff(rule.edges)) ** power
        shares = polyval(position, rule.shares.transpose(2, 0, 1))
        total = increments.sum(1).cumsum() + (increments * (shares - 1)).sum(1)
        assert_allclose(total, s ** (exponent + 1) / (exponent + 1), atol=1e-13)


@pytest.mark.parametrize("intervals", [1, 4, 11, 40])
def test_every_knot_ends_a_panel(intervals):
    edges = gauss_rule(intervals, Clock()).edges
    assert_allclose(edges[:: (len(edges) - 1) // intervals], np.linspace(0, 1, intervals + 1))


@pytest.mark.parametrize(("whole", "share"), [(True, 1.0), (False, 0.25)])
def test_midpoint_rule(whole, share):
    rule = midpoint_rule(np.array([0.0, 0.2, 1.0]), whole=whole)
    assert_allclose(rule.nodes, [[0.1], [0.6]])
    assert_allclose(rule.weights, [[0.2], [0.8]])
    assert_allclose(polyval(0.25, rule.shares.transpose(2, 0, 1)), share)
