"""A short cut to the sum of `Batch.costs`, for the usual model and a small batch on a CPU.

There autograd's bookkeeping costs several times the arithmetic, so the sum and its gradient are
worked out together, in NumPy. Whatever is out of the ordinary goes the long way.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcure.model.baselines import Spline
from torchcure.model.curves import curve_of
from torchcure.model.data import is_traced
from torchcure.nn.distribution import CureDistribution, curve_behind
from torchcure.nn.loss import LEEWAY, TRAINING_DELTA, Batch

_MOST_ROWS = 2_048
# Within this, no predictor meets one of the long way's guards against overflow.
_ORDINARY = 20.0


def total_cost(batch: Batch) -> Tensor:
    if not is_traced() and _is_usual(batch):
        # Under torch.func, and on fake tensors, there is no value to read.
        with suppress(RuntimeError), np.errstate(all="ignore"):
            if found := _worked_out(batch):
                return _Known.apply(batch, *found, *_variables(batch))
    return batch.costs().sum()


def _variables(batch: Batch) -> tuple[Tensor, ...]:
    return batch.law.log_theta, batch.law.log_risk, curve_behind(batch.law).phi, batch.phi


def _is_usual(batch: Batch) -> bool:
    baseline, eta, curve = batch.baseline, batch.law.log_theta, curve_behind(batch.law)
    return (
        isinstance(baseline, Spline)
        and baseline is curve.baseline
        and baseline.blend is not None
        and (baseline.spec.family, baseline.start, baseline.end) == ("promotion", 0, math.inf)
        and curve.stratum is None
        and batch.columns.keys() <= {"time", "event", "weights"}
        and not isinstance(batch.tau, Tensor)
        and eta.is_cpu
        and eta.ndim == 1
        and 0 < len(eta) <= _MOST_ROWS
        and batch.phi.itemsize >= 4
        and not any(x.requires_grad for x in batch.columns.values())
    )


def _worked_out(batch: Batch) -> tuple[float, list[np.ndarray]] | None:
    """The sum, and its gradient in each of `_variables`."""
    baseline: Any = batch.baseline
    time, curve = batch.columns["time"], curve_behind(batch.law)
    eta, risk, phi, free = (_numbers(x) for x in _variables(batch))
    weights = _numbers(batch.columns["weights"]) if "weights" in batch.columns else 1.0
    events, increments = weights * _numbers(batch.columns["event"]), _numbers(curve.increments)
    node_basis, blend = baseline.node_basis.numpy(), baseline.blend.numpy()
    nodes = np.exp(node_basis @ phi + baseline.node_log_weight.numpy())
    blended = (blend @ nodes[:-1].reshape(len(blend), -1, 1)).ravel()
    is_floored = (
        np.abs(blended / increments[:-1] - 1).max() > 1e3 * torch.finfo(curve.phi.dtype).eps
    )
    is_ordinary = np.abs([eta, risk]).max() < _ORDINARY and np.abs(phi).max() < _ORDINARY
    if is_floored or not is_ordinary or not all(x.numpy().all() for x in batch.rules.values()):
        return None

    (first, shares), (spline, values) = (
        (index.numpy(), table.numpy())
        for index, table in (baseline.locate(time), baseline.basis(time))
    )
    panel, splines = (x[:, None] + np.arange(4) for x in (first, spline))
    totals, past = _numbers(curve.totals), np.maximum(_numbers(time) / baseline.horizon - 1, 0)
    rate, theta = np.exp(risk), weights * np.exp(eta)
    latent = rate * (totals[first] + (increments[panel] * shares).sum(1) + increments[-1] * past)
    log_hazard = (phi[splines] * values).sum(1) - math.log(baseline.unit)
    expected = -theta * np.expm1(-latent)
    cost = expected.sum() - events @ (eta - latent + risk + log_hazard)

    by_latent = theta * np.exp(-latent) + events
    by_risk, by_total = by_latent * latent - events, by_latent * rate
    by_totals = np.bincount(first, by_total, len(totals))
    if (share := baseline.tail.weight(events, 1 / batch.dataset_size)) is not None:
        spent = np.exp(risk - risk.clip(-LEEWAY, LEEWAY)) * totals[-2]
        cost -= share @ np.log(-np.expm1(-spent))
        by_log_spent = -share * spent / np.expm1(spent)
        by_risk += by_log_spent * (np.abs(risk) > LEEWAY)
        by_totals[-2] += by_log_spent.sum() / totals[-2]
    # An increment enters every later total.
    by_increments = by_totals[:0:-1].cumsum()[::-1]
    by_increments += np.bincount(panel.ravel(), (by_total[:, None] * shares).ravel(), len(nodes))
    by_nodes = np.append(by_increments[:-1].reshape(len(blend), 1, -1) @ blend, by_total @ past)
    by_phi = (by_nodes * nodes) @ node_basis
    by_phi -= np.bincount(splines.ravel(), (events[:, None] * values).ravel(), len(phi))

    roughness, by_free = (x * len(eta) / batch.dataset_size for x in _penalty(batch, free))
    cost += roughness
    return (cost, [expected - events, by_risk, by_phi, by_free]) if cost < 1e30 else None


def _penalty(batch: Batch, phi: np.ndarray) -> tuple[Any, Any]:
    value, slope = 0.0, 0.0
    for prior, tau in zip(batch.baseline.prior, (batch.tau, 1.0), strict=True):
        root, nu = prior.matrix().numpy(), prior.law[0]
        differences = root @ (phi - prior.centre.numpy())
        roughness = differences @ differences + prior.floor
        if tau is None:
            tau = (nu + prior.rank) / (nu * TRAINING_DELTA + roughness)
            value += (nu + prior.rank) * math.log1p(roughness / (nu * TRAINING_DELTA)) / 2
        else:
            value += tau * roughness / 2
        slope += tau * differences @ root
    return value, slope


def _numbers(values: Tensor) -> np.ndarray:
    return values.detach().numpy().astype(float)


class _Known(torch.autograd.Function):
    """A value whose gradient is known. Higher derivatives go the long way."""

    @staticmethod
    def forward(context: Any, batch: Batch, cost: float, slopes: Any, *variables: Tensor) -> Tensor:
        context.batch, context.slopes = batch, slopes
        return variables[0].new_full((), cost)

    @staticmethod
    def backward(context: Any, by_cost: Tensor) -> tuple[Tensor | None, ...]:
        batch, slopes = context.batch, map(torch.from_numpy, context.slopes)
        if torch.is_grad_enabled():
            slopes = _differentiable_slopes(batch)
        return None, None, None, *(by_cost * slope for slope in slopes)


def _differentiable_slopes(batch: Batch) -> Any:
    def total(eta: Tensor, risk: Tensor, phi: Tensor, free: Tensor) -> Tensor:
        law = CureDistribution(eta, risk, curve_of(batch.baseline, phi))
        return batch._replace(law=law, phi=free).costs().sum()

    return torch.func.grad(total, (0, 1, 2, 3))(*_variables(batch))
