"""Rows that all enter late, as they do with age as the time scale."""

from collections.abc import Iterator

from torchcure.empirical.curves import ROUNDING, effective_number
from torchcure.exceptions import DataWarning
from torchcure.frames.problem import Problem
from torchcure.model.spec import is_parametric

# Fewer subjects than this, or than a tenth of all, say next to nothing of the hazard.
_FEW = 10
# The share of the horizon for which that must last to matter.
_LONG = 0.15


def nothing_known_early(problem: Problem) -> Iterator[Warning]:
    """Late entry identifies S(t) / S(entry), and so no probability that counts from time 0."""
    rows, baseline = problem.data, problem.model.head.baseline
    if rows.entry is None:
        return
    entries, order = rows.entry.sort()
    entered = effective_number(rows, lambda values: values[order].cumsum(0))
    known = float(entries[entered > min(_FEW, float(entered[-1]) / 10) - ROUNDING][0])
    if known - baseline.start > _LONG * (baseline.horizon - baseline.start):
        basis, hint = "the prior", " For a quicker fit, leave out the time at risk before then."
        if is_parametric(baseline.spec):
            basis, hint = "the distribution's shape", ""
        yield DataWarning(
            f"Hardly anybody enters before {known:.3g}, so the data cannot say how many have the "
            "event before then. Any cure fraction, and any survival that counts from earlier, "
            f"rest on {basis}. Predict with survived={known:.3g} or later, which the data do "
            f"support.{hint}"
        )
    elif baseline.start:
        yield DataWarning(
            f"Everybody enters late, so the data say nothing of events before {baseline.start:.3g}"
            ", and the model starts there. Its cure fraction and survival are those of subjects "
            f"who are event-free at {baseline.start:.3g}. They are not lifetime figures from time "
            "0, which would be lower. For those who are event-free at a later time, predict with "
            "survived=."
        )
