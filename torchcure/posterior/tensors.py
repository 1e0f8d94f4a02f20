"""The mode and the posterior of a model, for data held as tensors."""

import copy
from dataclasses import replace
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torchcure._pickling import pickle_as_contents
from torchcure._records import saved
from torchcure._settings import check_number
from torchcure._torch_settings import with_default_settings
from torchcure.exceptions import ConvergenceWarning, warn
from torchcure.inference.coordinates import penalized
from torchcure.inference.mode import search_mode
from torchcure.likelihood.target import CureTarget
from torchcure.model.data import CureData
from torchcure.nn.distribution import CureDistribution
from torchcure.nn.regression import PromotionTimeCure
from torchcure.nn.start import pooled
from torchcure.posterior.convergence import convergence_warning
from torchcure.posterior.drawing import float64_copy, mode_doubts
from torchcure.posterior.options import KernelName, Method, Options, check_memory
from torchcure.posterior.run import Run
from torchcure.posterior.second_run import posterior_of

_TOLERANCE = 1e-8


class Mode(NamedTuple):
    """What `find_mode` returns.

    Attributes:
        w: The model's vector [φ, β0, β, γ] at the mode, (dimension,).
        tau: The roughness weight there.
        hessian: Of the negative log-posterior in w at that τ, (dimension, dimension).
        converged: Whether w is within 1e-4 posterior sds of a maximum.
    """

    w: Tensor
    tau: float
    hessian: Tensor
    converged: bool


class Posterior:
    """What `sample` returns.

    Example:
        The examples of the methods go on from this one, and it from `PromotionTimeCure`'s.

        >>> posterior = tc.sample(model, rows, method="laplace", draws=500, seed=0)
        >>> posterior.draws["incidence"].shape
        torch.Size([1, 500, 3])
    """

    def __init__(self, run: Run) -> None:
        self._run = run

    @property
    def model(self) -> PromotionTimeCure:
        """A frozen float64 copy of the model, with its parameters at the mode."""
        return copy.deepcopy(self._run.model)

    @property
    def partial(self) -> bool:
        """Whether sampling was interrupted before it had made the draws asked for."""
        return self._run.partial

    @property
    def w(self) -> Tensor:
        """The draws of the model's own vector, (chain, draw, dimension), for its `w` arguments."""
        return self._run.w

    @property
    def draws(self) -> dict[str, Tensor]:
        """Tensors (chain, draw, ...) under "incidence", "latency", "phi", "tau" and "delta"."""
        return self._run.draws

    def distribution(self, incidence: Tensor, latency: Tensor | None = None) -> CureDistribution:
        """The event times of rows (n, p) and (n, q) under each draw: batched as (draws, n).

        Example:
            >>> posterior.distribution(rows.incidence[:5], rows.latency[:5]).cure_probability.shape
            torch.Size([500, 5])
        """
        return self._run.model(incidence, latency, self.w.flatten(0, 1))

    @with_default_settings
    def extend(
        self,
        data: CureData,
        draws: int,
        *,
        progress: bool | None = None,
        group: dist.ProcessGroup | None = None,
    ) -> "Posterior":
        """Add so many draws to each chain, with no new warm-up. `data` are the fitted rows.

        Example:
            >>> short = tc.sample(model, rows, method="laplace", draws=500, seed=0)
            >>> _ = short.extend(rows, 200)
            >>> short.w.shape
            torch.Size([1, 700, 18])
        """
        self._run.extend(data, draws, progress, group)
        if warning := convergence_warning(self._run):
            warn(warning)
        return self

    def __repr__(self) -> str:
        chains, draws, dimension = self.w.shape
        partial = ", partial=True" if self.partial else ""
        return f"Posterior({chains=}, {draws=}, {dimension=}{partial})"


saved("posterior", in_files=False)(Posterior)
pickle_as_contents(Posterior, by_value=True)


@with_default_settings
@torch.no_grad()
def find_mode(
    model: PromotionTimeCure,
    data: CureData,
    *,
    tau: float | None = None,
    delta: float | None = None,
    group: dist.ProcessGroup | None = None,
) -> Mode:
    """Move the model's parameters to the posterior mode, by LBFGS.

    Args:
        tau: Fixes the roughness weight τ.
        delta: Fixes δ instead and maximises over τ too, as the paper does. With neither, τ is
            set near the median of its marginal posterior.
        group: The process group whose ranks each hold a shard of the rows.

    Example:
        >>> fresh = tc.PromotionTimeCure.from_data(rows)  # see `PromotionTimeCure`
        >>> tc.find_mode(fresh, rows).converged
        True
        >>> fresh.coefficients()["incidence"].tolist()
        [0.69, 0.88, -0.48]
    """
    _check_pair(model, data)
    if tau is not None and delta is not None:
        raise ValueError("Give tau or delta, not both: a fixed tau leaves delta nothing to do.")
    tau = None if tau is None else check_number("tau", tau, 0)
    delta = None if delta is None else check_number("delta", delta, 0)
    check_memory(1, model.layout.size, model.layout.size)  # For the Hessian.
    target = CureTarget.of([float64_copy(model)], [data], group)
    search = search_mode(target, tau=tau, delta=delta, tolerance=_TOLERANCE)
    if doubts := mode_doubts(search, 0):
        remedy = "Try a larger tau, fewer covariates or narrower priors."
        warn(ConvergenceWarning(f"The mode is doubtful: {'; '.join(doubts)}. {remedy}"))

    w, weights = search.expansion.point[0, 0], search.coordinates.log_tau.exp()
    weight = tau or float(weights[0, 0, 0])
    whole = search.expansion.curvature
    if search.coordinates.has_diagonal_block:
        whole = search.expansion.hvp(torch.ones_like(w).diag()[None])
    hessian = penalized((whole + whole.mT) / 2, target.penalties, weights)[0]
    model.assign(w)
    dtype = model.incidence.dtype
    return Mode(w.to(dtype), weight, hessian.to(dtype), not doubts)


@with_default_settings
def sample(
    model: PromotionTimeCure,
    data: CureData,
    *,
    method: Method = "mcmc",
    kernel: KernelName = "block",
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    compile: bool = False,
    group: dist.ProcessGroup | None = None,
) -> Posterior:
    """Draw from the posterior, on the model's device and in its dtype. The model is left as it is.

    The options are those of `fit`.

    Args:
        group: The process group whose ranks each hold a shard of the rows. Every rank gets the
            same draws, from the first rank's seed.

    Example:
        >>> posterior = tc.sample(model, rows, method="laplace", seed=0)  # see `PromotionTimeCure`
        >>> posterior.draws["incidence"].mean((0, 1)).tolist()
        [0.68, 0.88, -0.48]
    """
    _check_pair(model, data)
    dtype = model.incidence.dtype
    options = Options(method, kernel, chains, warmup, draws, seed, dtype, progress, compile)
    if group is not None:  # The first rank's seed serves all, and it alone shows progress.
        own = torch.tensor(options.seed if group.rank() == 0 else 0, device=data.time.device)
        progress = progress if group.rank() == 0 else False
        options = replace(options, seed=int(pooled(own, group)), progress=progress)
    run = posterior_of(float64_copy(model), data, options, group)
    if warning := convergence_warning(run):
        warn(warning)
    return Posterior(run)


def _check_pair(model: PromotionTimeCure, data: CureData) -> None:
    if not isinstance(model, PromotionTimeCure) or not isinstance(data, CureData):
        raise TypeError(
            "Expected a PromotionTimeCure and a CureData; "
            f"got {type(model).__name__} and {type(data).__name__}."
        )
    if model.incidence.device != data.time.device:
        raise ValueError(
            f"The model is on {model.incidence.device} and the data are on {data.time.device}. "
            "Move one of them with .to()."
        )
    if len(data) == 0:
        raise ValueError("data has no rows.")
