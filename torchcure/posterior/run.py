"""A model with its draws."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchcure._progress import progress_bar
from torchcure._settings import check_count
from torchcure.inference.coordinates import Coordinates
from torchcure.inference.diagnostics import Mixing, mixing
from torchcure.inference.laplace import laplace_trace
from torchcure.inference.sampler import KERNELS, draw
from torchcure.inference.trace import Trace
from torchcure.likelihood.density import CureTarget
from torchcure.model.baselines import Baseline
from torchcure.model.data import CureData, has_digest
from torchcure.model.layout import PARTS
from torchcure.model.terms import Term, sd_name
from torchcure.nn.distribution import CureDistribution
from torchcure.nn.regression import PromotionTimeCure, coefficients_of, distributions
from torchcure.posterior.options import DTYPES, Plan, check_memory, make_generator
from torchcure.posterior.representative import central_point
from torchcure.posterior.sandwich import Sandwich
from torchcure.posterior.steering import roughly, steered


@dataclass(eq=False, repr=False)
class Run:
    """What stands behind a `Fit` or a `Posterior`: the draws, and all that extending them needs."""

    model: PromotionTimeCure  # frozen, in float64, with its parameters at the mode
    trace: Trace  # (chain, draw, ...)
    plan: Plan
    coordinates: Coordinates
    tuning: dict[str, Tensor]
    digest: str  # of the fitted rows
    partial: bool = False  # Ctrl-C came, and no more work is to be done
    doubts: list[str] = field(default_factory=list)  # about the mode, or a second run that failed
    sandwich: Sandwich | None = None  # from the chains to the draws, under sampling weights

    @property
    def w(self) -> Tensor:
        """The draws of the model's own vector, (chain, draw, dimension), for its `w` arguments."""
        return self.trace.w if self.sandwich is None else self._stretched

    @cached_property
    def _stretched(self) -> Tensor:
        return cast(Sandwich, self.sandwich)(self.trace.w)

    # Predictions, scores and plots need only the members from here to `central_module`.

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        return self.w.shape[0], self.w.shape[1]

    @property
    def device(self) -> torch.device:
        return self.w.device

    @property
    def dtype(self) -> torch.dtype:
        """The dtype in which users get draws. Distributions are always in float64."""
        return DTYPES[self.plan.dtype]

    @property
    def baseline(self) -> Baseline:
        return self.model.head.baseline

    def blank_rows(self) -> list[Tensor]:
        """One row of each design matrix, with every column at 0 and in no group."""
        return self.model.layout.blank_rows(self.w)

    def distributions(
        self, kept: Tensor | slice | None
    ) -> Callable[[Tensor, Tensor], CureDistribution]:
        """Return a function from rows' two design matrices to their distribution, (draws, rows).

        `kept` picks among the chains' draws, set end to end. None gives one draw, at the central
        point, in which a group that the fit never saw has an effect of 0.
        """
        if kept is None:
            return distributions(self.model, self._central[None])
        w, log_tau = self.w.flatten(0, 1), self.trace.log_tau.flatten(0, 1)
        return distributions(self.model, w, log_tau, kept)

    def central_module(self) -> PromotionTimeCure:
        """Return a frozen copy of the model, with its parameters at the central point."""
        module = copy.deepcopy(self.model)
        module.assign(self._central)
        return module.requires_grad_(False).eval()

    @cached_property
    def _central(self) -> Tensor:
        return central_point(self.model, self.w)

    def to(self, device: torch.device) -> "Run":
        """A copy on another device."""
        names = ("trace", "coordinates", "tuning", "sandwich")
        moved = tree_map_only(Tensor, lambda x: x.to(device), {x: getattr(self, x) for x in names})
        return replace(self, model=copy.deepcopy(self.model).to(device), **moved)

    @property
    def draws(self) -> dict[str, Tensor]:
        """Tensors (chain, draw, ...) under "incidence", "latency", "phi", "tau" and "delta"."""
        smoothing = {
            "tau": self.trace.log_tau[..., 0].exp(),
            "delta": self.trace.delta[..., 0].clone(),
        }
        sds = {f"{term.part}:{sd_name(term)}": sd for term, sd in self._sds().items()}
        draws = self.model.coefficients(self.w) | smoothing | sds
        return {name: values.to(DTYPES[self.plan.dtype]) for name, values in draws.items()}

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Work that follows the draws, which Ctrl-C ends without losing them."""
        try:
            yield
        except KeyboardInterrupt:
            self.partial = True

    def extend(
        self, data: CureData, draws: int, progress: bool | None, group: dist.ProcessGroup | None
    ) -> None:
        if not has_digest(data, self.digest):
            raise ValueError(
                "data must be the rows that were fitted, unchanged and in the same order: the "
                "chains describe those."
            )
        chains, done, dimension = self.w.shape
        draws = check_count("draws", draws, 1)
        check_memory(chains, done + draws, dimension)
        target = CureTarget.of([self.model], [data.to(self.w.device)], group)
        self.add_draws(target, draws, progress, "Sampling")

    @torch.no_grad()
    def add_draws(self, target: CureTarget, draws: int, progress: bool | None, task: str) -> None:
        chains, done, _ = self.w.shape
        # Fits from one batch share their seed, and the last draw tells them apart.
        last = int(self.trace.log_tau[0, -1, 0].abs().view(torch.int64))
        plan, generator = self.plan, make_generator(self.w.device, self.plan.seed, done, last)
        target, frame = steered(target, self.coordinates), self.coordinates
        if plan.method == "laplace":
            more = laplace_trace(roughly(target), frame, chains, draws, generator)
        else:
            kernel = KERNELS[plan.kernel](target.to(DTYPES[plan.dtype]), frame)
            state = kernel.start(*(values[None, :, -1] for values in self.trace[:3]))
            with progress_bar(draws, progress, task=task) as bar:
                tuning = kernel.tuning_from(self.tuning)
                more = draw(kernel, state, tuning, draws, generator, bar.update)
        pairs = zip(self.trace, more, strict=True)
        for cached in ("_stretched", "_central", "coefficients", "mixing"):
            vars(self).pop(cached, None)
        self.trace = Trace._make(torch.cat([old, new[0]], 1) for old, new in pairs)
        self.partial = more.w.shape[2] < draws

    @cached_property
    def coefficients(self) -> Tensor:
        """Each part's fixed effects and then its terms' σ: a summary's rows, on the last axis."""
        fixed, sds, columns = coefficients_of(self.model, self.w), self._sds(), []
        for part in PARTS:
            columns += [fixed[part], *(sd[..., None] for t, sd in sds.items() if t.part == part)]
        return torch.cat(columns, -1)

    def _sds(self) -> dict[Term, Tensor]:
        layout, sds = self.model.layout, (self.trace.log_tau / -2).exp().unbind(-1)
        return {
            term: term.sd_as_given(sd, self.model.spread[layout.columns[term]])
            for term, sd in zip(layout.penalized[1:], sds[1:], strict=True)
        }

    @cached_property
    def mixing(self) -> Mixing:
        """The diagnostics of the coefficients, then of φ less any pinned value, then of τ."""
        free = self.model.layout.split(self.w).baseline
        spline = self.model.head.baseline.constrain(free)[..., : free.shape[-1]]
        return mixing(torch.cat([self.coefficients, spline, self.trace.log_tau[..., :1]], -1))
