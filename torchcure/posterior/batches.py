"""Many posteriors in batches, so that one data set's failure stays its own."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

from torchcure._console import progress_bar
from torchcure.model.data import CureData
from torchcure.nn.regression import PromotionTimeCure
from torchcure.posterior.drawing import draw_runs
from torchcure.posterior.options import Options, Plan, choose_seed, derive_seed
from torchcure.posterior.run import Run
from torchcure.posterior.second_run import converged

Job = tuple[PromotionTimeCure, CureData]

# Data sets × rows × chains in one batch: enough to hide dispatch, and few enough for the cache.
_BATCH_ELEMENTS = {"cpu": 100_000, "cuda": 16_000_000}
_BATCH_DRAW_BYTES = 2**28


def draw_many(jobs: Mapping[int, Job], options: Options) -> dict[int, Run | Exception]:
    """A run or an error for each job, but for those that an interruption kept from starting."""
    results: dict[int, Run | Exception] = {}
    with progress_bar(len(jobs), options.progress, "fit") as bar:
        for positions, plan in _batches(jobs, options):
            try:
                solved = _solve([jobs[position] for position in positions], plan, options)
            except KeyboardInterrupt:
                if not any(isinstance(result, Run) for result in results.values()):
                    raise
                break
            results.update(zip(positions, solved, strict=True))
            bar.update(len(positions))
            if any(isinstance(result, Run) and result.partial for result in solved):
                break
    return results


def _batches(jobs: Mapping[int, Job], options: Options) -> Iterator[tuple[list[int], Plan]]:
    """Data sets with the same terms, the largest first so that little is padded."""
    by_shape = defaultdict(list)
    for position, (model, _) in sorted(jobs.items(), key=lambda item: -len(item[1][1])):
        layout = model.layout
        is_alone = any(term.is_sparse for term in layout.others)
        clock = model.head.baseline.clock  # A batch shares the quadrature that its slope gives.
        shape = tuple(layout.terms), clock and clock.slope
        by_shape[shape, position if is_alone else None].append(position)
    for waiting in by_shape.values():
        while waiting:
            model, data = jobs[waiting[0]]
            rows, dimension = len(data), len(model.vector())
            plan = options.plan(model.layout, rows, many=True)
            # Measuring the Hessian takes two chains' worth of work for each direction.
            width = plan.chains if plan.method == "mcmc" else 2 * dimension
            size = min(
                _BATCH_ELEMENTS[data.time.device.type] // (max(rows, 100) * width),
                _BATCH_DRAW_BYTES // (8 * plan.chains * plan.draws * dimension),
            )
            batches = -(-len(waiting) // max(size, 1))
            size = -(-len(waiting) // batches)
            yield waiting[:size], plan._replace(seed=derive_seed(plan.seed, waiting[0]))
            del waiting[:size]


def _solve(jobs: list[Job], plan: Plan, options: Options) -> list[Run | Exception]:
    models, datasets = zip(*jobs, strict=True)
    try:
        runs = draw_runs(models, datasets, plan, progress=False)
        quiet = replace(options, progress=False)
        for index, data in enumerate(datasets):
            if not any(run.partial for run in runs):
                runs[index].plan = plan._replace(seed=derive_seed(plan.seed, index))
                runs[index] = converged(runs[index], data, quiet)
    except (RuntimeError, ValueError) as error:
        if len(jobs) == 1:
            return [error]
        plans = (plan._replace(seed=derive_seed(plan.seed, index)) for index in range(len(jobs)))
        return [_solve([job], own, options)[0] for job, own in zip(jobs, plans, strict=True)]
    for run in runs:
        # The seed that a fit reports is the one that repeats the whole call.
        run.plan = run.plan._replace(seed=choose_seed(options.seed))
    return list(runs)
