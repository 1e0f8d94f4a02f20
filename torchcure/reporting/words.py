"""A fit's methods and assumptions, as sentences that are true of it."""

import platform
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import zip_longest

import torch

from torchcure._version import __version__
from torchcure.frames.state import FitState
from torchcure.imputation.pool import Pool, PooledState
from torchcure.model.spec import is_parametric, tail_of
from torchcure.results.printing import count, formula

_FAMILIES = {
    "promotion": "promotion time (non-mixture) cure model",
    "mixture": "mixture cure model",
    "none": "survival model with no cure",
}
_INCIDENCE = {
    "promotion": "log mean number of latent causes",
    "mixture": "log odds of being susceptible",
}
_WHOSE = {"promotion": "a latent cause", "mixture": "the susceptible", "none": "all subjects"}
_DISTRIBUTIONS = {
    "loglogistic": "log-logistic",
    "lognormal": "log-normal",
    "gengamma": "generalised gamma",
    "weibull": "Weibull",
    "gompertz": "Gompertz",
}
_TAILS = {
    "thin": "Events were assumed to have all but ended by time {horizon:.4g}, through a prior that "
    "leaves little of the event time distribution past it.",
    "zero": "Subjects who were followed past time {horizon:.4g} with no event were assumed cured.",
    "open": "The baseline hazard was assumed constant past time {horizon:.4g}. No plateau was "
    "assumed, so the cure fraction leans on the intercept's prior.",
    "pinned": "Events were assumed to have all but ended by time {horizon:.4g}, by fixing the last "
    "spline coefficient.",
    "forecast": "No plateau was assumed. Past time {horizon:.4g} the hazard's trend was carried "
    "on, with uncertainty, and cure means no event by time {end:.4g}.",
    "own": "The parametric distribution was assumed to hold past the end of follow-up.",
}
_KERNELS = {
    "block": "Hamiltonian Monte Carlo",
    "leapfrog": "Hamiltonian Monte Carlo",
    "univariate": "random-walk Metropolis, one direction at a time",
}
# What the package's messages quote of single rows, and what stands in its place.
_QUOTES = {
    r" \((first labels:|label) .*\)(?=[.,:;]|$)": "",
    r" The (first labels|subjects) are .*": "",
    r" is .* (in [\d,]+ rows?), far from the rest, which run from \S+ to \S+": (
        r" lies far from the rest \1."
    ),
    r"(?<=Unicode form): .*(?=\. They are fitted)": "",
    r", as in np\.clip\(.*\)": "",
}


def without_rows(message: object) -> str:
    """A warning or an error, less the labels and values of any rows that it quotes."""
    text = str(message)
    for pattern, replacement in _QUOTES.items():
        text = re.sub(pattern, replacement, text, flags=re.DOTALL)
    return text


def for_causes(fits: Sequence[FitState], say: Callable[[FitState], Iterator[str]]) -> list[str]:
    """Each sentence once. One that is not true of every cause names those that it is for."""
    said = [[*say(fit)] for fit in fits]
    names = [f"“{status and status.cause}”" for status in (x.schema.outcomes.status for x in fits)]
    sentences = []
    for text in dict.fromkeys(x for row in zip_longest(*said) for x in row if x):
        own = [name for name, texts in zip(names, said, strict=True) if text in texts]
        for_some = f"For cause {' and '.join(own)}, {text[0].lower()}{text[1:]}"
        sentences.append(text if len(own) == len(fits) else for_some)
    return sentences


def assumptions(fit: FitState) -> Iterator[str]:
    spec, outcomes, schema = fit.run.model.spec, fit.schema.outcomes, fit.schema
    if spec.family == "none":
        yield "There is no cured group, " + (
            "but the hazard may fall so fast that some never have the event."
            if fit.run.baseline.is_defective
            else "so in time everybody has the event."
        )
    elif spec.family == "mixture":
        yield "Some subjects are cured and never have the event. The others are susceptible."
    else:
        yield (
            "Each subject has an unseen, Poisson number of latent causes, and the first of them to "
            "act brings the event. Subjects with none are cured."
        )
    yield _tail(fit)
    if schema.incidence.reads and spec.family == "promotion" and not schema.latency.reads:
        within = " within a group" * any(term.is_sparse for term in schema.others)
        yield f"Hazards are proportional{within}: each hazard ratio is the same at all times."
    if schema.latency.columns:
        what = "event time" if spec.accelerated else "hazard"
        yield f"Latency covariates multiply the {what} of {_WHOSE[spec.family]} by a constant."
    whom = "Censoring and entry are" if outcomes.entry else "Censoring is"
    yield f"{whom} unrelated to the risk of the event, given the covariates."
    if outcomes.has_background:
        yield "The background hazard is known, and is right for these subjects."
    if isinstance(fit, PooledState) and fit.fillable:
        yield "Missing covariates are missing at random, given the outcome and the others."


def methods(fit: FitState) -> Iterator[str]:
    """The methods paragraph, sentence by sentence."""
    spec, status = fit.run.model.spec, fit.schema.outcomes.status
    yield f"We fitted a Bayesian {_FAMILIES[spec.family]}."
    if status:
        yield "Hazards were cause-specific: each cause's model took the other causes as censoring."
    if terms := formula(fit, "incidence", 60):
        yield f"The terms for incidence (the {_INCIDENCE[spec.family]}) were {terms}."
    if terms := formula(fit, "latency", 60):
        kind = "accelerated failure times" if spec.accelerated else "proportional hazards"
        kind = f", with {kind} for {_WHOSE[spec.family]}" * bool(fit.schema.latency.columns)
        yield f"The terms for latency (the timing of events{kind}) were {terms}."
    yield _baseline(fit)
    yield _tail(fit)
    yield from reading(fit)
    yield from _priors(fit)
    yield _inference(fit)
    yield "We report posterior medians with 95% equal-tailed credible intervals."


def software(fit: FitState) -> str:
    """A fit does not know which version made it, so only a fresh one is said to be of this one."""
    is_fresh = fit.recipe is not None and fit.tally is None
    return (
        f"{'The analysis used' if is_fresh else 'The results were computed from the fit with'} "
        f"torchcure {__version__}, PyTorch {torch.__version__} and Python "
        f"{platform.python_version()}."
    )


def _tail(fit: FitState) -> str:
    baseline = fit.run.baseline
    return _TAILS[fit.run.model.spec.tail].format(horizon=baseline.horizon, end=baseline.end)


def _baseline(fit: FitState) -> str:
    spec, layout = fit.run.model.spec, fit.run.model.layout
    strata = f", in each of {layout.curves} strata" * (layout.strata is not None)
    if is_parametric(spec):
        name = _DISTRIBUTIONS.get(spec.baseline, spec.baseline)
        return f"The event times of {_WHOSE[spec.family]} followed the {name} distribution{strata}."
    if spec.baseline == "piecewise":
        return f"The baseline hazard was constant within {spec.basis_size} intervals{strata}."
    shape = f", constrained to be {spec.monotone}" * bool(spec.monotone)
    shape += ", plus a shrunken jump at each step of time" * (spec.baseline == "steps")
    return (
        f"The log baseline hazard was a cubic P-spline with {spec.knots} knots and a learnt "
        f"penalty on differences of order {spec.penalty_order}{shape}{strata}."
    )


def reading(fit: FitState) -> Iterator[str]:
    """How the data were read, where they are more than exact times and events."""
    outcomes = fit.schema.outcomes
    if outcomes.upper is not None:
        yield "Event times were interval-censored."
    if outcomes.is_discrete:
        yield f"Time was discrete, in steps of {outcomes.step:.4g}."
    elif outcomes.step:
        yield f"Times were rounded, and each event was known only to a step of {outcomes.step:.4g}."
    if outcomes.entry is not None:
        yield "Each row was at risk only from its entry time (left truncation)."
    if outcomes.subject is not None:
        yield f"Rows with the same value of {outcomes.subject!r} were of one subject."
    if outcomes.weights is not None:
        yield f"Column {outcomes.weights!r} gave the number of subjects in each row."
    if outcomes.sampling_weights is not None:
        yield (
            f"The likelihood was weighted by column {outcomes.sampling_weights!r}, and intervals "
            "had a sandwich correction."
        )
    if outcomes.has_background:
        link = outcomes.link
        source = f"a life table ({link.description})" if link else f"column {outcomes.background!r}"
        yield f"The model was of the hazard in excess of {source}, so survival and cure are net."
    if fit.schema.external is not None:
        yield "Counts of survivors from outside the study entered the likelihood too."
    if isinstance(fit, PooledState) and (members := len(fit.run.members)) > 1:
        gaps = ", ".join(f"{count(n)} of {name!r}" for name, n in fit.imputations.counts.items())
        if fit.fillable:
            yield f"Missing covariates ({gaps}) were taken to be missing at random, and imputed."
        yield f"The posterior draws from {members} imputed data sets were pooled."


def _priors(fit: FitState) -> Iterator[str]:
    model, spec, given = fit.run.model, fit.run.model.spec, fit.priors
    for (part, term), (mean, sd) in given.items():
        yield f"The prior of {part} {term!r} was normal, with mean {mean:.6g} and SD {sd:.6g}."
    sds = {
        part: f"{getattr(spec, f'{part}_sd'):g}"
        for part, design in fit.schema.designs.items()
        if any((part, term) not in given for term in design.columns)
    }
    if sds:
        size = " and ".join(f"{sd} for {part}" for part, sd in sds.items())
        size = size if len({*sds.values()}) > 1 else next(iter(sds.values()))
        yield (
            f"{'Other coefficients' if given else 'Coefficients'} had normal priors with mean 0 "
            f"and SD {size}, per {'SD' if spec.standardize else 'unit'} of the covariate."
        )
    if sds and model.residualizer is not None:
        yield "For that, products and powers were first regressed on their lower-order terms."
    if (
        spec.family != "none"
        and tail_of(spec).takes_latency
        and ("incidence", "Intercept") not in given
    ):
        yield (
            f"The intercept{', at the mean covariates,' * spec.standardize} had a normal prior "
            f"with mean {model.prior_mean[0]:.3g} and SD {model.prior_sd[0]:g}."
        )
    if any(term.is_penalized for term in model.layout.others):
        yield "Each penalized term's effects were normal, with a half-t prior on their SD."


def _inference(fit: FitState) -> str:
    plan, (chains, draws) = fit.run.plan, fit.run.shape
    seeds = [plan.seed]
    if isinstance(fit.run, Pool):
        seeds = [*dict.fromkeys(run.plan.seed for run in fit.run.members)]
    seed = f"seed{'s' * bool(seeds[1:])} {', '.join(map(str, seeds))}"
    seed += "; the run was interrupted" * fit.run.partial
    if plan.method == "laplace":
        return f"We made {chains * draws:,} posterior draws by Laplace approximation ({seed})."
    return (
        f"We sampled the posterior by {_KERNELS[plan.kernel]}, with {chains:,} chains of {draws:,} "
        f"draws after {plan.warmup:,} warm-up iterations ({seed})."
    )
