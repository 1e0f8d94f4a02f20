"""Baselines whose log hazard is a sum of basis functions: P-splines, pieces and steps."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding, pad, softplus

from torchcure.model.baselines.base import Baseline
from torchcure.model.baselines.quadrature import (
    FLOOR_SHARE,
    TO_BERNSTEIN,
    Clock,
    Rule,
    floored,
    gauss_rule,
    midpoint_rule,
)
from torchcure.model.baselines.tables import TabulatedCurve
from torchcure.model.data import is_traced
from torchcure.model.numerics import bounded_exp, finite_exp, product
from torchcure.model.priors import WALK_STEPS, BaselinePrior, Penalty
from torchcure.model.spec import MAX_KNOTS, Spec, free_size, step_count, tail_of
from torchcure.model.splines import (
    CUBICS,
    cubic_basis,
    dense_basis,
    difference_matrix,
    polynomial,
)

# A sharper bend puts a wall in the posterior, along which chains move slowly.
_MONOTONE_SHARPNESS = 2.0


class Tabulated(Baseline):
    """log h0(t) = Σ b_k(t) φ_k on [0, horizon], with the tables of a quadrature for H0.

    Only its curve and the hand-derived gradient read those tables.
    """

    curve_class = TabulatedCurve

    edges: Tensor  # (P + 1,)
    shares: Tensor  # (P, m, degree + 1)
    node_basis: Tensor  # (G + 1, K). The extra node is T, whose hazard an open tail keeps.
    node_log_weight: Tensor  # (G + 1,)

    @classmethod
    def size(cls, spec: Spec) -> int:
        return spec.knots - 1 if spec.baseline == "piecewise" else spec.knots + 2

    @classmethod
    def prior_for(cls, spec: Spec) -> BaselinePrior:
        return _prior(spec)

    def initial(self, log_rate: float) -> list[float]:
        return [log_rate] * free_size(self.spec) + [0.0] * step_count(self.spec, self.cuts)

    def constants(self, knots: np.ndarray) -> dict[str, np.ndarray]:
        rule, walk = self._rule(knots), strata_walk(self.spec)[: free_size(self.spec)]
        self._panel_clock = rule.clock
        return self._constants(rule) | {
            "edges": rule.edges,
            "shares": rule.shares,
            "node_log_weight": np.log(np.append(rule.weights, 1.0) * self.span / self.unit),
            "walk": np.pad(walk, ((0, self.free_size - len(walk)), (0, 0))).T,
        }

    @abstractmethod
    def _rule(self, knots: np.ndarray) -> Rule: ...

    @abstractmethod
    def _constants(self, rule: Rule) -> dict[str, np.ndarray]:
        """`node_basis`, and whatever else the kind keeps as a tensor."""

    @abstractmethod
    def basis(self, time: Tensor) -> tuple[Tensor, Tensor]:
        """The first non-zero basis function at each time, and the values from there on."""

    def vjp(self, free: Tensor, by_phi: Tensor) -> Tensor:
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

    def overshoot(self, time: Tensor) -> Tensor:
        """By how many spans each time lies past T. Infinity gives 0: see `exhausted`."""
        return ((time.nan_to_num(posinf=0.0) - self.horizon) / self.span).relu()

    @torch.inference_mode(False)
    def round_like(self, like: Tensor) -> None:
        super().round_like(like)
        # Cut once, since in a small batch every operation costs the same, however little it does.
        self._inner_edges = self.edges[1:-1].clone()
        columns = [self.edges[:-1, None], self.edges.diff()[:, None], *self.shares.unbind(-1)]
        self._panels, self._panel_columns = torch.cat(columns, 1), [x.shape[1] for x in columns]
        self._cubic_terms = [self.knots.new_tensor(term) for term in CUBICS]

    def _share(self, time: Tensor) -> Tensor:
        return ((time - self.start).relu() if self.start else time).div(self.span).clamp(max=1)

    def _splines_at(self, s: np.ndarray) -> np.ndarray:
        local = cubic_basis(self.axis.position(torch.from_numpy(s)), self.spec.knots)
        return dense_basis(*local, self.spec.basis_size).numpy()


class Spline(Tabulated, name="spline"):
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
        return gauss_rule(self.spec.knots - 1, self.axis)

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
        x = self.axis.position(self._share(time))
        return cubic_basis(x, self.spec.knots, self._cubic_terms)

    def constrain(self, free: Tensor) -> Tensor:
        for value in self.tail.pinned:
            free = pad(free, (0, 1), value=value)
        return free

    def vjp(self, free: Tensor, by_phi: Tensor) -> Tensor:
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

    def vjp(self, free: Tensor, by_phi: Tensor) -> Tensor:
        size, total = free.shape[-1], by_phi.sum(-1, keepdim=True)
        indices = torch.arange(size, device=free.device)
        # A step raises the coefficients after it or, left of the anchor, lowers those before it.
        by_steps = total * (indices[1:] > size // 2) - by_phi[..., :-1].cumsum(-1)
        by_steps = by_steps * (self._sign * _MONOTONE_SHARPNESS * free.diff()).sigmoid()
        return total * (indices == size // 2) - pad(by_steps, (1, 1)).diff()


class Piecewise(Tabulated, name="piecewise"):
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


class Steps(Piecewise, name="steps"):
    """Piece j has the spline at its middle, plus e_j. The free coefficients are both kinds."""

    is_constrained = True
    to_steps: Tensor  # (J, K + J)

    def default_knots(self) -> np.ndarray:
        return self.axis.share(np.linspace(0, 1, step_count(self.spec, None) + 1))

    def _constants(self, rule: Rule) -> dict[str, np.ndarray]:
        to_steps = np.hstack([self._splines_at(rule.nodes[:, 0]), np.eye(len(rule.nodes))])
        return super()._constants(rule) | {"to_steps": to_steps}

    def constrain(self, free: Tensor) -> Tensor:
        return product(free, self.to_steps.T)

    def vjp(self, free: Tensor, by_phi: Tensor) -> Tensor:
        return product(by_phi, self.to_steps)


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


@lru_cache(maxsize=16)
def _prior(spec: Spec) -> BaselinePrior:
    with torch.inference_mode(False):  # The tensors are kept, and may meet autograd later.
        return BaselinePrior._make(_given_pinned(root, spec) for root in _roots(spec))


def strata_walk(spec: Spec) -> np.ndarray:
    """From a stratum's N(0, σ²I) coefficients to what it adds to φ, (K, `WALK_STEPS`).

    That is a first-order random walk. Over the knots' scale its curve has the mean 0, and the root
    mean square σ. Another K than the default takes the same walk at other points.
    """
    size, points = spec.basis_size, torch.linspace(0, 1, 501, dtype=torch.float64, device="cpu")
    basis = np.eye(size)
    if spec.baseline != "piecewise":
        basis = dense_basis(*cubic_basis(points, spec.knots), size).numpy()
    walk = (np.linspace(0, WALK_STEPS, size)[:, None] - np.arange(WALK_STEPS)).clip(0, 1)
    walk -= (basis @ walk).mean(0)
    return walk / (np.sqrt(np.square(basis @ walk).sum(1).mean()) or 1.0)


def _roots(spec: Spec) -> tuple[np.ndarray, np.ndarray]:
    size = spec.basis_size
    if spec.baseline == "piecewise":
        return np.zeros((0, size)), np.eye(size) / spec.level_sd
    differences = difference_matrix(size, spec.penalty_order)
    if spec.ridge:
        stacked = np.vstack([differences, math.sqrt(spec.ridge) * np.eye(size)])
        return np.linalg.qr(stacked).R, np.zeros((0, size))
    powers = np.vander(np.linspace(-1, 1, size), spec.penalty_order)
    return differences, np.linalg.qr(powers).Q.T / (spec.level_sd * math.sqrt(size))


def _given_pinned(root: np.ndarray, spec: Spec) -> Penalty:
    """‖root · φ‖², as a penalty on the free coefficients."""
    centre, floor = np.zeros(root.shape[1]), 0.0
    if pinned := tail_of(spec).pinned:
        root, offset = root[:, : -len(pinned)], root[:, -len(pinned) :] @ pinned
        centre = np.linalg.lstsq(root, -offset, rcond=None)[0]
        floor = float(np.square(root @ centre + offset).sum())
    tensors = torch.from_numpy(centre), torch.from_numpy(root.copy())
    return Penalty(slice(0, len(centre)), *tensors, floor, (spec.nu, spec.a, spec.b))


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
