"""Many frames at once, so that one's failure stays its own."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from torchcure import checks
from torchcure._torch_settings import with_default_settings
from torchcure.columns.reading import listed
from torchcure.columns.tables import is_table
from torchcure.exceptions import DataWarning, warn
from torchcure.fitting import checked
from torchcure.frames.problem import Problem
from torchcure.frames.request import Request, takes
from torchcure.posterior.batches import draw_many
from torchcure.results.fit import Fit


@takes(Request)
@with_default_settings
def fit_many(frames: Iterable[Any], request: Request) -> list[Fit | Exception]:
    """Fit many frames in batches, with the arguments of `fit`. By default each gets 8 chains.

    Returns:
        A fit for each frame, in order. A frame that failed has its exception in its place. Each
        kind of warning is raised once, with the frames' positions; `Fit.warnings` has the rest.

    Example:
        >>> import torchcure as tc
        >>> frames = [tc.simulation.simulate(300, seed=seed) for seed in (0, 1)]
        >>> fits = tc.fit_many(frames, time="time", event="event", method="laplace", seed=0)
        >>> [float(each.average_cure()["median"].item()) for each in fits]
        [0.28, 0.27]
    """
    if is_table(frames) or isinstance(frames, Mapping):
        raise TypeError(f"frames must be a list of DataFrames; got one {type(frames).__name__}.")
    if request.missing != "raise":
        raise ValueError(
            "fit_many cannot impute: a frame's imputations already make a batch. Call "
            'tc.fit(..., missing="impute") for each frame.'
        )
    request.settled()  # A bad argument is no one frame's failure.
    problems, errors = {}, {}
    for position, frame in enumerate(frames := list(frames)):
        try:
            problems[position] = Problem.of(frame, request)
        except (ValueError, TypeError) as error:
            errors[position] = error
    runs = errors | draw_many(
        {at: (x.model, x.data) for at, x in problems.items()}, request.options()
    )
    unfinished = InterruptedError("The run was interrupted before this data set was fitted.")
    results: list[Fit | Exception] = [unfinished] * len(frames)
    is_stopped = False
    for at, run in runs.items():
        if isinstance(run, Exception):
            results[at] = run
            continue
        before: list[Warning] = []
        was_partial = run.partial
        with run.interruptible():
            before = checks.of_rows(problems[at])
        run.partial |= is_stopped  # After Ctrl-C a drawn fit is handed back, but not checked.
        results[at] = fit = Fit(checked(problems[at], run, before))
        is_stopped |= fit.partial and not was_partial
    _report(results)
    return results


def _report(results: list[Fit | Exception]) -> None:
    """One warning for the failures, and one for each kind of warning."""
    cases: dict[tuple[type[Warning], str], dict[int, Exception]] = defaultdict(dict)
    for position, result in enumerate(results):
        if isinstance(result, Exception):
            cases[DataWarning, "failed, and have their errors in place of fits"][position] = result
        for warning in result.warnings if isinstance(result, Fit) else ():
            cases[type(warning), "have this warning"].setdefault(position, warning)
    for (kind, fate), found in cases.items():
        count, first = f"{len(found):,} of the {len(results):,} data sets", found[min(found)]
        warn(kind(f"{count} {fate} (positions {listed(found, 10)}). The first: {first}"))
