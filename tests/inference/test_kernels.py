"""The kernels on a target whose posterior is known by quadrature."""

from dataclasses import dataclass

import pytest
import torch
from torch.testing import assert_close

from torchcure.inference import fallback
from torchcure.inference.chains import State, free_stuck, metropolis, overdispersed_starts
from torchcure.inference.coordinates import Coordinates
from torchcure.inference.diagnostics import mixing
from torchcure.inference.dynamics import Scheme
from torchcure.inference.hamiltonian import BlockKernel, _position
from torchcure.inference.laplace import TauMarginal, laplace_trace
from torchcure.inference.mode import search_mode
from torchcure.inference.sampler import KERNELS, draw
from torchcure.inference.target import Smoothing
from torchcure.model.priors import Penalty

DOUBLE = {"dtype": torch.float64}
SIZE = 6
ROOT = torch.eye(5, **DOUBLE).diff(n=2, dim=0)
OBSERVED = torch.tensor([0.0, 1.5, -1.0, 2.0, 0.5, 1.0], **DOUBLE)
NOISE = torch.linalg.inv(
    0.4 * 0.6 ** (torch.arange(6.0) - torch.arange(6.0)[:, None]).abs()
).double()


@dataclass
class NormalTarget:
    """A normal likelihood: the posterior given τ is normal too."""

    penalties = (
        Penalty(slice(0, 5), torch.full((5,), 0.3, **DOUBLE), ROOT, 0.05, (4.0, 2.0, 2.0)),
    )
    prior_mean = torch.full((1, SIZE), -0.5, **DOUBLE)
    prior_precision = 0.2 * torch.eye(SIZE, **DOUBLE)
    start = torch.zeros(1, SIZE, **DOUBLE)
    unit = torch.ones(1, SIZE, **DOUBLE)

    def log_likelihood(self, w):
        return torch.linalg.vecdot(self.gradient(w), w - OBSERVED) / 2

    def gradient(self, w):
        return ((OBSERVED - w) @ NOISE).to(w.dtype)

    def to(self, dtype):
        return self


def exact_moments():
    """The means and variances of w and log τ."""
    log_tau = torch.linspace(-10, 10, 2001, **DOUBLE)
    tau = log_tau.exp()
    root = torch.nn.functional.pad(ROOT, (0, 1))
    penalty, centre = root.T @ root, torch.full((SIZE,), 0.3, **DOUBLE)
    precision = NOISE + 0.2 * torch.eye(SIZE) + tau[:, None, None] * penalty
    pull = NOISE @ OBSERVED - 0.1 + tau[:, None] * (penalty @ centre)
    mean = torch.linalg.solve(precision, pull)
    log_weight = ((mean * pull).sum(1) - precision.logdet() + 3 * log_tau) / 2
    log_weight -= tau * (centre @ penalty @ centre + 0.05) / 2
    log_weight += 2 * log_tau - 4 * (2 * tau + 2).log()  # log τ's prior, with δ integrated out
    weight = log_weight.softmax(0)
    means = torch.cat([mean, log_tau[:, None]], 1)
    within = torch.nn.functional.pad(precision.inverse().diagonal(dim1=1, dim2=2), (0, 1))
    return weight @ means, weight @ (within + (means - weight @ means) ** 2)


def assert_exact(trace):
    draws = torch.cat([trace.w[0], trace.log_tau[0]], -1)
    mean, variance = exact_moments()
    for values, expected in ((draws, mean), ((draws - mean) ** 2, variance)):
        error = values.std((0, 1)) / mixing(values).ess_bulk.sqrt()
        assert ((values.mean((0, 1)) - expected).abs() < 4.5 * error).all()


def prepared(kernel_type, chains):
    target, generator = NormalTarget(), torch.Generator().manual_seed(0)
    coordinates = search_mode(target, tolerance=1e-8).coordinates
    kernel = kernel_type(target, coordinates)
    state = kernel.start(*overdispersed_starts(target, coordinates, chains, generator))
    return kernel, *kernel.warm_up(state, 100, generator, lambda: None), generator


@pytest.mark.parametrize("name", KERNELS)
def test_means_and_variances_are_exact(name):
    kernel, state, tuning, generator = prepared(KERNELS[name], 200)
    frozen = {key: values.clone() for key, values in tuning.tensors().items()}
    assert_exact(draw(kernel, state, tuning, 300, generator, lambda: None))
    assert_close(tuning.tensors(), frozen, atol=0, rtol=0)


def test_the_check_fails_without_the_jacobian():
    class Broken(BlockKernel):
        def _energy(self, at, *others):
            return super()._energy(at, *others) - at.q.log().sum(-1, keepdim=True) / 2

    kernel, state, tuning, generator = prepared(Broken, 200)
    with pytest.raises(AssertionError):
        assert_exact(draw(kernel, state, tuning, 300, generator, lambda: None))


def test_laplace_is_exact_for_a_normal_likelihood():
    target = NormalTarget()
    coordinates = search_mode(target, tolerance=1e-8).coordinates
    assert_exact(laplace_trace(target, coordinates, 4, 5_000, torch.Generator().manual_seed(0)))


class Nested(NormalTarget):
    """Six unit normal observations, each with a level of its own, in pairs that share a mean."""

    penalties = tuple(
        Penalty(span, torch.zeros(span.stop - span.start, **DOUBLE))
        for span in (slice(0, 1), slice(4, 10))
    )
    prior_mean, prior_precision = torch.zeros(1, 4, **DOUBLE), 0.2 * torch.eye(4, **DOUBLE)
    start, unit = torch.zeros(1, 10, **DOUBLE), torch.ones(1, 10, **DOUBLE)
    pairs = torch.eye(4, **DOUBLE)[[1, 1, 2, 2, 3, 3]]
    design = torch.cat([pairs, torch.eye(6, **DOUBLE)], 1)

    def log_likelihood(self, w):
        return -(OBSERVED - w @ self.design.T).square().sum(-1) / 2

    def gradient(self, w):
        return (OBSERVED - w @ self.design.T) @ self.design


def test_a_large_groups_marginal_allows_for_what_the_core_takes_up():
    target = Nested()
    coordinates = search_mode(target, tolerance=1e-8).coordinates
    smoothing = Smoothing(target.penalties, coordinates.b)
    grid = coordinates.log_tau + torch.tensor([[-1e-4], [1e-4]], **DOUBLE)
    found = TauMarginal._on(grid, coordinates, smoothing).probability[0, :, 1].log()

    log_tau = grid[0, :, 1]
    own = (1 + (-log_tau).exp())[:, None, None] * torch.eye(6, **DOUBLE)
    law = torch.distributions.MultivariateNormal(OBSERVED, own + target.pairs @ target.pairs.T * 5)
    prior = 1.5 * log_tau - 2 * (3 * log_tau.exp()).log1p()  # of log τ, for a half-t σ
    exact = law.log_prob(torch.zeros_like(OBSERVED)) + prior
    assert_close(found.diff() / 2e-4, exact.diff() / 2e-4, atol=1e-6, rtol=0)


def test_the_force_is_the_slope_of_the_energy():
    kernel, state, tuning, _ = prepared(BlockKernel, 4)
    v, here = kernel._locate(state, tuning)

    def energy(v):
        at = _position(kernel.coordinates, v, tuning.metric)
        return kernel._energy(at, kernel.log_density(at.w), torch.zeros_like(v))

    shifts = 1e-6 * torch.eye(SIZE + 1, **DOUBLE)
    slope = torch.cat([(energy(v - h) - energy(v + h)) / 2e-6 for h in shifts], -1)
    at_end = kernel._force_at_end(here, state.gradient, tuning.metric)
    assert_close(at_end, slope, atol=1e-6, rtol=1e-6)
    on_way = kernel._force_on_way(v, tuning.metric.to(torch.float32))
    assert_close(on_way, slope, atol=1e-4, rtol=1e-4)  # A thousand of float32's roundings.


@pytest.mark.parametrize("steps", [1, 2, 3, 4, 9])
def test_a_path_can_be_retraced_and_is_of_second_order(steps):
    scheme = Scheme.of(steps)
    start = torch.randn(2, 50, generator=torch.Generator().manual_seed(0), **DOUBLE)

    def follow(v, momentum, angle):
        v, momentum, angle = v.clone(), momentum.clone(), torch.tensor(angle, **DOUBLE)
        scheme.travel_(v, momentum, -v.sinh(), angle, lambda at: -at.sinh())
        scheme.arrive_(v, momentum, -v.sinh(), angle)
        return v, -momentum

    def error(angle):
        before, after = (v.cosh() + p**2 / 2 for v, p in (start, follow(*start, angle)))
        return (after - before).norm()

    assert_close(torch.stack(follow(*follow(*start, 0.3), 0.3)), start)
    # A fixed number of such steps errs by the cube of their size.
    assert error(0.002) / error(0.001) == pytest.approx(8, rel=0.05)


def test_only_stuck_chains_are_restarted_and_within_their_data_set():
    places = torch.arange(6.0).view(2, 3, 1)
    rates = torch.tensor([[0.0, 0.5, 0.9], [0.8, 0.01, 0.1]]).unsqueeze(-1)
    freed = free_stuck(State(*[places] * 5), rates)
    assert all(part.flatten().tolist() == [2, 1, 2, 3, 3, 5] for part in freed)


def test_warm_up_frees_a_chain_that_cannot_move():
    kernel, state, _, generator = prepared(BlockKernel, 8)
    state = State._make(part.clone() for part in state)
    state.gradient[0, 0] = torch.nan
    state, tuning = kernel.warm_up(state, 40, generator, lambda: None)
    trace = draw(kernel, state, tuning, 20, generator, lambda: None)
    assert trace.acceptance[0, 0].mean() > 0.5


def test_univariate_scales_adapt_to_their_acceptance_rate():
    kernel, state, tuning, generator = prepared(KERNELS["univariate"], 500)
    _, info = kernel.step(state, tuning, generator)
    # A probability's sd is at most 1/2.
    assert (info.acceptance.mean(1) - 0.44).abs().max() < 4.5 * 0.5 / 500**0.5


def test_starts_are_overdispersed():
    target = NormalTarget()
    coordinates = search_mode(target, tolerance=1e-8).coordinates
    w, *_ = overdispersed_starts(target, coordinates, 2_000, torch.Generator().manual_seed(0))
    assert (w[0].var(0) > 1.5 * exact_moments()[1][:SIZE]).all()


def test_metropolis_rejects_what_is_not_a_number():
    ratios = torch.tensor([torch.nan, -torch.inf, torch.inf, 0.0, 3.0])
    accepted, _ = metropolis(ratios, torch.Generator().manual_seed(0))
    assert accepted.tolist() == [False, False, False, True, True]


@pytest.mark.parametrize("sign", [-1, 0, torch.nan])
def test_a_bad_hessian_still_gives_an_invertible_frame(sign):
    target = NormalTarget()
    expansion = search_mode(target, tolerance=1e-8).expansion
    expansion = expansion._replace(curvature=sign * expansion.curvature)
    tau = torch.ones(1, 1, 1, **DOUBLE)
    coordinates, is_definite = Coordinates.of(expansion, target.penalties, tau)
    assert not is_definite
    assert (coordinates.precision(coordinates.log_tau) > 0).all()
    assert all(values.isfinite().all() for values in coordinates)
    assert_close(
        coordinates.basis[0] @ coordinates.inverse[0], torch.eye(SIZE, **DOUBLE), atol=1e-6, rtol=0
    )


@dataclass
class Banana:
    """w1 is N(0, 2²), and w2 is N(w1² / 2, 0.2²) given it: a valley that bends."""

    penalties = (Penalty(slice(0, 1), torch.zeros(1, **DOUBLE), hyperprior=(20.0, 20.0, 20.0)),)
    prior_mean, prior_precision = torch.zeros(1, 3, **DOUBLE), torch.zeros(3, 3, **DOUBLE)
    start, unit = torch.zeros(1, 3, **DOUBLE), torch.ones(1, 3, **DOUBLE)

    def log_likelihood(self, w):
        a, b, c = w.unbind(-1)
        return -(a**2 + (b / 2) ** 2 + ((c - b**2 / 2) / 0.2) ** 2) / 2

    def gradient(self, w):
        a, b, c = w.unbind(-1)
        pull = (c - b**2 / 2) / 0.04
        return torch.stack([-a, b * pull - b / 4, -pull], -1)

    def to(self, dtype):
        return self


def test_moves_along_a_valley_are_exact_and_cross_it(monkeypatch):
    monkeypatch.setattr(fallback, "_ODD_SHARE", -1)
    target, generator = Banana(), torch.Generator().manual_seed(0)
    moves = fallback.Valleys(target, search_mode(target, tolerance=1e-8).coordinates)
    a, b, noise = torch.randn(3, 1, 20_000, generator=generator, **DOUBLE)
    w = torch.stack([a, 2 * b, 2 * b**2 + 0.2 * noise], -1)
    zeros = torch.zeros_like(w[..., :1])
    state = State(w, zeros, zeros, target.log_likelihood(w)[..., None], w)
    for _ in range(10):
        state = moves.sweep(state, generator)
    _, moved, c = state.w[0].T
    # Independent exact draws must stay so.
    for normals in (moved / 2, (c - moved**2 / 2) / 0.2):
        assert abs(normals.mean()) < 4.5 / 20_000**0.5
        assert abs(normals.var() - 1) < 4.5 * (2 / 20_000) ** 0.5
    assert (moved * b[0] < 0).double().mean() > 0.3
