"""Whether the draws describe the posterior, and what in the data is likely to blame if not."""

from torchcure.columns.reading import listed
from torchcure.frames.state import FitState
from torchcure.model.spec import tail_of
from torchcure.posterior.convergence import convergence_warning


def doubts(fit: FitState) -> list[Warning]:
    """The warning about the draws, if there is one, with what in the data is likely to blame."""
    causes = []
    is_short = fit.follow_up.looks_short and not fit.follow_up.rests_on_one_event
    if is_short and tail_of(fit.run.model.spec).assumes_plateau:
        causes.append("follow-up is too short to separate cure from timing")
    if shared := fit.schema.shared:
        causes.append(
            f"the effects of {listed(shared)} on cure and on timing can stand in for each "
            "other: keep in both parts only those that need it"
        )
    names = [f"{part} {term!r}" for part, term in fit.schema.terms]
    cause = f"{', and that '.join(causes)}." if causes else None
    warning = convergence_warning(fit.run, names, cause)
    return [warning] if warning else []
