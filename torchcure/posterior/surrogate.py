"""Surrogate gradients: cheap ones that only propose moves, so that the draws stay exact.

With many rows a coreset supplies them, and also finds the mode. With few, the quadrature's floor is
left out. Either is trusted only after it is seen to follow the exact gradient around the mode.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchcure._torch_settings import exact_dtype
from torchcure.inference.coordinates import Coordinates
from torchcure.inference.draws import normal
from torchcure.inference.mode import ModeSearch, search_mode
from torchcure.likelihood.accelerator import AcceleratedLikelihood
from torchcure.likelihood.coreset import Corrected, Likelihood, SurrogateGradient
from torchcure.likelihood.target import CureTarget
from torchcure.posterior.options import make_generator

# In posterior sds.
_MOST_ERROR_AT_MODE, _MOST_ERROR_AROUND = 0.02, 0.2
# After a move of fewer sds than this, the next is about a quarter as long.
_NEAR = 5.0
_ROUNDS, _CURVED_TRIES = 7, 2
# Products are quickest for multiples of this many points.
_POINTS_AT_ONCE = 16


def mode_and_target(target: CureTarget, tolerance: float) -> tuple[ModeSearch, CureTarget]:
    """The mode, and the target to draw from: steered if its coreset serves."""
    if target.coreset is None:
        return search_mode(target, tolerance=tolerance), target
    pair = _Pair(target.likelihood, target.coreset, target.start.device)
    search = search_mode(replace(target, likelihood=target.coreset), tolerance=1.0)
    # The slope alone brings the mode within an sd or so, where the curvature is worth its cost.
    is_near, tries = False, 0
    for round_ in range(_ROUNDS):
        if not search.converged.all() or tries == _CURVED_TRIES:
            break
        is_curved, before = (
            is_near or round_ >= _ROUNDS - _CURVED_TRIES,
            search.coordinates.centre(),
        )
        rough, tries = pair.corrected(search.coordinates, is_curved), tries + is_curved
        search = search_mode(replace(target, likelihood=rough), tolerance=tolerance, start=search)
        if is_curved and search.converged.all() and pair.follows(rough, search.coordinates):
            return search, replace(target, likelihood=SurrogateGradient(target.likelihood, rough))
        is_near = bool(
            ((search.coordinates.centre() - before) @ search.coordinates.inverse).norm() < _NEAR
        )
    start = search if search.converged.all() else None
    return search_mode(target, tolerance=tolerance, start=start), target


def with_surrogate(target: CureTarget, coordinates: Coordinates) -> CureTarget:
    """The same target, for a mode that is known."""
    if target.coreset is not None:
        pair = _Pair(target.likelihood, target.coreset, target.start.device)
        if pair.follows(rough := pair.corrected(coordinates, is_curved=True), coordinates):
            return replace(target, likelihood=SurrogateGradient(target.likelihood, rough))
    return target


def surrogate_of(target: CureTarget) -> CureTarget:
    """A steered target with its cheap values too, which lack a constant."""
    if isinstance(target.likelihood, SurrogateGradient):
        return replace(target, likelihood=target.likelihood.rough)
    return target


def without_floor(target: CureTarget, coordinates: Coordinates) -> CureTarget | None:
    """The target less the quadrature's floor, if that hardly shows around the mode."""
    exact = target.likelihood
    if not isinstance(exact, AcceleratedLikelihood) or exact.nodes.floor is None:
        return None
    bare = replace(target, likelihood=exact.without_floor())
    is_close = _is_slight(lambda w: target.gradient(w) - bare.gradient(w), coordinates)
    return bare if is_close else None


def _is_slight(gap: Callable[[Tensor], Tensor], coordinates: Coordinates) -> bool:
    """Whether gradients agree at the centre, and at draws from the normal approximation."""
    centre, whitening = coordinates.centre(), coordinates.whitening()
    shape = (len(centre), _POINTS_AT_ONCE, centre.shape[-1])
    white = normal(shape, centre, make_generator(centre.device))
    white[:, 0] = 0
    errors = whitening.vjp(gap(centre + whitening.step(white))).norm(dim=-1)
    at_mode, around = errors[:, 0], errors[:, 1:].median(1).values
    return bool(((at_mode < _MOST_ERROR_AT_MODE) & (around < _MOST_ERROR_AROUND)).all())


class _Pair:
    """All rows beside their coreset. Over a step of an sd, float32 is precise enough."""

    def __init__(self, exact: Likelihood, coreset: Likelihood, device: torch.device) -> None:
        self.exact, self.coreset = exact, coreset
        self.single = exact.to(exact_dtype(torch.float32, device))

    def corrected(self, coordinates: Coordinates, is_curved: bool) -> Corrected:
        """The coreset with the exact gradient at the centre, and perhaps its Hessian."""
        anchor, steps = coordinates.centre(), coordinates.whitening().rows
        slope, hessian = self.exact.gradient(anchor) - self.coreset.gradient(anchor), 0 * steps
        if is_curved:
            hessian = torch.linalg.solve(steps, self._gap(self.coreset, anchor + steps) - slope)
        return Corrected(self.coreset, anchor, slope, (hessian + hessian.mT) / 2)

    def follows(self, rough: Corrected, coordinates: Coordinates) -> bool:
        return _is_slight(partial(self._gap, rough), coordinates)

    def _gap(self, rough: Likelihood, points: Tensor) -> Tensor:
        exact = [self.single.gradient(w) for w in points.split(_POINTS_AT_ONCE, 1)]
        return torch.cat(exact, 1) - rough.gradient(points)
