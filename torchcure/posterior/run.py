"""The posterior: a model with its draws."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import torch
import torch.distributed as dist
from torch import Tensor

from torchcure._records import expect, expect_tensor, saved
from torchcure._settings import check_count
from torchcure._torch_internals import pytree
from torchcure.inference.coordinates import Coordinates
from torchcure.inference.diagnostics import Mixing, mixing
from torchcure.inference.draws import Trace
from torchcure.likelihood.target import CureTarget
from torchcure.model.baselines import Baseline
from torchcure.model.data import CureData, has_digest
from torchcure.model.layout import PARTS
from torchcure.model.terms import Term, sd_name
from torchcure.nn.distribution import CureDistribution
from torchcure.nn.regression import PromotionTimeCure, coefficients_of, distributions
from torchcure.posterior.options import DTYPES, STREAMS, Plan, check_memory, make_generator
from torchcure.posterior.representative import central_point
from torchcure.posterior.sampler_state import SamplerState, continued, rebuild
from torchcure.posterior.sandwich import Sampled, Sandwich, sandwich_of


def _known_rhat(run: "Run") -> dict[str, Any]:
    """R-hat is saved if it is known, and is not computed only to be saved."""
    return {"saved_rhat": run.mixing.rhat} if "mixing" in vars(run) else {}


@saved("run", parts=_known_rhat)
@dataclass(eq=False, repr=False)
class Run:
    """The posterior behind a `Fit` or a `Posterior`: its draws, and how they were made.

    Only `extend` uses the sampler's state, and rebuilds it if it is missing or out of date.
    """

    model: PromotionTimeCure  # frozen, in float64, with its parameters at the mode
    trace: Trace  # (chain, draw, ...)
    plan: Plan
    digest: str  # of the fitted rows
    partial: bool = False  # Ctrl-C came, and no more work is to be done
    doubts: list[str] = field(default_factory=list)  # about the mode, or a second run that failed
    sandwich: Sandwich | None = None  # from the chains to the draws, under sampling weights
    sampler: SamplerState | None = None
    saved_rhat: Tensor | None = None  # the first rows of R-hat, as they were reported before saving
    # Seeds what is drawn after the fit, such as a new group's effect, so that no two fits share it.
    stream: int = 0

    def check_saved(self) -> None:
        trace, plan, layout = self.trace, self.plan, self.model.layout
        expect(plan.dtype in DTYPES, "plan.dtype", " or ".join(DTYPES), plan.dtype)
        is_counted = min(plan.chains, plan.draws) > 0 and min(plan.warmup, plan.seed) >= 0
        expect(is_counted, "plan", "of counts and a seed", plan)
        expect(0 <= self.stream < STREAMS, "stream", "a 32-bit number", self.stream)
        each, count = (plan.chains, max([1, *trace.w.shape[1:2]])), len(layout.penalized)
        expect_tensor("trace.w", trace.w, (*each, layout.size))
        expect_tensor("trace.log_tau", trace.log_tau, (*each, count), -700, 700)
        expect_tensor("trace.delta", trace.delta, (*each, count), 0)
        expect_tensor("trace.acceptance", trace.acceptance, each, 0, 1)
        expect_tensor("trace.divergent", trace.divergent, each, 0, 1, "bool")
        if self.sandwich is not None:
            centre, stretch = self.sandwich
            expect_tensor("sandwich.centre", centre, [min(centre.numel(), layout.size)])
            expect_tensor("sandwich.stretch", stretch, (len(centre), layout.size))
        if self.saved_rhat is not None:
            expect(self.saved_rhat.ndim == 1, "saved_rhat", "a vector", self.saved_rhat.shape)

    def reweighted(self, rows: Sampled) -> "Run":
        """A new run, as the sampler left it, with draws that allow for sampling weights."""
        coordinates = Coordinates(**cast(SamplerState, self.sampler).coordinates)
        return replace(self, sandwich=sandwich_of(self.model, coordinates, self.trace.w, rows))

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
        return distributions(self.model, w, log_tau, kept, self.stream)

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
        names = ("trace", "sandwich", "sampler", "saved_rhat")
        moved = pytree.tree_map_only(
            Tensor, lambda x: x.to(device), {x: getattr(self, x) for x in names}
        )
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
        done, plan = self.w.shape[1], self.plan
        # Fits from one batch share their seed, and the last draw tells them apart.
        last = int(self.trace.log_tau[0, -1, 0].abs().view(torch.int64))
        generator = make_generator(self.w.device, plan.seed, done, last)
        if self.sampler is None or not self.sampler.suits(target, self.model.layout.core, plan):
            self.sampler = rebuild(target, plan, self.trace, generator, progress)
        trace = continued(self.trace, self.sampler, target, plan, draws, generator, progress, task)
        for name in [name for name in vars(self) if name not in self.__dataclass_fields__]:
            del vars(self)[name]  # What was cached of the draws.
        self.trace, self.partial, self.saved_rhat = trace, trace.w.shape[1] < done + draws, None

    @cached_property
    def coefficients(self) -> Tensor:
        """A summary's rows, on the last axis, in the order of `Layout.row_names`."""
        fixed, sds, columns = coefficients_of(self.model, self.w), self._sds(), []
        for part in PARTS:
            columns += [fixed[part], *(sd[..., None] for t, sd in sds.items() if t.part == part)]
        if "baseline" in fixed:
            columns.append(fixed["baseline"])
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
        found = mixing(torch.cat([self.coefficients, spline, self.trace.log_tau[..., :1]], -1))
        if self.saved_rhat is not None:
            # The two middle draws are equally far from the median, so rounding decides their folded
            # ranks. A saved R-hat stands if such a tie explains the difference, and only then.
            rhat, before = found.rhat[: len(self.saved_rhat)], self.saved_rhat[: len(found.rhat)]
            is_close = (before / rhat - 1).abs() < 0.5 / self.trace.acceptance.numel()
            rhat.copy_(before.where(is_close, rhat))
        return found
