"""The kinds of baseline hazard: each one's basis, its integral and its free coefficients."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding, hardtanh, pad, softplus

from torchcure._torch_settings import no_autocast
from torchcure.model.clock import Clock, Shares
from torchcure.model.data import is_traced
from torchcure.model.families import finite_exp, largest_log
from torchcure.model.priors import baseline_prior, strata_walk
from torchcure.model.quadrature import (
    FLOOR_SHARE,
    TO_BERNSTEIN,
    Rule,
    floored,
    gauss_rule,
    midpoint_rule,
)
from torchcure.model.spec import MAX_KNOTS, Spec, free_size, step_count, tail_of
from torchcure.model.splines import CUBICS, cubic_basis, dense_basis, polynomial

# A sharper bend puts a wall in the posterior, along which chains move slowly.
_MONOTONE_SHARPNESS = 2.0


class Baseline(ABC):
    """log h0(t) = Σ b_k(t) φ_k on [0, horizon], with its quadrature and its prior.

    These are constants, which follow from the arguments, so no checkpoint holds them.

    Args:
        horizon: T, in the data's time unit.
        like: A tensor with the constants' device and dtype.
        cuts: Where a hazard that is constant in pieces jumps, as shares of the way to T.
        clock: Where the data have moved the knots to, if they have.
    """

    knots: Tensor  # as shares of T
    edges: Tensor  # (P + 1,)
    shares: Tensor  # (P, m, degree + 1)
    node_basis: Tensor  # (G + 1, K). The extra node is T, whose hazard an open tail keeps.
    node_log_weight: Tensor  # (G + 1,)
    walk: Tensor  # from a stratum's own coefficients to what they add to the free ones

    # Whether the hazard jumps at the knots, and whether `constrain` changes anything.
    jumps = is_constrained = False

    def __init__(
        self,
        horizon: float,
        spec: Spec,
        like: Tensor,
        cuts: Sequence[float] | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.horizon, self.spec, self.tail = horizon, spec, tail_of(spec)
        self.cuts, self.clock = None if cuts is None else tuple(cuts), clock
        self._clock = clock or Clock(slope=float(spec.spacing == "linear"))
        self.start, self.span = self._clock.start, horizon - self._clock.start
        self.end = self.tail.end(horizon, self.start)
        self.unit = horizon if spec.time_scale == "horizon" else 1.0
        self.free_size = free_size(spec) + step_count(spec, cuts)
        knots = self._knots() if cuts is None else np.array(cuts)
        rule = self._rule(knots)
        self._panel_clock = rule.clock
        # The times at which the hazard may jump.
        self.breaks = self.time_of(knots if self.jumps else knots[[0, -1]])
        walk = strata_walk(spec)[: free_size(spec)]
        exact = self._constants(rule) | {
            "knots": self.time_of(knots) / horizon,
            "edges": rule.edges,
            "shares": rule.shares,
            "node_log_weight": np.log(np.append(rule.weights, 1.0) * self.span / self.unit),
            "walk": np.pad(walk, ((0, self.free_size - len(walk)), (0, 0))).T,
        }
        self._exact = {name: torch.from_numpy(values.copy()) for name, values in exact.items()}
        self._exact_prior = baseline_prior(spec)
        self._round_like(like)

    def _knots(self) -> np.ndarray:
        return self._clock.share(np.linspace(0, 1, self.spec.knots))

    @abstractmethod
    def _rule(self, knots: np.ndarray) -> Rule: ...

    @abstractmethod
    def _constants(self, rule: Rule) -> dict[str, np.ndarray]:
        """`node_basis`, and whatever else the kind keeps as a tensor."""

    @abstractmethod
    def basis(self, time: Tensor) -> tuple[Tensor, Tensor]:
        """The first non-zero basis function at each time, and the values from there on."""

    def constrain(self, free: Tensor) -> Tensor:
        """The coefficients φ, (..., K), from the free ones."""
        return free

    def pull_back(self, free: Tensor, by_phi: Tensor) -> Tensor:
        """A gradient in φ = `constrain(free)`, as one in the free coefficients."""
        return by_phi

    def increments(self, phi: Tensor) -> Tensor:
        """The G parts of H0(T), and then the hazard at T for one more span, (..., G + 1)."""
        return finite_exp(_affine(self.node_basis, self.node_log_weight, phi))

    def locate(self, time: Tensor) -> tuple[Tensor, Tensor]:
        """The first increment of each time's panel, and the share of each of the m up to it."""
        x = self._panel_clock.position(self._share(time))
        panel = _panel_holding(x, self._inner_edges)
        rows = embedding(panel, self._panels)
        left, width, *terms = rows.split_with_sizes(self._panel_columns, -1)
        shares = polynomial(terms, (x.unsqueeze(-1) - left) / width)
        return panel * self.shares.shape[1], shares * (time > self.start).unsqueeze(-1)

    def spread(self, first: Tensor, shares: Tensor) -> Tensor:
        """What `locate` gives, as every increment's share, (times, G + 1)."""
        every = torch.arange(len(self.node_basis), device=first.device)
        return dense_basis(first, shares, len(every)) + (every < first[:, None])

    def time_of(self, share: Shares) -> Shares:
        """The time at a share of the way to T."""
        return self.start + self.span * share

    def overshoot(self, time: Tensor) -> Tensor:
        """By how many spans each time lies past T. Infinity gives 0: see `exhausted`."""
        return ((time.nan_to_num(posinf=0.0) - self.horizon) / self.span).relu()

    def exhausted(self, time: Tensor) -> Tensor:
        """Whether every latent cause has fired by each time."""
        return time > self.end if self.end < math.inf else time.isinf()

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
        self._inner_edges = self.edges[1:-1].clone()
        columns = [self.edges[:-1, None], self.edges.diff()[:, None], *self.shares.unbind(-1)]
        self._panels, self._panel_columns = torch.cat(columns, 1), [x.shape[1] for x in columns]
        self._cubic_terms = [self.knots.new_tensor(term) for term in CUBICS]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Baseline) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[object, ...]:
        return self.horizon, self.spec, self.cuts, self.clock

    def _share(self, time: Tensor) -> Tensor:
        return ((time - self.start).relu() if self.start else time).div(self.span).clamp(max=1)

    def _splines_at(self, s: np.ndarray) -> np.ndarray:
        local = cubic_basis(self._clock.position(torch.from_numpy(s)), self.spec.knots)
        return dense_basis(*local, self.spec.basis_size).numpy()


class Spline(Baseline):
    """Cubic B-splines. With `bins`, H0 is the paper's sum of rectangles."""

    # For `quadrature.floored`, unless there are bins.
    blend: Tensor | None = None  # (P, 4, 4)
    floor_basis: Tensor  # (G, K)
    floor_log_weight: Tensor  # (G,)

    @property
    def is_constrained(self) -> bool:  # type: ignore[override]
        return bool(self.tail.pinned)

    def _rule(self, knots: np.ndarray) -> Rule:
        if self.spec.bins is not None:
            return midpoint_rule(np.linspace(0, 1, self.spec.bins + 1), whole=True)
        return gauss_rule(self.spec.knots - 1, self._clock)

    def _constants(self, rule: Rule) -> dict[str, np.ndarray]:
        basis = self._splines_at(np.append(rule.nodes, 1.0))
        if self.spec.bins is not None:
            return {"node_basis": basis}
        return {
            "node_basis": basis,
            "blend": rule.blend,
            "floor_basis": np.vstack(
                list(TO_BERNSTEIN @ basis[:-1].reshape(*rule.nodes.shape, -1))
            ),
            "floor_log_weight": np.log(FLOOR_SHARE * rule.masses * self.span / self.unit).ravel(),
        }

    def basis(self, time: Tensor) -> tuple[Tensor, Tensor]:
        x = self._clock.position(self._share(time))
        return cubic_basis(x, self.spec.knots, self._cubic_terms)

    def constrain(self, free: Tensor) -> Tensor:
        for value in self.tail.pinned:
            free = pad(free, (0, 1), value=value)
        return free

    def pull_back(self, free: Tensor, by_phi: Tensor) -> Tensor:
        return by_phi[..., : free.shape[-1]]

    def increments(self, phi: Tensor) -> Tensor:
        at_nodes = super().increments(phi)
        if self.blend is None:
            return at_nodes
        within, last = at_nodes.split_with_sizes([len(self.floor_basis), 1], -1)
        panels = within.reshape(*phi.shape[:-1], -1, 1, self.blend.shape[-1])
        floor = bounded_exp(_affine(self.floor_basis, self.floor_log_weight, phi))
        blended = (panels * self.blend.to(phi.dtype)).sum(-1).flatten(-2)
        return torch.cat([floored(blended, floor)[0], last], -1)


class Monotone(Spline):
    """B-splines with ordered coefficients are monotone.

    Each step between free coefficients passes through a softplus, and so gets one sign.
    """

    is_constrained = True

    @property
    def _sign(self) -> int:
        return 1 if self.spec.monotone == "increasing" else -1

    def constrain(self, free: Tensor) -> Tensor:
        steps = self._sign * softplus(self._sign * free.diff(), beta=_MONOTONE_SHARPNESS)
        return _anchored(steps, free)

    def unconstrain_monotone(self, phi: Tensor) -> Tensor:
        """The free coefficients that `constrain` takes to a monotone φ."""
        scale = _MONOTONE_SHARPNESS * self._sign
        steps = (scale * phi.diff()).clamp(min=torch.finfo(phi.dtype).eps)
        return _anchored((steps + torch.log(-torch.expm1(-steps))) / scale, phi)

    def pull_back(self, free: Tensor, by_phi: Tensor) -> Tensor:
        size, total = free.shape[-1], by_phi.sum(-1, keepdim=True)
        indices = torch.arange(size, device=free.device)
        # A step raises the coefficients after it or, left of the anchor, lowers those before it.
        by_steps = total * (indices[1:] > size // 2) - by_phi[..., :-1].cumsum(-1)
        by_steps = by_steps * (self._sign * _MONOTONE_SHARPNESS * free.diff()).sigmoid()
        return total * (indices == size // 2) - pad(by_steps, (1, 1)).diff()


class Piecewise(Baseline):
    """A hazard that is constant between knots, with a coefficient for each piece."""

    jumps = True

    def _rule(self, knots: np.ndarray) -> Rule:
        return midpoint_rule(knots, whole=False)

    def _constants(self, rule: Rule) -> dict[str, np.ndarray]:
        pieces = np.eye(len(rule.nodes))
        return {"node_basis": np.vstack([pieces, pieces[-1]])}

    def basis(self, time: Tensor) -> tuple[Tensor, Tensor]:
        s = self._share(time)
        return _panel_holding(s, self._inner_edges), torch.ones_like(s).unsqueeze(-1)


class Steps(Piecewise):
    """Piece j has the spline at its middle, plus e_j. The free coefficients are both kinds."""

    is_constrained = True
    to_steps: Tensor  # (J, K + J)

    def _knots(self) -> np.ndarray:
        return self._clock.share(np.linspace(0, 1, step_count(self.spec, None) + 1))

    def _constants(self, rule: Rule) -> dict[str, np.ndarray]:
        to_steps = np.hstack([self._splines_at(rule.nodes[:, 0]), np.eye(len(rule.nodes))])
        return super()._constants(rule) | {"to_steps": to_steps}

    def constrain(self, free: Tensor) -> Tensor:
        return product(free, self.to_steps.T)

    def pull_back(self, free: Tensor, by_phi: Tensor) -> Tensor:
        return product(by_phi, self.to_steps)


KINDS: dict[str, type[Baseline]] = {"spline": Spline, "piecewise": Piecewise, "steps": Steps}


def baseline_for(
    horizon: float,
    spec: Spec,
    like: Tensor,
    cuts: Sequence[float] | None = None,
    clock: Clock | None = None,
) -> Baseline:
    return (Monotone if spec.monotone else KINDS[spec.baseline])(horizon, spec, like, cuts, clock)


def most_cuts(spec: Spec) -> int:
    """How many cuts the data may choose."""
    return MAX_KNOTS if step_count(spec, None) else spec.knots * (spec.spacing == "quantile")


def check_cuts(spec: Spec, cuts: Sequence[float]) -> None:
    least = 2 if step_count(spec, None) else spec.knots
    is_whole = least <= len(cuts) <= most_cuts(spec) and (cuts[0], cuts[-1]) == (0, 1)
    if not is_whole or any(low >= high for low, high in pairwise(cuts)):
        raise ValueError(
            "cuts must rise from 0 to 1, one for each knot at a quantile or each step."
        )


def check_clock(horizon: float, start: float, slope: float) -> Clock:
    if not (0 <= start < horizon and 0 <= slope <= 1):
        raise ValueError("clock must hold a start before the horizon, and a slope from 0 to 1.")
    return Clock(float(start), float(slope))


def at_least_float32(dtype: torch.dtype) -> torch.dtype:
    """Three digits would not tell the knots apart."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def bounded_exp(x: Tensor) -> Tensor:
    """Neither 0 nor infinite, so that it can divide."""
    return hardtanh(x, -largest_log(x.dtype), largest_log(x.dtype)).exp()


def product(values: Tensor, constant: Tensor) -> Tensor:
    """values @ constant, in the values' own precision."""
    with no_autocast(values.device.type):
        return values @ constant.to(values.dtype)


def _affine(basis: Tensor, offset: Tensor, phi: Tensor) -> Tensor:
    return product(phi, basis.T) + offset


def _anchored(steps: Tensor, at: Tensor) -> Tensor:
    """A path with these steps. Held in the middle, flattening an end leaves the rest alone."""
    path = pad(steps, (1, 0)).cumsum(-1)
    return path + (at - path)[..., at.shape[-1] // 2, None]


def _panel_holding(x: Tensor, inner: Tensor) -> Tensor:
    """The index of the panel (lo, hi] that holds x, forgiving the rounding of a time on an edge."""
    x = x * (1 - 4 * max(torch.finfo(x.dtype).eps, torch.finfo(inner.dtype).eps))
    if is_traced():  # ONNX has no search.
        return (x.unsqueeze(-1) > inner).sum(-1)
    return torch.searchsorted(inner, x.contiguous().view(-1)).view(x.shape)
