"""The baseline hazard h0 and its integral H0."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding, pad, softplus

from torchcure._torch_settings import no_autocast
from torchcure.model.data import is_traced
from torchcure.model.families import at_most, log_any
from torchcure.model.priors import baseline_prior
from torchcure.model.quadrature import Rule, gauss_rule, midpoint_rule
from torchcure.model.spec import Spec, tail_of
from torchcure.model.splines import CUBICS, cubic_basis, dense_basis, polynomial, window

# A sharper bend puts a wall in the posterior, along which chains move slowly.
_MONOTONE_SHARPNESS = 2.0
_INVERSE_GRID = 1024
# Stands in for an overflow, which would give NaN on meeting a risk of 0. Every dtype holds it.
LARGEST = 3e38


class Baseline:
    """The knots, quadrature and prior of log h0(t) = Σ b_k(t) φ_k on [0, horizon].

    These are constants, which follow from the arguments, so no checkpoint holds them.

    Args:
        horizon: T, in the data's time unit.
        spec: The model's specification.
        like: A tensor with the constants' device and dtype.
        cuts: A piecewise baseline's knots, as shares of T. Equidistant by default.
    """

    knots: Tensor  # (knots,), as shares of T
    edges: Tensor  # (P + 1,)
    shares: Tensor  # (P, m, degree + 1)
    cubics: Tensor  # (4, 4)
    node_basis: Tensor  # (G + 1, K). The extra node is T, whose hazard an open tail keeps.
    node_log_weight: Tensor  # (G + 1,)

    def __init__(
        self, horizon: float, spec: Spec, like: Tensor, cuts: Sequence[float] | None = None
    ) -> None:
        self.horizon, self.spec, self.tail = horizon, spec, tail_of(spec)
        self.end = self.tail.end(horizon)
        self.cuts = None if cuts is None else tuple(cuts)
        self.unit = horizon if spec.time_scale == "horizon" else 1.0
        self._knot_power = 1 if spec.spacing == "linear" else 2
        even = np.linspace(0, 1, spec.knots) ** self._knot_power
        knots = even if cuts is None else np.array(cuts)

        rule = self._rule(knots)
        self._panel_power = rule.power
        nodes = torch.from_numpy(np.append(rule.nodes, 1.0))
        basis = dense_basis(*self._basis(nodes, torch.from_numpy(knots[1:-1])), spec.basis_size)
        exact = {
            "knots": knots,
            "edges": rule.edges,
            "shares": rule.shares,
            "cubics": CUBICS,
            "node_basis": basis.numpy(),
            "node_log_weight": np.log(np.append(rule.weights, 1.0) * horizon / self.unit),
        }
        self._exact = {name: torch.from_numpy(values.copy()) for name, values in exact.items()}
        self._exact_prior = baseline_prior(spec)
        self._round_like(like)

    def like(self, like: Tensor) -> Self:
        """The same baseline on a tensor's device, and in its dtype or else float32."""
        if (like.device, at_least_float32(like.dtype)) == (self.knots.device, self.knots.dtype):
            return self
        moved = copy.copy(self)
        moved._round_like(like)
        return moved

    @torch.inference_mode(False)  # The constants are kept, and may meet autograd later.
    def _round_like(self, like: Tensor) -> None:
        """Round the constants afresh from float64, so that `.double()` regains their digits."""
        for name, values in self._exact.items():
            setattr(self, name, values.to(at_least_float32(like.dtype), copy=True).to(like.device))
        self.prior = self._exact_prior.like(like)
        # Cut once, since in a small batch every operation costs the same, however little it does.
        self._inner_knots, self._inner_edges = self.knots[1:-1].clone(), self.edges[1:-1].clone()
        columns = [self.edges[:-1, None], self.edges.diff()[:, None], *self.shares.unbind(-1)]
        self._panels, self._panel_columns = torch.cat(columns, 1), [x.shape[1] for x in columns]
        self._cubic_terms = [term.clone() for term in self.cubics]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Baseline) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[object, ...]:
        return self.horizon, self.spec, self.cuts

    def _rule(self, knots: np.ndarray) -> Rule:
        if self.spec.baseline == "piecewise":
            return midpoint_rule(knots, whole=False)
        if self.spec.bins is not None:
            return midpoint_rule(np.linspace(0, 1, self.spec.bins + 1), whole=True)
        return gauss_rule(self.spec.knots - 1, self._knot_power)

    def __call__(self, phi: Tensor) -> "BaselineCurve":
        """The curve for coefficients φ, (..., K)."""
        basis = self.node_basis.to(phi.dtype)
        with no_autocast(phi.device.type):
            log_hazard = basis @ phi if phi.ndim == 1 else phi @ basis.T
        increments = (log_hazard + self.node_log_weight).exp()
        return BaselineCurve(self, phi, increments, pad(increments, (1, 0)).cumsum(-1))

    def constrain(self, free: Tensor) -> Tensor:
        """The coefficients φ, (..., K), from the free ones.

        For a monotone hazard each step between free coefficients passes through a softplus, and
        so gets one sign. B-splines with ordered coefficients are monotone.
        """
        if self.spec.monotone is None:
            for value in self.tail.pinned:
                free = pad(free, (0, 1), value=value)
            return free
        sign = 1 if self.spec.monotone == "increasing" else -1
        steps = sign * softplus(sign * free.diff(), beta=_MONOTONE_SHARPNESS)
        path = pad(steps, (1, 0)).cumsum(-1)
        # Anchored in the middle, where the data are, flattening an end leaves the rest alone.
        middle = free.shape[-1] // 2
        return path + (free - path)[..., middle, None]

    def unconstrain_monotone(self, phi: Tensor) -> Tensor:
        """The free coefficients that `constrain` takes to a monotone φ."""
        scale = _MONOTONE_SHARPNESS * (1 if self.spec.monotone == "increasing" else -1)
        steps = (scale * phi.diff()).clamp(min=torch.finfo(phi.dtype).eps)
        path = pad((steps + torch.log(-torch.expm1(-steps))) / scale, (1, 0)).cumsum(-1)
        return path + (phi - path)[..., phi.shape[-1] // 2, None]

    def pull_back(self, free: Tensor, by_phi: Tensor) -> Tensor:
        """A gradient in φ = `constrain(free)`, as one in the free coefficients."""
        if self.spec.monotone is None:
            return by_phi[..., : free.shape[-1]]
        size, sign = free.shape[-1], 1 if self.spec.monotone == "increasing" else -1
        indices = torch.arange(size, device=free.device)
        total = by_phi.sum(-1, keepdim=True)
        # A step raises the coefficients after it or, left of the anchor, lowers those before it.
        by_steps = total * (indices[1:] > size // 2) - by_phi[..., :-1].cumsum(-1)
        by_steps = by_steps * (sign * _MONOTONE_SHARPNESS * free.diff()).sigmoid()
        return total * (indices == size // 2) - pad(by_steps, (1, 1)).diff()

    @property
    def is_constrained(self) -> bool:
        return self.spec.monotone is not None or bool(self.tail.pinned)

    def basis(self, time: Tensor) -> tuple[Tensor, Tensor]:
        """The first non-zero basis function at each time, and the values from there on."""
        s = (time / self.horizon).clamp(max=1)
        return self._basis(s, self._inner_knots, self._cubic_terms)

    def _basis(
        self, s: Tensor, inner_knots: Tensor, cubics: Sequence[Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        if self.spec.baseline == "piecewise":
            return _panel_holding(s, inner_knots), torch.ones_like(s).unsqueeze(-1)
        return cubic_basis(_root(s, self._knot_power), self.spec.knots, cubics)

    def locate(self, time: Tensor) -> tuple[Tensor, Tensor]:
        """The first node of each time's panel, and the share of each of the m nodes up to it."""
        x = _root((time / self.horizon).clamp(max=1), self._panel_power)
        panel = _panel_holding(x, self._inner_edges)
        rows = embedding(panel, self._panels)
        left, width, *terms = rows.split_with_sizes(self._panel_columns, -1)
        shares = polynomial(terms, (x.unsqueeze(-1) - left) / width)
        return panel * self.shares.shape[1], shares * (time > 0).unsqueeze(-1)

    def overshoot(self, time: Tensor) -> Tensor:
        """By how many horizons each time lies past T. Infinity gives 0: see `exhausted`."""
        return (time.nan_to_num(posinf=0.0) / self.horizon - 1).relu()

    def exhausted(self, time: Tensor) -> Tensor:
        """Whether every latent cause has fired by each time."""
        return time > self.end if self.end < math.inf else time.isinf()


@dataclass(frozen=True)
class BaselineCurve:
    """A baseline at given coefficients. Methods return (*phi.shape[:-1], *time.shape)."""

    baseline: Baseline
    phi: Tensor  # (..., K)
    increments: Tensor  # (..., G + 1)
    totals: Tensor  # (..., G + 2), starting at 0
    _inverse: list[Tensor] = field(default_factory=list)  # `_inverse_table`, once it is needed

    def log_hazard(self, time: Tensor) -> Tensor:
        """log h0(min(t, T)), per unit of the given time."""
        first, values = self.baseline.basis(time)
        return _local_sum(self.phi, first, values) - math.log(self.baseline.unit)

    def cumulative_hazard(self, time: Tensor) -> Tensor:
        """H0(t), which is finite: a zero tail gives H0(min(t, T))."""
        # The cubic through a panel's nodes can dip below zero if the hazard leaps inside it.
        total = self._integral(time, may_dip=False)
        if self.baseline.tail.drops:
            return total
        last = self.increments[(..., -1, *(None,) * time.ndim)]
        overshoot = self.baseline.overshoot(time).to(total.dtype).clamp(max=LARGEST)
        return at_most(total.addcmul(last, overshoot), LARGEST)

    def log_spent(self, log_risk: Tensor) -> Tensor:
        """log F(T): how much of the latent distribution has passed by the horizon, at one risk."""
        return log_any(log_risk + self.totals[..., -2].log())

    def time_at(self, level: Tensor) -> Tensor:
        """The first time at which H0 reaches each level, (*phi.shape[:-1], ...)."""
        horizon = self.baseline.horizon
        if not self._inverse or self.increments.requires_grad:
            self._inverse[:] = self._inverse_table()
        grid, table = self._inverse
        flat = level.reshape(*self.phi.shape[:-1], -1).contiguous()
        top = table[..., -1:]
        inside = torch.minimum(flat, top)
        right = torch.searchsorted(table, inside).clamp(1, len(grid) - 1)
        low, high = table.gather(-1, right - 1), table.gather(-1, right)
        share = (inside - low) / (high - low).clamp(min=torch.finfo(table.dtype).tiny)
        time = torch.lerp(_take(grid, right - 1), _take(grid, right), share)
        if not self.baseline.tail.drops:
            time = time + horizon * (flat - inside) / self.increments[..., -1:]
        return time.reshape(level.shape)

    def _integral(self, time: Tensor, may_dip: bool) -> Tensor:
        first, shares = self.baseline.locate(time)
        within = _local_sum(self.increments, first, shares)
        return _take(self.totals, first) + (within if may_dip else within.relu())

    def _inverse_table(self) -> tuple[Tensor, Tensor]:
        like = self.increments
        even = torch.linspace(0, 1, _INVERSE_GRID, dtype=like.dtype, device=like.device) ** 2
        grid = torch.cat([even, self.baseline.knots[1:-1].to(like.dtype)]).sort().values
        grid = grid * self.baseline.horizon
        # H0 is linear in the increments, so one product serves any number of draws.
        unit = torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
        linear = BaselineCurve(self.baseline, self.phi, unit, pad(unit, (1, 0)).cumsum(-1))
        with no_autocast(like.device.type):
            return grid, (like @ linear._integral(grid, may_dip=True)).cummax(-1).values


def at_least_float32(dtype: torch.dtype) -> torch.dtype:
    """Three digits would not tell the knots apart."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def _take(table: Tensor, index: Tensor) -> Tensor:
    """table[..., index], without the read-back that a zero-dimensional index would cause."""
    if index.ndim == 1:
        return table.index_select(-1, index)
    return table.index_select(-1, index.reshape(-1)).reshape((*table.shape[:-1], *index.shape))


def _local_sum(table: Tensor, first: Tensor, weights: Tensor) -> Tensor:
    """Σ_j weights[j] · table[..., first + j]."""
    return (_take(table, window(first, weights.shape[-1])) * weights.to(table.dtype)).sum(-1)


def _root(s: Tensor, power: int) -> Tensor:
    # The floor keeps the derivative finite at time 0.
    return s if power == 1 else s.clamp(min=torch.finfo(s.dtype).tiny).sqrt()


def _panel_holding(x: Tensor, inner: Tensor) -> Tensor:
    """The index of the panel (lo, hi] that holds x, forgiving the rounding of a time on an edge."""
    x = x * (1 - 4 * max(torch.finfo(x.dtype).eps, torch.finfo(inner.dtype).eps))
    if is_traced():  # ONNX has no search.
        return (x.unsqueeze(-1) > inner).sum(-1)
    return torch.searchsorted(inner, x.contiguous().view(-1)).view(x.shape)
