"""What the parts of a saved fit must agree on, once each is well formed.

No check can tell a changed draw from a true one. These find a file that contradicts itself, and so
would describe one posterior and draw from another.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchcure.formulas.terms.nets import NetColumns
from torchcure.formulas.terms.smooths import SmoothColumns
from torchcure.formulas.terms.strata import StrataColumn
from torchcure.frames.state import FitState
from torchcure.inference.coordinates import Coordinates
from torchcure.model.priors import Penalty
from torchcure.nn.regression import PromotionTimeCure
from torchcure.posterior.run import Run

# An error of this share in the energy is far below any Monte Carlo error.
_TOLERANCE = 1e-6
# Thousands of float64 roundings, for the sums that cancel.
_ROUNDING = 1e-12
_MOST_SDS = 10.0
_DRAWS_CHECKED = 100
_DIRECTIONS_AT_ONCE = 32


def check_agreement(fit: FitState) -> None:
    run = fit.run
    _check_columns(fit)
    _check_buffers(run.model)
    penalties = run.model.layout.penalties(run.trace.w)
    _check_coordinates(run.coordinates, penalties)
    if run.plan.method == "laplace":
        _check_normal_draws(run)
    elif run.plan.kernel != "univariate":
        origin, tuning = run.coordinates.origin[0, 0], run.tuning
        for penalty in penalties:
            error = (origin[penalty.span] - penalty.centre).norm()
            _require(error <= _TOLERANCE * penalty.centre.norm(), "origin is off a prior's centre")
        _require(_inverts(tuning["scale"], tuning["unscale"]), "unscale does not invert scale")
        _require(tuning["steps"].frac() == 0, "number of steps is not whole")


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(f"Its {fault}.")


def _check_columns(fit: FitState) -> None:
    schema, outcomes, census = fit.schema, fit.schema.outcomes, fit.census
    first, second = schema.incidence.variables, schema.latency.variables
    reads, both = {*schema.incidence.reads, *schema.latency.reads}, first.keys() & second.keys()
    _require((outcomes.event is None) != (outcomes.upper is None), "outcomes need event or upper")
    _require(outcomes.time != outcomes.event, "time and event are one column")
    _require(not reads & {*outcomes.responses}, "outcome is among its covariates")
    _require(all(first[n] == second[n] for n in both), "parts differ on a column's levels")
    strata = [extra for extra in schema.others.values() if isinstance(extra, StrataColumn)]
    _require(len(strata) <= 1, "strata are given twice")
    for term, extra in schema.others.items():
        if isinstance(extra, NetColumns):
            _require({*extra.inputs.columns} <= {*schema.fixed[term.part]}, "net lacks its columns")
        if isinstance(extra, SmoothColumns):
            _require(extra.x.columns[0] in schema.fixed[term.part], "smooth has no linear column")
    _require(census.events <= census.rows, "census has more events than rows")
    _require(
        fit.follow_up.last_event <= fit.follow_up.last_time, "last event follows its last time"
    )
    if fit.frame is not None:
        events = outcomes.read(fit.frame)["event"]
        is_counted = (len(events), events.sum()) == (census.rows, census.events)
        _require(is_counted, "rows are not those of its census")


def _check_buffers(model: PromotionTimeCure) -> None:
    """Whatever the specification settles of the scaling and the priors. NaN marks the rest."""
    spec, layout = model.spec, model.layout
    for term, own in layout.columns.items():
        unknown = torch.full_like(model.centre[own], math.nan)
        centre, spread = term.scaling(unknown, unknown, spec)
        is_scaled = _matches(model.centre[own], centre) and _matches(model.spread[own], spread)
        _require(is_scaled, f"scaling does not suit the term {term.name!r}")
    p, q = (term.width for term in layout.fixed)
    mean, sd = (math.nan if x is None else x for x in (spec.intercept_mean, spec.intercept_sd))
    means, sds = [mean] + [0.0] * (p + q), [sd] + [spec.incidence_sd] * p + [spec.latency_sd] * q
    for saved, stated in ((model.prior_mean, means), (model.prior_sd, sds)):
        _require(_matches(saved, saved.new_tensor(stated)), "priors are not those of its spec")


def _matches(saved: Tensor, stated: Tensor) -> bool:
    return bool((stated.isnan() | (saved == stated)).all())


def _inverts(matrix: Tensor, inverse: Tensor) -> bool:
    error = matrix[0] @ inverse[0]
    error.diagonal().sub_(1)
    return bool(error.abs().max() <= _TOLERANCE)


def _check_coordinates(frame: Coordinates, penalties: list[Penalty]) -> None:
    """The sampler reads a roughness as Σ λz², which is exact only if V R'R V' = diag(λ)."""
    _require(_inverts(frame.basis, frame.inverse), "inverse does not invert its basis")
    variances = frame.coupling[0].square().sum(0)
    _require((variances - 1).abs().max() <= _TOLERANCE, "coupling is not a root of correlations")
    core = frame.core
    _require((frame.q0[..., :core] > 0).all(), "q0 is not positive")
    for penalty, lam in zip(penalties, frame.lam[0], strict=True):
        stated = torch.zeros_like(lam)
        if penalty.span.start >= core:
            stated[penalty.span] = 1
        else:
            stated[:core] = lam[:core]
            _check_diagonal(frame.basis[0, :, penalty.span], penalty.matrix(), lam[:core])
        is_marked = penalty.root is not None or lam.count_nonzero() == penalty.rank
        _require(is_marked and lam.equal(stated), "lam does not mark the coefficients of a term")


def _check_diagonal(directions: Tensor, root: Tensor, lam: Tensor) -> None:
    rough, noise = directions @ root.T, _ROUNDING * directions.norm() * root.norm()
    # Only the directions that the penalty touches, or should, are multiplied out, a few at a time.
    touched, size = ((lam > 0) | ~(rough.norm(dim=1) <= noise)).nonzero()[:, 0], lam.sqrt()
    for some in touched.split(_DIRECTIONS_AT_ONCE):
        error = rough[some] @ rough.T - lam * one_hot(some, len(lam))
        allowed = _TOLERANCE * size[some].outer(size) + noise * (size + size[some, None] + noise)
        is_near = (error.abs() <= allowed)[:, touched]
        _require(is_near.all(), "basis does not diagonalise a penalty as lam says")


def _check_normal_draws(run: Run) -> None:
    """More Laplace draws come from the coordinates alone, so the saved ones must have too."""
    w, log_tau = (x[-1:, -_DRAWS_CHECKED:] for x in (run.trace.w, run.trace.log_tau))
    frame = run.coordinates
    u, at = frame.locate(w, log_tau)
    # The draws were rounded and the inverse is not exact, which counts where the law is narrow.
    blur = _ROUNDING * (w.abs() + frame.origin.abs())
    blur[..., : frame.core] = blur[..., : frame.core] @ frame.inverse.abs()
    blur += _TOLERANCE * at.z.abs().sum(-1, keepdim=True)
    is_near = u.abs() <= _MOST_SDS + blur * at.q.sqrt()
    _require(is_near.all(), "draws are not from its Laplace approximation")
