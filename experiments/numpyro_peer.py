"""The posterior of the default `Spec()` in NumPyro, as the peer in the speed benchmark.

It shares no code with torchcure. It runs one chain of NUTS, non-centred, with a dense metric, in
float64 on one thread. Import it before anything else imports JAX, or the thread limit is ignored.
"""

import os
from time import perf_counter
from typing import Any, NamedTuple

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
# XLA sizes its own thread pool from this, whatever the flags say.
os.environ["PJRT_NPROC"] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.polynomial import legendre
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.hmc import HMCState
from scipy.interpolate import BSpline

numpyro.enable_x64()

WARM_UP, DRAWS = 1_000, 4_000
INTERVALS, DEGREE, PENALTY_ORDER = 11, 3, 3
K = INTERVALS + DEGREE
NODES_PER_INTERVAL = 5


class Design(NamedTuple):
    """All that does not depend on the parameters. Rows up to the horizon come first."""

    x: np.ndarray  # (rows, 1 + p), standardised, with the intercept
    z: np.ndarray  # (rows up to the horizon, q), standardised
    event: np.ndarray  # (rows up to the horizon,)
    node_basis: np.ndarray  # (nodes, K)
    integral: np.ndarray  # (rows up to the horizon, nodes): from h0 at the nodes to H0 at the rows
    event_basis: np.ndarray  # (K,), summed over the events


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


def model(design: Design) -> None:
    """The promotion time model with a zero tail. The coefficients are standardised."""
    smooth, rough = spline_directions()
    p, q = design.x.shape[1] - 1, design.z.shape[1]

    # With δ integrated out, τ^(−1/2) is half-t with 2 degrees of freedom.
    sigma = numpyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(2.0)))
    scales = np.repeat([10, 2.5, 10 * np.sqrt(K), 1], [1, p + q, PENALTY_ORDER, rough.shape[1]])
    normals = numpyro.sample("normals", dist.Normal(0.0, scales).to_event(1))
    beta, gamma, trend, wiggle = jnp.split(normals, np.cumsum([1 + p, q, PENALTY_ORDER]))
    phi = smooth @ trend + sigma * (rough @ wiggle)

    within = len(design.event)
    theta = jnp.exp(design.x @ beta)
    hazard = (design.integral @ jnp.exp(design.node_basis @ phi)) * jnp.exp(design.z @ gamma)
    log_survival = theta[:within] @ jnp.expm1(-hazard) - theta[within:].sum()
    log_hazard = (
        (design.event @ design.x[:within]) @ beta
        + (design.event @ design.z) @ gamma
        + design.event_basis @ phi
        - design.event @ hazard
    )
    numpyro.factor("likelihood", log_survival + log_hazard)


class NumPyroPeer:
    """NUTS for outcomes shaped (rows,) and covariates `x`, `z` shaped (rows, p), (rows, q)."""

    def __init__(self, time: np.ndarray, event: np.ndarray, x: np.ndarray, z: np.ndarray) -> None:
        order = np.argsort(time)
        time, event, x, z = (np.asarray(a, dtype=float)[order] for a in (time, event, x, z))
        self._x_mean, self._x_sd, self._z_sd = x.mean(0), x.std(0, ddof=1), z.std(0, ddof=1)

        horizon = time[event == 1].max()
        within = time <= horizon
        root_time = np.sqrt(time[within] / horizon)
        nodes, integral = quadrature(root_time)
        self.design = Design(
            x=np.column_stack([np.ones(len(x)), (x - self._x_mean) / self._x_sd]),
            z=((z - z.mean(0)) / self._z_sd)[within],
            event=event[within],
            node_basis=basis(nodes),
            integral=integral,
            event_basis=event[within] @ basis(root_time),
        )
        self._state: HMCState | None = None

    def _kernel(self) -> NUTS:
        # A start taken from the wide priors can land on a wall, which NUTS then never leaves.
        start = {"sigma": 1.0, "normals": np.zeros(self.design.x.shape[1] + len(self._z_sd) + K)}
        return NUTS(
            lambda: model(self.design), dense_mass=True, init_strategy=init_to_value(values=start)
        )

    def run_once(self) -> np.ndarray:
        """Warm up and sample as a user would, with one compilation."""
        run = MCMC(self._kernel(), num_warmup=WARM_UP, num_samples=DRAWS, progress_bar=False)
        run.run(jax.random.PRNGKey(0))
        return self._as_given(np.asarray(run.get_samples()["normals"]))

    def warm_up(self, seed: int) -> None:
        """Compile the sampling loop, and adapt the step size and metric over 1,000 iterations."""
        kernel = self._kernel()
        state = kernel.init(jax.random.PRNGKey(seed), WARM_UP, model_args=(), model_kwargs={})

        def step(state: HMCState, _: None) -> tuple[HMCState, Any]:
            state = kernel.sample(state, (), {})
            return state, state.z["normals"]

        state, _ = jax.jit(lambda start: jax.lax.scan(step, start, length=WARM_UP))(state)
        # A loop compiled ahead of time raises an error where a jitted one would recompile.
        loop = jax.jit(lambda start: jax.lax.scan(step, start, length=DRAWS)[1])
        self._loop = loop.lower(state).compile()
        self._state = jax.block_until_ready(state)

    def sample(self, seed: int) -> tuple[np.ndarray, float]:
        """Return 4,000 draws of (β0, β, γ), shaped (1, draw, 1 + p + q), and the seconds taken.

        Every call starts from the end of warm-up.
        """
        if self._state is None:
            raise RuntimeError("Call warm_up before sample.")
        state = jax.block_until_ready(self._state._replace(rng_key=jax.random.PRNGKey(seed)))
        start = perf_counter()
        normals = jax.block_until_ready(self._loop(state))
        seconds = perf_counter() - start
        return self._as_given(np.asarray(normals))[None], seconds

    def _as_given(self, normals: np.ndarray) -> np.ndarray:
        """The coefficients of the columns as given, from those of the standardised ones."""
        scales = np.concatenate([[1], self._x_sd, self._z_sd])
        draws = normals[:, : len(scales)] / scales
        draws[:, 0] -= draws[:, 1 : 1 + len(self._x_mean)] @ self._x_mean
        return draws
