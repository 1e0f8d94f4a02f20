"""Whether follow-up is long enough, and what a fit is told if it is not."""

from collections.abc import Iterator
from typing import Any

from torchcure.columns.tables import as_frame
from torchcure.empirical.curves import subjects_among
from torchcure.empirical.follow_up import FollowUp, assess_follow_up, evidence
from torchcure.empirical.horizons import WITNESSES
from torchcure.exceptions import FollowUpWarning
from torchcure.frames.outcomes import OutcomeColumns, Rounding, check_rounding
from torchcure.frames.problem import Problem
from torchcure.lifetables.link import Link
from torchcure.model.data import CureData
from torchcure.model.spec import is_parametric, tail_of

_SEE = "fit.cure_sensitivity() shows how much rests on the tail."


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
