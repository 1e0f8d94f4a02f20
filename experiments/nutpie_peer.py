"""The posterior of the default `Spec()` in PyMC, sampled by nutpie. It needs the `peers` extra.

It runs one chain of NUTS, non-centred, compiled by Numba, with nutpie's low-rank metric.
"""

from time import perf_counter

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

from experiments.peer_model import DRAWS, WARM_UP, PeerModel


class NutpiePeer:
    def __init__(self, model: PeerModel) -> None:
        with pm.Model() as density:
            sigmas = pm.HalfStudentT("sigmas", nu=model.nu, sigma=1, shape=len(model.nu))
            normals = pm.Normal("normals", 0, model.scales, shape=len(model.scales))
            pm.Potential("likelihood", model.log_likelihood(normals, sigmas, pt))
        self.model, self._compiled = model, nutpie.compile_pymc_model(density, backend="numba")

    def sample(self, seed: int) -> tuple[np.ndarray, float]:
        """The draws of what the model reports, as one chain, and the seconds after warm-up.

        The same seed with a single draw gives the seconds to leave out.
        """
        seconds = []
        for draws in (1, DRAWS):
            start = perf_counter()
            trace = nutpie.sample(
                self._compiled,
                draws=draws,
                tune=WARM_UP,
                chains=1,
                cores=1,
                seed=seed + 1,
                progress_bar=False,
                low_rank_modified_mass_matrix=True,
            )
            seconds.append(perf_counter() - start)
        found = (trace.posterior[name].to_numpy() for name in ("normals", "sigmas"))
        return self.model.reported(*found), seconds[1] - seconds[0]
