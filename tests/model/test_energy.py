"""The block kernel's energy, which reads the priors off its own coordinates, against the model."""

import pytest
import torch
from torch.testing import assert_close

from torchcure.inference.coordinates import Coordinates
from torchcure.inference.dynamics import Force, potential
from torchcure.inference.hamiltonian import BlockKernel
from torchcure.inference.mode import search_mode
from torchcure.likelihood.target import CureTarget
from torchcure.nn.regression import PromotionTimeCure


@pytest.fixture(autouse=True)
def no_barrier(monkeypatch):
    """It is no part of `log_posterior`, and random points can reach it."""


@torch.no_grad()
def gaps(model, data, change=lambda coordinates: coordinates):
    """The energy plus the log density of (u, log τ), at random points. It must be constant."""
    target = CureTarget.of([model], [data])
    coordinates = change(search_mode(target, tolerance=1e-3).coordinates)
    kernel = BlockKernel(target, coordinates)
    u = torch.randn(1, 6, coordinates.b.shape[-1]).double()
    log_tau = coordinates.log_tau + torch.randn(1, 6, len(target.penalties)).double()
    at = coordinates.position(u, log_tau)
    energy = potential(kernel.smoothing, at, kernel.log_density(at.w)).flatten()

    def log_jacobian(chain):
        def w(u):
            return coordinates.position(u[None, None], log_tau[:, chain, None]).w.flatten()

        return torch.autograd.functional.jacobian(w, u[0, chain]).slogdet().logabsdet

    tau = log_tau[0].exp()
    expected = model.log_posterior(data, tau.squeeze(-1), at.w[0])
    for penalty, weight in zip(target.penalties, tau.T, strict=True):
        # The density of log τ, with δ integrated out.
        nu, a, b = penalty.hyperprior
        expected += nu / 2 * weight.log() - (a + nu / 2) * (b + nu / 2 * weight).log()
    total = energy + expected + torch.stack([log_jacobian(chain) for chain in range(6)])
    return total - total[0]


@pytest.mark.parametrize("extras", [(), ("entry", "weights", "background")], ids=str)
def test_the_energy_is_the_log_posterior(spec, make_data, extras):
    data = make_data(80, *extras)
    found = gaps(PromotionTimeCure.from_data(data, spec), data)
    assert_close(found, torch.zeros_like(found), atol=1e-6, rtol=0)


def test_with_every_kind_of_term(termed):
    found = gaps(*termed)
    assert_close(found, torch.zeros_like(found), atol=1e-6, rtol=0)


@torch.no_grad()
def test_the_force_is_the_energys_slope_with_every_kind_of_term(termed):
    target = CureTarget.of(*([part] for part in termed))
    coordinates = search_mode(target, tolerance=1e-3).coordinates
    kernel, size = BlockKernel(target, coordinates), coordinates.b.shape[-1]
    x = torch.cat([torch.randn(1, 1, size).double(), coordinates.log_tau + 0.5], -1)

    def energy(x):
        at = coordinates.position(x[..., :size], x[..., size:])
        return potential(kernel.smoothing, at, kernel.log_density(at.w))

    shifts = 1e-5 * torch.eye(x.shape[-1]).double()
    at = coordinates.position(x[..., :size], x[..., size:])
    force = Force(target, coordinates, torch.float64)(at, target.gradient(at.w))
    assert_close(force, (energy(x - shifts) - energy(x + shifts)).mT / 2e-5, atol=1e-5, rtol=1e-5)
    assert_close(coordinates.locate(at.w, at.log_tau)[0], x[..., :size])


def test_a_basis_that_leaves_the_penalty_undiagonalised_is_caught(make_data):
    def sheared(coordinates: Coordinates):
        return coordinates._replace(basis=coordinates.basis + 0.1 * coordinates.basis.roll(1, 1))

    data = make_data(80)
    assert gaps(PromotionTimeCure.from_data(data), data, sheared).abs().max() > 0.01
