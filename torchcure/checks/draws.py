"""Whether the draws describe the posterior, and what in the data is likely to blame if not."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

from torchcure.columns.reading import listed
from torchcure.exceptions import ConvergenceWarning
from torchcure.frames.state import FitState
from torchcure.imputation.pool import PooledState
from torchcure.model.spec import is_parametric, tail_of
from torchcure.posterior.convergence import MAX_RHAT, convergence_warning
from torchcure.posterior.run import Run

# Effects that are known to within this, on the model's own scale, have no room to trade places.
_PRECISE = 0.05
_MOST_SD_ERROR = 0.1
# A posterior sd, as a share of the default prior's, at which the data say little. A parameter that
# they bound on one side only has about a half.
_NEAR_THE_PRIOR = 0.4


def doubts(fit: FitState) -> list[Warning]:
    """The warnings about the draws. Those of an imputed fit are judged within each imputation."""
    if not isinstance(fit, PooledState):
        return _of_chains(fit)
    return [
        *_of_chains(replace(cast(FitState, fit), run=fit.run.within)),
        *_too_few_imputations(fit),
    ]


def _too_few_imputations(fit: PooledState) -> Iterator[Warning]:
    """With M imputations, a posterior sd has a relative error of λ / √(2M − 2), for λ missing."""
    if (count := len(fit.run.members)) == 1:
        return
    share, worst = fit.run.missing_information.nan_to_num().max(0)
    if (error := float(share) / math.sqrt(2 * count - 2)) > _MOST_SD_ERROR:
        part, term = fit.terms[int(worst)]
        enough = max(10 * math.ceil(10 * float(share) ** 2 + 0.1), 20)
        yield ConvergenceWarning(
            f"There are too few imputations: {share:.0%} of the information on {part} {term!r} is "
            f"missing, so with {count} its posterior sd has an error of about {error:.0%}. Use "
            + (f"imputations={enough}." if fit.fillable else f"{enough} imputations.")
        )


def _of_chains(fit: FitState) -> list[Warning]:
    """The warning about the chains, if there is one, with what in the data is likely to blame."""
    names = [f"{part} {term!r}" for part, term in fit.terms]
    warning = convergence_warning(fit.run, names, _causes(fit))
    unidentified = _unidentified(fit)
    # Short follow-up has been warned of, and is the reason.
    is_told = fit.follow_up.looks_short and fit.run.model.spec.family != "none"
    if unidentified and (warning or not is_told):
        return [ConvergenceWarning(f"{unidentified} {warning or ''}".strip())]
    return [warning] if warning else []


def _unidentified(fit: FitState) -> str | None:
    """What to say if a parametric model's posterior is nearly as wide as its prior."""
    model, w = fit.run.model, fit.run.w.flatten(0, 1)
    if not is_parametric(spec := model.spec):
        return None
    baseline: Any = model.head.baseline
    at = model.layout.split(w)
    sds = model.layout.by_stratum(at, baseline).std(0, correction=0)
    shares = {"shape": float((sds / sds.new_tensor(baseline.prior_sds)).max())}
    remedy = "Use a distribution with fewer parameters"
    if spec.family != "none":
        sd = float(at.incidence[:, 0].std(correction=0))
        shares["incidence intercept"] = sd / tail_of(spec).intercept_sd
        remedy += ', family="none" if the data show no cure'
    if not (loose := [name for name, share in shares.items() if share > _NEAR_THE_PRIOR]):
        return None
    return (
        f"The data cannot identify the {' and the '.join(loose)} of this {spec.baseline} model: "
        f"the posterior sd is {max(shares.values()):.0%} of the prior's, so what it says past the "
        f"data rests on the prior. {remedy}, or outside evidence as external=."
    )


def _causes(fit: FitState) -> Iterator[str]:
    spec, step = fit.run.model.spec, fit.schema.outcomes.step
    is_short = fit.follow_up.looks_short and not fit.follow_up.rests_on_one_event
    has_own_cure = is_parametric(spec) and spec.family != "none"
    if is_short and (tail_of(spec).assumes_plateau or has_own_cure):
        yield "follow-up is too short to separate cure from timing"
    if not _is_only_the_baseline(fit.run):
        if shared := fit.schema.shared:
            yield (
                f"the effects of {listed(shared)} on cure and on timing can stand in for each "
                "other: keep in both parts only those that need it"
            )
    elif is_parametric(spec):
        yield "the distribution's parameters can stand in for each other: try a simpler one"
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
