"""Whether the draws describe the posterior, and what in the data is likely to blame if not."""

from collections.abc import Iterator

from torchcure.columns.reading import listed
from torchcure.frames.state import FitState
from torchcure.model.spec import tail_of
from torchcure.posterior.convergence import MAX_RHAT, convergence_warning
from torchcure.posterior.run import Run

# Effects that are known to within this, on the model's own scale, have no room to trade places.
_PRECISE = 0.05


def doubts(fit: FitState) -> list[Warning]:
    """The warning about the draws, if there is one, with what in the data is likely to blame."""
    names = [f"{part} {term!r}" for part, term in fit.terms]
    warning = convergence_warning(fit.run, names, _causes(fit))
    return [warning] if warning else []


def _causes(fit: FitState) -> Iterator[str]:
    spec, step = fit.run.model.spec, fit.schema.outcomes.step
    is_short = fit.follow_up.looks_short and not fit.follow_up.rests_on_one_event
    if is_short and tail_of(spec).assumes_plateau:
        yield "follow-up is too short to separate cure from timing"
    if not _is_only_the_baseline(fit.run):
        if shared := fit.schema.shared:
            yield (
                f"the effects of {listed(shared)} on cure and on timing can stand in for each "
                "other: keep in both parts only those that need it"
            )
    elif step and (steps := round(fit.run.model.head.horizon / step)) < 2 * spec.knots:
        yield (
            f"times in {steps} whole steps cannot settle the hazard's shape within a step: give "
            f'the Spec knots={max(steps // 2 + 1, 2)} and spacing="linear"'
        )
    else:
        yield "the baseline hazard has knots where the data say little: give the Spec fewer knots"


def _is_only_the_baseline(run: Run) -> bool:
    """Whether the coefficients are beyond blame: they are precise, or they alone have mixed."""
    is_slow = run.mixing.rhat > MAX_RHAT
    if is_slow.any() and not is_slow[: run.coefficients.shape[-1]].any():
        return True
    fixed = run.model.layout.fixed_effects(run.w).flatten(0, 1)
    return not run.model.layout.others and bool((fixed.std(0, correction=0) < _PRECISE).all())
