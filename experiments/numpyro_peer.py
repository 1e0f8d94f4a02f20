"""The posterior of the default `Spec()` in NumPyro, as the peer in the speed benchmarks.

It runs one chain of NUTS, non-centred, with a dense metric, in float64 on one thread. Import it
before anything else imports JAX, or the thread limit is ignored.
"""

import os
from time import perf_counter
from typing import Any

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
# XLA sizes its own thread pool from this, whatever the flags say.
os.environ["PJRT_NPROC"] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.hmc import HMCState

from experiments.peer_model import DRAWS, WARM_UP, PeerModel

numpyro.enable_x64()


class NumPyroPeer:
    def __init__(self, model: PeerModel, warmup: int = WARM_UP, draws: int = DRAWS) -> None:
        self.model, self.warmup, self.draws = model, warmup, draws
        self._state: HMCState | None = None

    def _density(self) -> None:
        sigmas = numpyro.sample("sigmas", dist.FoldedDistribution(dist.StudentT(self.model.nu)))
        normals = numpyro.sample("normals", dist.Normal(0.0, self.model.scales).to_event(1))
        numpyro.factor("likelihood", self.model.log_likelihood(normals, sigmas, jnp))

    def _kernel(self) -> NUTS:
        # A start taken from the wide priors can land on a wall, which NUTS then never leaves.
        start = {"sigmas": np.ones_like(self.model.nu), "normals": np.zeros_like(self.model.scales)}
        return NUTS(self._density, dense_mass=True, init_strategy=init_to_value(values=start))

    def run_once(self) -> np.ndarray:
        """Warm up and sample as a user would, with one compilation."""
        run = MCMC(self._kernel(), num_warmup=WARM_UP, num_samples=DRAWS, progress_bar=False)
        run.run(jax.random.PRNGKey(0))
        return self.model.reported(**{k: np.asarray(x) for k, x in run.get_samples().items()})

    def warm_up(self, seed: int) -> None:
        """Compile the sampling loop, and adapt the step size and metric over 1,000 iterations."""
        kernel = self._kernel()
        state = kernel.init(jax.random.PRNGKey(seed), self.warmup, model_args=(), model_kwargs={})

        def step(state: HMCState, _: None) -> tuple[HMCState, Any]:
            state = kernel.sample(state, (), {})
            return state, state.z

        if self._state is None:
            self._warm = jax.jit(lambda start: jax.lax.scan(step, start, length=self.warmup)[0])
        self._state, is_first = jax.block_until_ready(self._warm(state)), self._state is None
        if is_first:
            # A loop compiled ahead of time raises an error where a jitted one would recompile.
            loop = jax.jit(lambda start: jax.lax.scan(step, start, length=self.draws)[1])
            self._loop = loop.lower(self._state).compile()

    def sample(self, seed: int) -> tuple[np.ndarray, float]:
        """Return 4,000 draws of what the model reports, as one chain, and the seconds taken.

        Every call starts from the end of warm-up.
        """
        if self._state is None:
            raise RuntimeError("Call warm_up before sample.")
        state = jax.block_until_ready(self._state._replace(rng_key=jax.random.PRNGKey(seed)))
        start = perf_counter()
        free = jax.block_until_ready(self._loop(state))
        seconds = perf_counter() - start
        reported = self.model.reported(np.asarray(free["normals"]), np.exp(free["sigmas"]))
        return reported[None], seconds
