"""The posterior of the default `Spec()` for the peers, with no code from torchcure."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import BSpline

INTERVALS, DEGREE, PENALTY_ORDER = 11, 3, 3
K = INTERVALS + DEGREE
NODES_PER_INTERVAL = 5
WITNESSES = 10
WARM_UP, DRAWS = 1_000, 4_000


def basis(root_time: np.ndarray) -> np.ndarray:
    """Uniform cubic B-splines on [0, 1], shaped (points, K)."""
    knots = np.arange(-DEGREE, INTERVALS + DEGREE + 1) / INTERVALS
    return BSpline.design_matrix(root_time, knots, DEGREE).toarray()


def quadrature(root_time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights, shaped (rows, nodes), for ∫ h(u) 2u du from 0 to each `root_time`.

    Within each knot interval the integrand is interpolated at the Gauss-Legendre nodes, and the
    polynomial is integrated exactly, so all rows share the same few nodes.
    """
    points, _ = legendre.leggauss(NODES_PER_INTERVAL)
    cardinal = np.linalg.inv(legendre.legvander(points, NODES_PER_INTERVAL - 1))
    antiderivative = legendre.legint(cardinal, lbnd=-1)

    starts = np.arange(INTERVALS)
    nodes = ((starts[:, None] + (points + 1) / 2) / INTERVALS).ravel()
    reach = 2 * np.clip(root_time[:, None] * INTERVALS - starts, 0, 1) - 1
    weights = legendre.legvander(reach, NODES_PER_INTERVAL) @ antiderivative / (2 * INTERVALS)
    return nodes, weights.reshape(len(root_time), -1) * 2 * nodes


def spline_directions() -> tuple[np.ndarray, np.ndarray]:
    """The penalty's null space, and its other eigenvectors scaled to unit roughness."""
    differences = np.diff(np.eye(K), PENALTY_ORDER, axis=0)
    values, vectors = np.linalg.eigh(differences.T @ differences)
    return vectors[:, :PENALTY_ORDER], vectors[:, PENALTY_ORDER:] / np.sqrt(values[PENALTY_ORDER:])


def smooth_columns(x: np.ndarray, k: int = 10) -> np.ndarray:
    """The k − 2 columns of s(x) on which the penalty is the identity, with no line left in them."""
    knots = x.min() + np.ptp(x) * np.arange(-DEGREE, k + 1) / (k - DEGREE)
    splines = BSpline.design_matrix(x, knots, DEGREE, extrapolate=True).toarray()
    columns = splines @ np.linalg.pinv(np.diff(np.eye(k), 2, axis=0))
    line = np.column_stack([np.ones_like(x), x])
    columns -= line @ np.linalg.lstsq(line, columns)[0]
    return columns / np.sqrt(np.square(columns).sum(1).mean())


def ridge_columns(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(0)) / x.std(0) / np.sqrt(x.shape[1])


class PeerModel:
    """The promotion time model with a thin tail, non-centred.

    Its parameters are `sigmas`, half-t with `nu` degrees of freedom (the baseline's, with δ
    integrated out, and then each term's), and `normals` with sds `scales`.

    Args:
        x, z: The fixed columns of the two parts.
        terms: Each penalized term's part, 0 or 1, and its columns or its level codes.
    """

    def __init__(
        self, time: Any, event: Any, x: Any, z: Any, terms: Sequence[tuple[int, np.ndarray]] = ()
    ) -> None:
        time, self.event, x, z = (np.asarray(a, dtype=float) for a in (time, event, x, z))
        self.x_mean, self.sds = x.mean(0), np.concatenate([[1], x.std(0), z.std(0)])
        self.x = np.column_stack([np.ones(len(x)), (x - x.mean(0)) / x.std(0)])
        self.z, self.terms = (z - z.mean(0)) / z.std(0), terms

        ends = np.unique(time[self.event == 1])
        outlasting = [((time > t) | ((time == t) & (self.event == 0))).sum() for t in ends]
        share = time / ends[np.array(outlasting) >= WITNESSES][-1]
        root_time = np.sqrt(share.clip(max=1))
        nodes, integral = quadrature(np.append(root_time, 1))
        # One more node, at the horizon, gives the hazard that is kept from there on.
        self.node_basis = basis(np.append(nodes, 1))
        self.integral = np.column_stack([integral[:-1], (share - 1).clip(min=0)])
        self.whole, self.event_basis = np.append(integral[-1], 0), self.event @ basis(root_time)

        sizes = [own.shape[1] if own.ndim == 2 else own.max() + 1 for _, own in terms]
        self.sizes = [self.x.shape[1], z.shape[1], PENALTY_ORDER, K - PENALTY_ORDER, *sizes]
        self.nu = np.array([2.0] + [3.0] * len(terms))
        self.scales = np.repeat([2.5, 2.5, 10 * np.sqrt(K), 1, *[1] * len(terms)], self.sizes)
        self.scales[0] = 10

    def log_likelihood(self, normals: Any, sigmas: Any, xp: Any) -> Any:
        """With the thin tail's term. `xp` is the peer's module of array functions."""
        ends = np.cumsum([0, *self.sizes]).tolist()
        beta, gamma, trend, wiggle, *others = (normals[a:b] for a, b in pairwise(ends))
        smooth, rough = spline_directions()
        phi = xp.dot(smooth, trend) + sigmas[0] * xp.dot(rough, wiggle)
        predictors = [
            xp.dot(self.x, beta),
            xp.dot(self.z, gamma) if self.z.size else 0 * self.event,
        ]
        for index, ((part, own), u) in enumerate(zip(self.terms, others, strict=True), 1):
            effects = sigmas[index] * u
            predictors[part] += xp.dot(own, effects) if own.ndim == 2 else effects[own]
        log_theta, log_risk = predictors

        hazard = xp.exp(xp.dot(self.node_basis, phi))
        latent = xp.dot(self.integral, hazard) * xp.exp(log_risk)
        log_survival = xp.dot(xp.exp(log_theta), xp.expm1(-latent))
        log_hazard = xp.dot(self.event, log_theta + log_risk - latent) + xp.dot(
            self.event_basis, phi
        )
        tail = self.event.sum() * xp.log(-xp.expm1(-xp.dot(self.whole, hazard)))
        return log_survival + log_hazard + tail

    def reported(self, normals: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
        """(β0, β, γ) for the columns as given, and each term's σ, along the last axis."""
        draws = normals[..., : len(self.sds)] / self.sds
        draws[..., 0] -= draws[..., 1 : 1 + len(self.x_mean)] @ self.x_mean
        return np.concatenate([draws, sigmas[..., 1:]], -1)
