"""What a sampler needs in order to go on drawing. No prediction or summary depends on it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcure._console import progress_bar
from torchcure._records import saved
from torchcure.inference.adaptation import dense_places
from torchcure.inference.coordinates import Coordinates
from torchcure.inference.draws import Trace
from torchcure.inference.laplace import laplace_trace, skew_corrected
from torchcure.inference.sampler import KERNELS, draw
from torchcure.likelihood.target import CureTarget
from torchcure.posterior.options import DTYPES, Plan
from torchcure.posterior.surrogate import mode_and_target, surrogate_of, with_surrogate

# The squared distance from the mode, in posterior sds, that is close enough.
_MODE_TOLERANCE = 1e-3
# A saved state that asks for longer paths than this is not believed.
_MOST_STEPS = 256


@saved("sampler_state")
class SamplerState(NamedTuple):
    """The sampler's coordinates and its kernel's tuning, each as tensors by name.

    A file's may be from a release whose sampler had other names or shapes. So they are checked only
    when more draws are asked for, and are made afresh if they no longer suit.
    """

    coordinates: dict[str, Tensor]
    tuning: dict[str, Tensor]

    @classmethod
    def of(cls, coordinates: Coordinates, tuning: dict[str, Tensor]) -> "SamplerState":
        return cls(coordinates._asdict(), tuning)

    def suits(self, target: CureTarget, core: int, plan: Plan) -> bool:
        """Whether today's sampler can use it, for a model with so many rotated coefficients."""
        d, count = target.start.shape[-1], len(target.penalties)
        shapes: dict[str, Any] = dict.fromkeys(("origin", "q0", "b"), (1, d))
        shapes |= dict.fromkeys(("basis", "inverse", "coupling"), (core, core))
        shapes |= {"follow": (core, d - core), "lam": (count, d), "log_tau": (1, count)}
        if not _have_shapes(self.coordinates, shapes):
            return False
        if plan.method == "laplace":
            return True
        if plan.kernel == "univariate":
            return _have_shapes(self.tuning, {"scale": (1, d)})
        dense = dense_places(Coordinates(**self.coordinates), target.penalties)
        size = d + count if dense is None else len(dense)
        shapes = {"shift": (1, d + count), "step_size": (1, 1), "steps": (1, 1)}
        shapes |= dict.fromkeys(("scale", "unscale"), (size, size))
        shapes |= {} if dense is None else {"spread": (1, d + count)}
        return _have_shapes(self.tuning, shapes) and 1 <= int(self.tuning["steps"]) <= _MOST_STEPS


def _have_shapes(tensors: dict[str, Tensor], shapes: dict[str, Any]) -> bool:
    """Whether they are finite float64, with these shapes after an axis of one data set."""
    return tensors.keys() == shapes.keys() and all(
        x.shape == (1, *shapes[name]) and x.dtype == torch.float64 and x.isfinite().all()
        for name, x in tensors.items()
    )


def rebuild(
    target: CureTarget, plan: Plan, trace: Trace, generator: torch.Generator, progress: bool | None
) -> SamplerState:
    """Find the mode again, and tune the kernel by a warm-up that starts at the last draws."""
    search, target = mode_and_target(target, _MODE_TOLERANCE)
    target = target.to(DTYPES[plan.dtype])
    if plan.method == "laplace":
        return SamplerState.of(skew_corrected(target, search.coordinates)[0], {})
    kernel = KERNELS[plan.kernel](target, search.coordinates)
    with progress_bar(plan.warmup, progress, task="Tuning the sampler again") as bar:
        _, tuning = kernel.warm_up(kernel.start(*_last(trace)), plan.warmup, generator, bar.update)
    return SamplerState.of(search.coordinates, tuning.tensors())


def continued(
    trace: Trace,
    state: SamplerState,
    target: CureTarget,
    plan: Plan,
    draws: int,
    generator: torch.Generator,
    progress: bool | None,
    task: str,
) -> Trace:
    """The trace with so many more draws of each chain, or those that were made before a Ctrl-C."""
    coordinates = Coordinates(**state.coordinates)
    target = with_surrogate(target, coordinates)
    if plan.method == "laplace":
        more = laplace_trace(surrogate_of(target), coordinates, len(trace.w), draws, generator)
    else:
        kernel = KERNELS[plan.kernel](target.to(DTYPES[plan.dtype]), coordinates)
        start, tuning = kernel.start(*_last(trace)), kernel.tuning_from(state.tuning)
        with progress_bar(draws, progress, task=task) as bar:
            more = draw(kernel, start, tuning, draws, generator, bar.update)
    if not more.w.isfinite().all():
        raise ValueError("The new draws are not finite, and were not kept. Fit the model again.")
    return Trace._make(torch.cat([old, new[0]], 1) for old, new in zip(trace, more, strict=True))


def _last(trace: Trace) -> list[Tensor]:
    """Each chain's last w, log τ and δ, as a batch of one data set."""
    return [values[None, :, -1] for values in (trace.w, trace.log_tau, trace.delta)]
