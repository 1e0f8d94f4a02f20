"""One posterior, with a slower and sturdier run if chains of the default length do not converge."""

from dataclasses import replace

import torch.distributed as dist

from torchcure.inference.hamiltonian import MOST_STEPS
from torchcure.likelihood.target import CureTarget
from torchcure.model.data import CureData
from torchcure.nn.regression import PromotionTimeCure
from torchcure.posterior.convergence import convergence_warning
from torchcure.posterior.drawing import draw_runs
from torchcure.posterior.options import ROOMY_VALUES, Options, Plan, fits_in_memory
from torchcure.posterior.run import Run

_WARMUP, _DRAWS, _MOST_CHAINS = 120, 300, 32
_EXTENSIONS = 2
# With shorter paths the leapfrog kernel would do no better than the first.
_LEAST_STEPS = 8
# Work is counted in rows evaluated, and not timed, so that a seed's draws ignore the load.
# Dispatching one evaluation costs as much as this many rows.
_DISPATCH = 30_000
# Its forces are in float64, and it also moves along valleys.
_LEAPFROG_COST = 3
# All that follows the first run may take so many times its work, or else about half a minute.
_MOST_REPEATS, _LEAST_BUDGET = 3, 2 * 10**9


def posterior_of(
    model: PromotionTimeCure,
    data: CureData,
    options: Options,
    group: dist.ProcessGroup | None = None,
) -> Run:
    """The draws for a float64 model, which the run then owns."""
    target = CureTarget.of([model], [data], group)
    plan = options.plan(model.layout, target.rows)
    (run,) = draw_runs([model], [data], plan, progress=options.progress, target=target)
    return converged(run, data, options, target)


def converged(run: Run, data: CureData, options: Options, target: CureTarget | None = None) -> Run:
    """The run itself, or a better one, unless the user chose its length. Nothing loses it."""
    is_open = options.warmup is None and options.draws is None
    is_curable = run.plan[:2] == ("mcmc", "block")
    if not (_is_doubtful(run) and is_open and is_curable):
        return run
    best = run
    with run.interruptible():
        try:
            target = target or CureTarget.of([run.model], [data])
            budget = max(_MOST_REPEATS * _work(run, target.rows), _LEAST_BUDGET)
            if second := _by_fallback(run, data, options, target, budget):
                best, budget = second, budget - _work(second, target.rows)
            if not run.partial:
                _extend(best, options, target, budget)
        except (MemoryError, RuntimeError, ValueError) as error:  # What was drawn outlasts it.
            best.doubts.append(f"sampling further failed with {error!r:.200}")
        _is_doubtful(best)  # The last diagnostics too are made where Ctrl-C is caught.
    best.partial |= run.partial
    return best


def _is_doubtful(run: Run) -> bool:
    with run.interruptible():
        return not run.partial and convergence_warning(run) is not None
    return False


def _by_fallback(
    first: Run, data: CureData, options: Options, target: CureTarget, budget: int
) -> Run | None:
    """A whole run by the leapfrog kernel, if the budget and the memory allow one."""
    plan = first.plan._replace(
        kernel="leapfrog",
        chains=options.chains or min(first.plan.chains, _MOST_CHAINS),
        warmup=max(_WARMUP, 2 * first.plan.warmup),
        draws=max(_DRAWS, first.plan.draws),
    )
    steps = budget // ((plan.warmup + plan.draws) * _evaluation(first, plan, target.rows)) - 1
    values = (1 + _EXTENSIONS) * plan.chains * plan.draws * first.w.shape[-1]
    if steps < _LEAST_STEPS or values > 4 * ROOMY_VALUES:
        return None
    (second,) = draw_runs(
        [first.model],
        [data],
        plan,
        progress=options.progress,
        target=replace(target, start=first.model.vector()[None]),
        task="Not converged: sampling again, by a slower kernel",
        most_steps=min(steps, MOST_STEPS),
    )
    first.partial = second.partial
    return None if second.partial else second


def _extend(run: Run, options: Options, target: CureTarget, budget: int) -> None:
    plan, task = run.plan, "Not converged: adding draws"
    each = _work(run, target.rows) * plan.draws // (plan.warmup + plan.draws)
    for _ in range(min(_EXTENSIONS, budget // each)):
        chains, done, dimension = run.w.shape
        if not (_is_doubtful(run) and fits_in_memory(chains, done + plan.draws, dimension)):
            return
        run.add_draws(target, plan.draws, options.progress, task)


def _work(run: Run, rows: int) -> int:
    """Each iteration takes a gradient for each step, and one density."""
    plan, steps = run.plan, int(run.sampler.tuning["steps"]) if run.sampler else MOST_STEPS
    return (plan.warmup + plan.draws) * (steps + 1) * _evaluation(run, plan, rows)


def _evaluation(run: Run, plan: Plan, rows: int) -> int:
    rows *= run.baseline.row_cost
    return (plan.chains * rows + _DISPATCH) * (_LEAPFROG_COST if plan.kernel == "leapfrog" else 1)
