"""What a fit says when it is asked about times that its data do not reach, or that are past."""

from collections.abc import Sequence
from weakref import WeakSet

import numpy as np

from torchcure.columns.reading import Array
from torchcure.exceptions import DataWarning, FollowUpWarning, warn
from torchcure.frames.state import FitState

# A time is well past the data if it is past both of these multiples. Ten years after a follow-up
# of nine is not.
_HORIZONS, _FOLLOW_UPS = 1.5, 1.25
# The posteriors of the fits that have said so.
_WARNED: WeakSet[object] = WeakSet()


def warn_if_assumed(states: Sequence[FitState], times: Array) -> None:
    """Warn, once for a fit, of a time at which the answer is the tail's assumption.

    On a plateau, an infinite time is let pass: it asks for cure, which was fitted.
    """
    if all(state.run in _WARNED for state in states):
        return
    for state in states:
        baseline, report = state.run.baseline, state.follow_up
        far = times[times > max(_HORIZONS * baseline.horizon, _FOLLOW_UPS * report.last_time)]
        is_level = not report.looks_short or report.rests_on_one_event
        if baseline.tail.assumes_plateau and len(far := far[np.isfinite(far) | (not is_level)]):
            verdict = "The data level off, but cannot show that this lasts"
            if not is_level:
                verdict = "The data reach no plateau, so survival there is probably too high"
            warn(
                FollowUpWarning(
                    f"The answer at time {far.max():g} rests on an assumption, and so does its "
                    f'band: tail="{baseline.spec.tail}" takes events to end at about the horizon, '
                    f"{baseline.horizon:g}, and follow-up ends at {report.last_time:g}. {verdict}. "
                    'Spec(tail="forecast") allows for later events. This is said once for a fit.'
                )
            )
            _WARNED.update(state.run for state in states)
            return


def warn_if_past(times: Array, survived: Array) -> None:
    """Someone who asks for "the next 12 months" with times=12 is told that there is no risk."""
    if (survived > times.max()).sum() > max(len(survived) / 2, 1):  # One row shows no pattern.
        warn(
            DataWarning(
                f"Most rows have survived past the last of the times, {times.max():g}, so their "
                "risk by then is 0. Times count from 0, not from survived: to look ahead, give "
                f"survived + {times.max():g}, or the name of a column that holds it."
            )
        )
