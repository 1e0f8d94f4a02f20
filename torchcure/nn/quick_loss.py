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

from torchcure.model.baselines import Baseline, Spline
from torchcure.model.curves import BaselineCurve, curve_of
from torchcure.model.data import is_traced
from torchcure.nn.distribution import CureDistribution, curve_behind
from torchcure.nn.loss import LEEWAY, TRAINING_DELTA, Batch

_MOST_ROWS = 2_048
# Within this, no predictor meets one of the long way's guards against overflow.
_ORDINARY = 20.0


def total_cost(batch: Batch, divisor: int = 1) -> Tensor:
    if not is_traced() and _is_usual(batch):
        # Under torch.func, and on fake tensors, there is no value to read.
        with suppress(RuntimeError), np.errstate(all="ignore"):
            if found := _worked_out(batch):
                return _Known.apply((batch, divisor, *found), *_variables(batch))
    return batch.costs().sum() / divisor


class DeferredCurve(BaselineCurve):
    """A curve whose tables are made when they are first read, as the short cut never does."""

    @classmethod
    def of(cls, baseline: Baseline, phi: Tensor) -> BaselineCurve:
        is_training = phi.requires_grad and torch.is_grad_enabled() and phi.is_cpu
        if is_traced() or not is_training or baseline.tail.is_population:
            return curve_of(baseline, phi)
        curve = object.__new__(cls)
        # An optimizer may move φ before they are read.
        vars(curve).update(baseline=baseline, phi=phi.clone(), _inverse=[])
        return curve

    @property
    def tensors(self) -> dict[str, Tensor]:
        return {"phi": self.phi, "increments": self.increments, "totals": self.totals}

    def __getattr__(self, name: str) -> Tensor:
        if name not in ("increments", "totals"):
            raise AttributeError(name)
        if is_traced():
            return curve_of(self.baseline, self.phi).tensors[name]
        with torch.inference_mode(False), torch.enable_grad():
            vars(self).update(curve_of(self.baseline, self.phi).tensors)
        return self.tensors[name]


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
    time, (eta, risk, phi, free) = batch.columns["time"], map(_numbers, _variables(batch))
    weights = _numbers(batch.columns["weights"]) if "weights" in batch.columns else 1.0
    events = weights * batch.columns["event"].numpy()
    node_basis, blend = baseline.node_basis.numpy(), baseline.blend.numpy()
    nodes = np.exp(node_basis @ phi + baseline.node_log_weight.numpy())
    blended = (blend @ nodes[:-1].reshape(len(blend), -1, 1)).ravel()
    floor = np.exp(baseline.floor_basis.numpy() @ phi + baseline.floor_log_weight.numpy())
    is_ordinary = np.abs(np.concatenate([eta, risk, phi])).max() < _ORDINARY
    if not (is_ordinary and all(x.all() for x in (blended > floor, *batch.rules.values()))):
        return None

    increments = np.concatenate([blended, nodes[-1:]])
    (first, shares), (spline, values) = (
        (index.numpy(), table.numpy())
        for index, table in (baseline.locate(time), baseline.basis(time))
    )
    panel, splines = (x[:, None] + np.arange(4) for x in (first, spline))
    totals = np.concatenate([[0.0], increments.cumsum()])
    past = np.maximum(_numbers(time) / baseline.horizon - 1, 0)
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
    def forward(context: Any, known: Any, *variables: Tensor) -> Tensor:
        context.batch, context.divisor, cost, context.slopes = known
        return variables[0].new_full((), cost / context.divisor)

    @staticmethod
    def backward(context: Any, by_cost: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            with suppress(RuntimeError):  # A batch of gradients is no one number.
                factor = by_cost.item() / context.divisor
                kind = np.float64 if by_cost.dtype == torch.float64 else np.float32
                return None, *(torch.from_numpy((factor * x).astype(kind)) for x in context.slopes)
        slopes = _differentiable_slopes(context.batch)
        return None, *(by_cost * slope / context.divisor for slope in slopes)


def _differentiable_slopes(batch: Batch) -> Any:
    def total(eta: Tensor, risk: Tensor, phi: Tensor, free: Tensor) -> Tensor:
        law = CureDistribution(eta, risk, curve_of(batch.baseline, phi))
        return batch._replace(law=law, phi=free).costs().sum()

    return torch.func.grad(total, (0, 1, 2, 3))(*_variables(batch))
