"""What is done when chains of the default length do not converge: a slower and sturdier run."""

import torch.distributed as dist

from torchcure.likelihood.arranging import merged
from torchcure.model.data import CureData
from torchcure.nn.regression import PromotionTimeCure
from torchcure.posterior.convergence import convergence_warning
from torchcure.posterior.drawing import draw_runs
from torchcure.posterior.options import Options
from torchcure.posterior.run import Run

_EXTENSIONS = 2


def posterior_of(model: PromotionTimeCure, data: CureData, options: Options) -> Run:
    plan = options.plan_for(model.layout, data)
    (run,) = draw_runs([model], [data], plan, progress=options.progress, compile=options.compile)
    return converged(run, data, options)


def converged(
    run: Run,
    data: CureData,
    options: Options,
    rows: int | None = None,
    group: dist.ProcessGroup | None = None,
) -> Run:
    """The run itself, or one by the roaming kernel in its place. `rows` counts every shard's."""
    if run.partial or not convergence_warning(run):
        return run
    plan = options.second_plan(run.plan, run.model.layout, rows or len(merged(data)))
    if plan is None:
        return run
    if plan.kernel == run.plan.kernel:
        return _extended(run, data, options.progress, group)
    model, progress = run.model, options.progress
    try:
        (second,) = draw_runs([model], [data], plan, progress=progress, compile=False, group=group)
    except KeyboardInterrupt:
        run.partial = True
        return run
    return _extended(second, data, progress, group)


def _extended(
    run: Run, data: CureData, progress: bool | None, group: dist.ProcessGroup | None
) -> Run:
    for _ in range(_EXTENSIONS):
        if run.partial or not convergence_warning(run):
            break
        try:
            run.extend(data, run.plan.draws, progress, group)
        except KeyboardInterrupt:
            run.partial = True
    return run
