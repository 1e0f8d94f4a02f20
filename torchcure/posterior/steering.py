"""With many rows, a sketch of them finds the mode and supplies the gradients.

It is trusted only after its gradient is seen to follow the exact one around the mode.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchcure.inference.coordinates import Coordinates
from torchcure.inference.mode import ModeSearch, search_mode
from torchcure.inference.randomness import normal
from torchcure.likelihood.density import CureTarget
from torchcure.likelihood.sketch import Corrected, Likelihood, Steered
from torchcure.posterior.options import make_generator

# All in posterior sds.
_DIFFERENCE_STEP = 0.01
_MOST_ERROR_AT_MODE, _MOST_ERROR_AROUND = 0.02, 0.2
_PROBES = 7


def mode_and_target(target: CureTarget, tolerance: float) -> tuple[ModeSearch, CureTarget]:
    """The mode, and the target to draw from: steered if its sketch serves."""
    if (sketch := target.sketch) is None:
        return search_mode(target, tolerance=tolerance), target
    search = search_mode(replace(target, likelihood=sketch), tolerance=1.0)
    # The slope alone brings the mode within a few sds, where the curvature is worth its cost.
    for is_curved in (False, False, True, True):
        if not search.converged.all():
            break
        rough = _corrected(target.likelihood, sketch, search.frame, is_curved)
        search = search_mode(replace(target, likelihood=rough), tolerance=tolerance, start=search)
        if (
            is_curved
            and search.converged.all()
            and _follows(target.likelihood, rough, search.frame)
        ):
            return search, replace(target, likelihood=Steered(target.likelihood, rough))
    start = search if search.converged.all() else None
    return search_mode(target, tolerance=tolerance, start=start), target


def steered(target: CureTarget, frame: Coordinates) -> CureTarget:
    """The same target, for a mode that is known."""
    if target.sketch is not None:
        rough = _corrected(target.likelihood, target.sketch, frame, is_curved=True)
        if _follows(target.likelihood, rough, frame):
            return replace(target, likelihood=Steered(target.likelihood, rough))
    return target


def _corrected(
    exact: Likelihood, sketch: Likelihood, frame: Coordinates, is_curved: bool
) -> Corrected:
    """The sketch, with the exact gradient at the frame's centre, and perhaps the exact Hessian."""
    anchor, directions = _centre(frame), _DIFFERENCE_STEP * frame.whitening().rows
    points = torch.cat([anchor, anchor + directions], 1) if is_curved else anchor
    slope, nearby = _gap(exact, sketch, points).tensor_split([1], 1)
    bend = torch.linalg.solve(directions, nearby - slope) if is_curved else 0 * directions
    return Corrected(sketch, anchor, slope, (bend + bend.mT) / 2)


def _follows(exact: Likelihood, rough: Likelihood, frame: Coordinates) -> bool:
    """Whether the gradients agree at the centre, and at draws from the normal approximation."""
    centre, whitening = _centre(frame), frame.whitening()
    white = normal((1, 1 + _PROBES, centre.shape[-1]), centre, make_generator(centre.device))
    white[:, 0] = 0
    errors = whitening.pull_back(_gap(exact, rough, centre + whitening.step(white)))[0].norm(dim=-1)
    return bool(errors[0] < _MOST_ERROR_AT_MODE and errors[1:].median() < _MOST_ERROR_AROUND)


def _gap(exact: Likelihood, rough: Likelihood, points: Tensor) -> Tensor:
    return torch.cat([exact.gradient(w) - rough.gradient(w) for w in points.split(48, 1)], 1)


def _centre(frame: Coordinates) -> Tensor:
    return frame.position(torch.zeros_like(frame.b), frame.log_tau).w
