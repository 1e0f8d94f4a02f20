"""Warnings that a prior, and not the data, decides an answer."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchcure.checks.covariates import levels_without_events
from torchcure.columns.reading import listed
from torchcure.exceptions import DataWarning
from torchcure.frames.priors import fixed_effects
from torchcure.frames.problem import Problem
from torchcure.frames.state import FitState
from torchcure.inference.coordinates import Coordinates
from torchcure.model.spec import Spec
from torchcure.nn.regression import expanded, fixed_prior

# In posterior sds: how far a default prior may move a coefficient, and a user's to cause a misfit.
_DECISIVE, _CONFLICTING = 1.0, 3.0
# The data's share of a direction's precision, below which the curvature's rounding hides it.
_LEAST_SHARE = 1e-6
# The variance inflation factor of a column that the others nearly repeat.
_INFLATED = 100.0


def default_prior_decides(problem: Problem, state: FitState) -> Iterator[Warning]:
    """Warn if the slopes' default priors move any of them by more than its posterior sd."""
    is_slope = torch.tensor([name != "Intercept" for _, name in _names(state)], dtype=torch.bool)
    moved = _moved_by(state, chosen := is_slope & ~_is_users(state), _DECISIVE)
    # A level with no event has been warned of, and so has the want of a plateau. Neither of those
    # explains columns that nearly repeat one another.
    is_confounded = state.follow_up.looks_short and state.schema.shared
    if moved and (is_confounded or any(levels_without_events(problem))):
        moved = _moved_by(state, chosen & _is_nearly_repeated(problem), _DECISIVE)
    if not moved:
        return
    spec = state.run.model.spec
    sds = dict.fromkeys(f"{part}_sd={getattr(spec, f'{part}_sd'):g}" for part, _ in moved)
    yield DataWarning(
        f"The default prior ({', '.join(sds)}) decides {listed(moved)}: without it the estimate "
        f"would move by {max(moved.values()):.1f} posterior sds. Columns that nearly repeat one "
        "another do that, as do products or powers of numbers that lie far from 0. Centre such "
        "numbers first, or write the product in the formula. If the effect is truly that large, "
        "give it a wider prior with priors=."
    )


def conflicting_prior(state: FitState) -> str | None:
    """What to tell a user whose own prior holds a coefficient far from where the data put it."""
    if not (moved := _moved_by(state, _is_users(state), _CONFLICTING)):
        return None
    return (
        f"Your prior conflicts with the data: it holds {listed(moved)} up to "
        f"{max(moved.values()):.0f} posterior sds from where they would put it. Check its mean and "
        "unit, or widen it, in priors= or the Spec."
    )


def _names(state: FitState) -> list[tuple[str, str]]:
    return fixed_effects(state.schema, state.run.model.spec)


def _is_users(state: FitState) -> Tensor:
    """Which fixed effects have a prior that the user chose, in `priors=` or in the Spec."""
    spec, usual, given = state.run.model.spec, Spec(), state.priors

    def is_chosen(part: str, name: str) -> bool:
        fields = ("intercept_mean", "intercept_sd") if name == "Intercept" else (f"{part}_sd",)
        is_in_spec = any(getattr(spec, x) != getattr(usual, x) for x in fields)
        return is_in_spec or (part, name) in given

    return torch.tensor([is_chosen(*key) for key in _names(state)], dtype=torch.bool)


def _is_nearly_repeated(problem: Problem) -> Tensor:
    """Which fixed effects have a column that the others of its part nearly repeat."""
    model, data, found = problem.model, problem.data, []
    parts, _ = expanded(model, data.incidence, data.latency)
    for term, part in zip(model.layout.fixed, parts, strict=True):
        inflation, first = torch.ones(term.size, dtype=torch.float64), term.size - term.width
        if term.width > 1:
            correlations = part.dense[:, first : term.size].T.corrcoef().nan_to_num().cpu()
            sizes, axes = torch.linalg.eigh(correlations)
            inflation[first:] = axes.square() @ sizes.clamp(min=1e-12).reciprocal()
        found.append(inflation > _INFLATED)
    return torch.cat(found)


def _moved_by(state: FitState, chosen: Tensor, least: float) -> dict[tuple[str, str], float]:
    """The chosen fixed effects that their priors move by more than so many sds, and by how many.

    Let d be the distances from the priors' means and V their posterior covariance, both in prior
    sds. One Newton step from the mode, without those priors, then moves d by V (I − V)⁻¹ d.
    """
    if not chosen.any() or state.run.sampler is None:
        return {}
    model = state.run.model
    prior = fixed_prior(model)
    root = prior.matrix().cpu()[chosen]
    distance = root @ (model.vector()[prior.span] - prior.centre).cpu()
    directions = (
        Coordinates(**state.run.sampler.coordinates).whitening().rows[0, :, prior.span].cpu()
        @ root.T
    )
    shares, axes = torch.linalg.eigh(directions.T @ directions)
    gains = torch.where(1 - shares > _LEAST_SHARE, shares / (1 - shares), 0.0)
    moves = (axes @ (gains * (distance @ axes)) / directions.norm(dim=0)).abs().tolist()
    names = [name for name, is_chosen in zip(_names(state), chosen, strict=True) if is_chosen]
    return {name: move for name, move in zip(names, moves, strict=True) if move > least}
