import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.interpolate import BSpline
from torch.testing import assert_close

from torchcure.model.baselines import Clock, baseline_for, curve_of
from torchcure.model.spec import Spec

HORIZON = 8.0


def curve_at(spec, free, cuts=None, clock=None):
    free = torch.as_tensor(free, dtype=torch.float64)
    baseline = baseline_for(HORIZON, spec, free, cuts, clock)
    return curve_of(baseline, baseline.constrain(free))


def scipy_hazard(spec, phi):
    spline = BSpline(np.arange(-3, spec.knots + 3) / (spec.knots - 1), phi, 3)
    power = 0.5 if spec.spacing == "sqrt" else 1.0
    unit = HORIZON if spec.time_scale == "horizon" else 1.0
    return lambda t: np.exp(spline(np.minimum(t / HORIZON, 1) ** power)) / unit


@pytest.mark.parametrize("spacing", ["sqrt", "linear"])
@pytest.mark.parametrize("time_scale", ["horizon", "given"])
@pytest.mark.parametrize("knots", [3, 12, 30])
def test_hazard_and_integral_equal_scipy(spacing, time_scale, knots):
    spec = Spec(tail="open", spacing=spacing, time_scale=time_scale, knots=knots)
    phi = 0.5 * torch.randn(spec.basis_size).double().cumsum(0)
    curve, hazard = curve_at(spec, phi), scipy_hazard(spec, phi.numpy())
    times = np.array([0, 1e-6, 0.01, 0.5, 2.0, 3.3, 7.99, HORIZON, 9.0, 20.0])
    pieces = [quad(hazard, *ends, epsrel=1e-6)[0] for ends in itertools.pairwise(times)]
    assert_allclose(curve.log_hazard(torch.tensor(times)).exp(), hazard(times), rtol=1e-12)
    # A log-likelihood needs H0 to 1e-4, which near time 0 is not a relative bound.
    assert_allclose(
        curve.cumulative_hazard(torch.tensor(times)), np.cumsum([0, *pieces]), 1e-4, 1e-5
    )


def test_the_papers_rule_counts_the_bin_that_holds_a_time_whole():
    spec = Spec.paper()
    curve = curve_at(spec, torch.randn(13))
    assert curve.phi[-1] == 10
    width = HORIZON / 300
    totals = np.cumsum(width * scipy_hazard(spec, curve.phi.numpy())(width * np.arange(0.5, 300)))
    ends = width * torch.arange(1, 301).double()
    for times in (ends, ends - 0.9 * width, ends.float()):
        assert_allclose(curve.cumulative_hazard(times), totals, rtol=1e-12)
    assert curve.cumulative_hazard(torch.tensor(0.0)) == 0


def test_piecewise_hazard_is_constant_on_intervals_closed_on_the_right():
    spec = Spec.piecewise(3, tail="open", time_scale="given")
    curve = curve_at(spec, np.log([2.0, 0.5, 3.0]), cuts=[0, 0.125, 0.5, 1])
    times = torch.tensor([0, 0.5, 1, 1.5, 4, 6, 8, 10]).double()
    assert_allclose(curve.log_hazard(times).exp(), [2, 2, 2, 0.5, 0.5, 3, 3, 3])
    assert_allclose(curve.cumulative_hazard(times), [0, 1, 2, 2.25, 3.5, 9.5, 15.5, 21.5])


@pytest.mark.parametrize(("direction", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_monotone_hazard(direction, sign):
    spec = Spec(monotone=direction)
    log_hazard = curve_at(spec, 2 * torch.randn(50, 14)).log_hazard(
        torch.linspace(0, 8, 200).double()
    )
    assert (sign * log_hazard.diff() > -1e-12).all()

    already_monotone = 8 * sign * torch.arange(14).double()  # far from the softplus's bend
    assert_close(curve_at(spec, already_monotone).phi, already_monotone, atol=1e-4, rtol=0)


def test_a_batch_of_coefficients_leads_the_shape(spec, make_head):
    head = make_head(spec)
    free = head.phi.detach() + 0.1 * torch.randn(2, 3, len(head.phi))
    times = 10 * torch.rand(4, 5).double()
    batch, single = curve_at(spec, free), curve_at(spec, free[1, 2])
    assert batch.cumulative_hazard(times).shape == (2, 3, 4, 5)
    assert_close(batch.cumulative_hazard(times)[1, 2], single.cumulative_hazard(times))
    assert_close(batch.log_hazard(times)[1, 2], single.log_hazard(times))


def test_time_at_inverts_the_integral(exact_spec, make_head):
    curve = curve_at(exact_spec, make_head(exact_spec).phi.detach())
    times = torch.linspace(0, min(curve.baseline.end, 30), 41).double()
    assert_close(curve.time_at(curve.cumulative_hazard(times)), times, atol=1e-4, rtol=0)


def test_constants_regain_their_precision_in_double(spec):
    moved = baseline_for(HORIZON, spec, torch.zeros(1)).like(torch.zeros(1).double())
    exact = baseline_for(HORIZON, spec, torch.zeros(1).double())
    for name in ("knots", "edges", "shares", "node_basis", "node_log_weight"):
        assert_close(getattr(moved, name), getattr(exact, name), atol=0, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_integral_never_falls_however_wild_the_coefficients(spec, make_head, dtype):
    baseline = make_head(spec, dtype=dtype).baseline
    free = 12 * torch.randn(200, baseline.free_size, dtype=dtype)
    times = 12 * torch.linspace(0, 1, 1500, dtype=dtype) ** 2
    total = curve_of(baseline, baseline.constrain(free)).cumulative_hazard(times)
    assert (total.diff() >= -100 * torch.finfo(dtype).eps * total[:, 1:]).all()


def test_no_spike_escapes_the_integral():
    curve = curve_at(Spec(tail="open"), 30 * torch.randn(100, 14))
    times = HORIZON * torch.linspace(0.001, 1, 2000).double() ** 2
    times.requires_grad_()
    for phi, hazard in zip(curve.phi, curve.log_hazard(times).exp(), strict=True):
        total = curve_at(Spec(tail="open"), phi).cumulative_hazard(times[:-1]).sum()
        assert (torch.autograd.grad(total, times)[0] >= hazard / 3.001)[:-1].all()


@pytest.mark.parametrize("clock", [Clock(0.0, 0.3), Clock(3.0, 0.0), Clock(3.0, 1.0)], ids=str)
def test_on_a_moved_clock_the_integral_is_still_the_hazards(spec, make_head, clock):
    if spec.bins is None:
        curve = curve_at(spec, make_head(spec).phi.detach(), clock=clock)
        edges = torch.linspace(0, HORIZON, 40_001).double()
        gains = curve.log_hazard((edges[1:] + edges[:-1]) / 2).exp() * edges.diff()
        assert_close(curve.cumulative_hazard(edges[1:]), gains.cumsum(0), atol=1e-3, rtol=0)
        assert curve.cumulative_hazard(torch.tensor(clock.start)).sum() == 0
