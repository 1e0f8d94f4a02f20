"""From models and data to posteriors: the mode, the reparametrization, then the draws."""

import copy
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchcure._console import progress_bar
from torchcure.inference.chains import overdispersed_starts
from torchcure.inference.coordinates import Coordinates
from torchcure.inference.draws import Trace
from torchcure.inference.hamiltonian import MOST_STEPS, BlockKernel
from torchcure.inference.laplace import laplace_trace, skew_corrected
from torchcure.inference.mode import ModeSearch
from torchcure.inference.sampler import KERNELS, draw
from torchcure.likelihood.target import CureTarget
from torchcure.model.data import CureData, digest
from torchcure.model.layout import Layout
from torchcure.model.spec import is_parametric
from torchcure.nn.regression import PromotionTimeCure
from torchcure.posterior.options import (
    DTYPES,
    MANY_ROWS,
    STREAMS,
    Plan,
    derive_seed,
    make_generator,
    outcome_key,
)
from torchcure.posterior.run import Run
from torchcure.posterior.sampler_state import SamplerState
from torchcure.posterior.surrogate import mode_and_target, surrogate_of, without_floor

# The squared distance from the mode, in posterior sds, that is close enough to start from.
_MODE_TOLERANCE = 1e-3
# A mean this many sds from the mode shows a posterior too skewed for a normal distribution.
_MOST_SKEW = 0.5
# For each sd that a large term moves the intercept, its σ is low by a quarter of an sd or more.
_MOST_SHIFT = 3.0
# For groups it is low by about 0.4 sd for each, and by about as many sds as their effects move.
_MOST_GROUP_SHIFT, _MOST_GROUP_MOVE = 1.25, 0.75


@torch.no_grad()
def draw_runs(
    models: Sequence[PromotionTimeCure],
    datasets: Sequence[CureData],
    plan: Plan,
    *,
    progress: bool | None,
    target: CureTarget | None = None,
    task: str = "Sampling",
    most_steps: int = MOST_STEPS,
) -> list[Run]:
    """One posterior for each float64 model, which it then owns. All have one spec and size.

    Args:
        target: Theirs, if it has been made already.
    """
    digests = [digest(data) for data in datasets]
    search, target = mode_and_target(target or CureTarget.of(models, datasets), _MODE_TOLERANCE)
    _check_finite([search.decrement, *search.coordinates], datasets)
    baselines = (model.head.baseline for model in models)
    seen = [x.tail.seen(data, x.horizon) for x, data in zip(baselines, datasets, strict=True)]
    generator = make_generator(target.start.device, plan.seed, outcome_key(seen, target.group))
    coordinates, dtype = search.coordinates, DTYPES[plan.dtype]
    tuning: dict[str, Tensor] = {}
    if plan.method == "laplace":
        coordinates, skew = skew_corrected(target.to(dtype), coordinates)
        trace = laplace_trace(surrogate_of(target), coordinates, plan.chains, plan.draws, generator)
    else:
        bare = without_floor(target, coordinates) if plan.kernel == "block" else None
        target = target.to(dtype)
        # With many rows, warm-up reads only the coreset. The draws that follow read them all.
        cheap = surrogate_of(target)
        kernel = KERNELS[plan.kernel](cheap, coordinates)
        if isinstance(kernel, BlockKernel):
            kernel.most_steps = most_steps
            if target.rows > MANY_ROWS:
                kernel.aim_for_independence()
            if bare is not None:
                kernel.use_surrogate(bare)
        state = kernel.start(*overdispersed_starts(cheap, coordinates, plan.chains, generator))
        with progress_bar(plan.warmup + plan.draws, progress, task=task) as bar:
            with torch.inference_mode():
                state, frozen = kernel.warm_up(state, plan.warmup, generator, bar.update)
            if cheap is not target:
                kernel = KERNELS[plan.kernel](target, coordinates)
                state = kernel.start(*state[:3])
            trace = draw(kernel, state, frozen, plan.draws, generator, bar.update)
        tuning = frozen.tensors()

    def run_of(index: int, is_interrupted: bool) -> Run:
        model = models[index]
        _check_finite((values[index] for values in trace[:3]), datasets)
        model.assign(search.expansion.point[index, 0])
        run = Run(
            model.requires_grad_(False),
            Trace._make(_own(values[index]) for values in trace),
            plan,
            digests[index],
            partial=is_interrupted or trace.w.shape[2] < plan.draws,
            sampler=SamplerState.of(
                Coordinates._make(_own(values[index, None]) for values in coordinates),
                {name: _own(values[index, None]) for name, values in tuning.items()},
            ),
            stream=derive_seed(generator.initial_seed(), index) % STREAMS,
        )
        if plan.method == "laplace":
            run.doubts = _laplace_doubts(search, index, model.layout, skew[index])
        return run

    try:
        return [run_of(index, False) for index in range(len(models))]
    except KeyboardInterrupt:  # The draws are made, and only need handing over.
        return [run_of(index, True) for index in range(len(models))]


def float64_copy(model: PromotionTimeCure) -> PromotionTimeCure:
    return copy.deepcopy(model).double()


def mode_doubts(search: ModeSearch, index: int) -> list[str]:
    doubts = []
    if not search.converged[index]:
        distance = float(search.decrement[index].sqrt())
        doubts.append(f"the search for the mode stopped about {distance:.2g} sd short of it")
    if not search.is_definite[index]:
        doubts.append("the Hessian at the mode is not positive definite")
    return doubts


def _check_finite(tensors: Iterable[Tensor], datasets: Sequence[CureData]) -> None:
    if all(bool(values.isfinite().all()) for values in tensors):
        return
    causes = [
        "many events are tied, and are better read as rounded times or given as intervals",
        "a few times or covariates are extreme, or the Spec's horizon or priors are in other units",
    ]
    if any(data.background is not None for data in datasets):
        causes.insert(0, "the background hazard is not per unit of the data's time")
    raise ValueError(
        "The posterior could not be computed: it overflows, or has no maximum. The likely cause is "
        f"that {', or that '.join(causes)}."
    )


def _laplace_doubts(search: ModeSearch, index: int, layout: Layout, skew: Tensor) -> list[str]:
    doubts = mode_doubts(search, index)
    reported = [layout.fixed_effects(skew)]
    if is_parametric(layout.spec):
        reported.append(layout.split(skew).baseline)
    largest, shift = torch.cat(reported, -1).abs().amax(-1).tolist()
    if largest > _MOST_SKEW:
        doubts.append(f"the posterior is skewed, with a mean {largest:.1f} sd from the mode")
    groups = [skew.sum(0)[layout.spans[term]] for term in layout.others if term.is_sparse]
    are_small = any(shift > _MOST_GROUP_SHIFT or x.norm() > _MOST_GROUP_MOVE for x in groups)
    if shift > _MOST_SHIFT or are_small:
        doubts.append("with so many uncertain effects, it understates their sd")
    if sum(layout.spans[term].start >= layout.core for term in layout.penalized) > 1:
        doubts.append("it takes large groups for independent, and understates a nested one's sd")
    return doubts


def _own(values: Tensor) -> Tensor:
    """A copy, so that one posterior does not keep the whole batch in memory."""
    return values.clone(memory_format=torch.contiguous_format)
