"""When to doubt a posterior's draws, and what to do about it."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchcure.exceptions import ConvergenceWarning
from torchcure.inference.chains import STUCK_ACCEPTANCE
from torchcure.model.baselines.splines import Steps
from torchcure.model.spec import Spec, tail_of
from torchcure.posterior.run import Run

# For sound chains R-hat is about 1 + chains / ESS. The usual 1.01 suits four chains, but would
# ask 64 chains for an ESS of 6,400 in every parameter.
MAX_RHAT = 1.05
MIN_ESS = 400
MAX_DIVERGENT = 0.01
_STRAY_SDS = 4.0
_INTERRUPTED = (
    "The fit was interrupted, so it is partial, with {:,} draws a chain, and was not checked "
    "against its data. Its extend method adds more draws."
)


def convergence_warning(
    run: Run, names: Sequence[str] | None = None, causes: Iterable[str] = ()
) -> ConvergenceWarning | None:
    """What is wrong with the draws, if anything.

    `names` are the coefficients', and `causes` are what in the data is the likeliest to blame.
    """
    model = run.model
    if run.plan.method == "laplace":
        sentences = [_INTERRUPTED.format(run.w.shape[1])] * run.partial
        if run.doubts:
            doubts = "; ".join(run.doubts)
            sentences.append(f'The Laplace approximation is doubtful: {doubts}. Use method="mcmc".')
        return ConvergenceWarning(" ".join(sentences)) if sentences else None
    if names is None:
        indices = [[f"[{index}]" for index in range(term.size)] for term in model.layout.fixed]
        names = [" ".join(row).replace(" [", "[") for row in model.layout.row_names(indices)]
    slow, faulty = _slow_mixing(run, names), _faulty_steps(run)
    sentences = [_INTERRUPTED.format(run.w.shape[1])] * run.partial
    if slow or faulty:
        found = "; ".join(slow + faulty + run.doubts)
        sentences.append(f"The chains may not have converged: {found}.")
        sentences.append(_remedy(model.spec, ", and that ".join(causes), is_faulty=bool(faulty)))
    return ConvergenceWarning(" ".join(sentences)) if sentences else None


def _slow_mixing(run: Run, names: Sequence[str]) -> list[str]:
    bulk, tail, rhat = run.mixing
    if rhat.isnan().any():
        return ["they are too short, or too still, to be judged"]
    problems = []
    labels = [*names, *["the baseline hazard"] * (len(rhat) - len(names) - 1), "the smoothing tau"]
    baseline = run.model.head.baseline
    # With steps τ trades against the jumps' σ, and with no penalty it weighs nothing.
    if isinstance(baseline, Steps) or not baseline.prior.smoothness.rank:
        rhat = rhat[:-1]
    if rhat.max() > MAX_RHAT:
        worst = labels[int(rhat.argmax())]
        problems.append(f"R-hat is {rhat.max():.3f} for {worst} (limit {MAX_RHAT})")
    ess = torch.minimum(bulk, tail)[: len(names)]
    if ess.min() < MIN_ESS:
        problems.append(
            f"the effective sample size (ESS) is {ess.min():.0f} for {names[int(ess.argmin())]} "
            f"({MIN_ESS} are needed)"
        )
    # Ranks cap what one chain among many can do to R-hat, however far away it is.
    spread, centre = torch.std_mean(run.coefficients, 1)
    strays = (centre - centre.quantile(0.5, 0)).abs() > _STRAY_SDS * spread.quantile(0.5, 0)
    if count := int(strays.any(1).sum()):
        name = names[int(strays.sum(0).argmax())]
        problems.append(f"{count} of the {len(strays)} chains lie far from the others in {name}")
    return problems


def _faulty_steps(run: Run) -> list[str]:
    trace, problems = run.trace, []
    if (share := _share(trace.divergent)) > MAX_DIVERGENT:
        problems.append(f"{share:.1%} of the steps diverged")
    if stuck := int((trace.acceptance.mean(1) < STUCK_ACCEPTANCE).sum()):
        problems.append(f"{stuck} of the {len(trace.w)} chains are stuck")
    return problems


def _share(flags: Tensor) -> float:
    return float(flags.sum()) / flags.numel()


def _remedy(spec: Spec, cause: str, *, is_faulty: bool) -> str:
    longer = "a longer warmup" if is_faulty else "more draws (extend adds them to this fit)"
    if tail_of(spec).has_ridge:
        return (
            "If few subjects reach the end of follow-up, a pinned tail leaves a ridge that no "
            f"chain can cover: use the default Spec(). Otherwise try {longer}."
        )
    if cause:
        return f"The likely cause is that {cause}. Otherwise try {longer}."
    return (
        f"Try {longer}. If that does not help, the data say too little about some parameter: "
        "use fewer covariates, above all in the latency part, merge rare levels, or narrow "
        "incidence_sd and latency_sd in the Spec."
    )
