"""Whether follow-up starts early enough and lasts long enough, and what a fit is told if not."""

from collections.abc import Iterator
from typing import Any

from torchcure.columns.tables import as_frame
from torchcure.empirical.curves import ROUNDING, effective_number, subjects_among
from torchcure.empirical.follow_up import FollowUp, assess_follow_up, evidence
from torchcure.empirical.horizons import WITNESSES
from torchcure.exceptions import DataWarning, FollowUpWarning
from torchcure.frames.outcomes import OutcomeColumns, Rounding, check_rounding
from torchcure.frames.problem import Problem
from torchcure.lifetables.link import Link
from torchcure.model.data import CureData
from torchcure.model.spec import is_parametric, tail_of

_SEE = "fit.cure_sensitivity() shows how much rests on the tail."

# Fewer subjects than this, or than a tenth of all, say next to nothing of the hazard.
_FEW = 10
# The share of the horizon for which that must last to matter.
_LONG = 0.15


def check_follow_up(
    data: Any,
    *,
    time: str | tuple[str, str],
    event: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    background: str | Link | None = None,
    rounding: Rounding = "auto",
    subject: str | None = None,
    sampling_weights: str | None = None,
) -> FollowUp:
    """Measure whether the survival curve reaches a plateau. The arguments are those of `fit`.

    Example:
        >>> import torchcure as tc
        >>> short = tc.simulation.simulate(300, setting=4, seed=0)
        >>> tc.check_follow_up(short, time="time", event="event").looks_short
        True
    """
    frame = as_frame(data)
    columns = OutcomeColumns.named(
        frame, time, event, entry, weights, background, subject, sampling_weights
    )
    columns = columns.rounded(frame, check_rounding(rounding, time))
    rows = CureData(**columns.read(frame))
    columns.check_fittable(rows)
    return assess_follow_up(rows, columns.link.lives(frame) if columns.link else None)


def short_follow_up(problem: Problem) -> Iterator[Warning]:
    """The advice on shared covariates follows Lemma 1 of Bremhorst and Lambert (2016)."""
    report, spec = problem.follow_up, problem.model.spec
    name, tail = spec.tail, tail_of(spec)
    if not report.looks_short or tail.advice is None or spec.family == "none":
        return
    if report.rests_on_one_event:
        effect = f"The {name} tail keeps one subject from deciding the cure fraction, so keep it."
        if is_parametric(spec):
            effect = "It can decide the distribution's shape, and with that the cure fraction."
        elif not tail.resists_stragglers:
            effect = f'With tail="{name}" it can decide the cure fraction; with "thin" it cannot.'
        yield FollowUpWarning(
            f"One late event, near {report.last_event:g}, breaks what is otherwise a plateau. "
            f"Check that it is recorded rightly. {effect} {_SEE}"
        )
        return
    sentences = [
        f"Follow-up looks too short to tell cure from a late event: {evidence(report)}.",
        tail.advice.format(name=name),
    ]
    strata = problem.schema.others.get(problem.model.layout.strata)  # type: ignore[arg-type]
    if shared := [x for x in problem.schema.shared if not (strata and x in strata.variables)]:
        sentences.append(
            "Without a plateau the data cannot split an effect between cure and timing, and "
            f"incidence and latency share {', '.join(map(repr, shared))}: keep each in one part "
            "only."
        )
    is_ended = report.followed_past_last_event == 0 and not is_parametric(spec)
    if is_ended and _ends_in_a_crowd(problem.rows):
        # Coarse visits and miscoded censorings look the same, so only the user can waive it.
        sentences.append(
            "But if all who are left must have the event then, as when loans mature, there is "
            "nothing to forecast: keep this tail."
        )
    yield FollowUpWarning(" ".join([*sentences, _SEE]))


def _ends_in_a_crowd(rows: CureData) -> bool:
    return subjects_among(rows, rows.event & (rows.time == rows.time.max())) > WITNESSES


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
