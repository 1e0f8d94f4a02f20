"""The maximum of a parametric model's likelihood, for AIC and BIC."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchcure.frames.state import FitState
from torchcure.inference.mode import search_mode
from torchcure.likelihood.target import CureTarget
from torchcure.model.data import case_weights
from torchcure.nn.regression import PromotionTimeCure

# What is left of the priors' precision. It keeps the search finite where the maximum is not.
_PRIOR_SHARE = 1e-7
_TOLERANCE = 1e-4
# An intercept at which the latent distribution's own tail, and not the cured, makes any plateau.
_FEW_CURED = 4.0


@torch.no_grad()
def maximum_log_likelihood(state: FitState) -> float:
    """The highest log-likelihood with no prior. A rounded event is on the scale of a density."""
    model, rows = state.run.model, state.schema.read(state.rows(None))
    target = CureTarget.of([model], [rows.to(state.run.device)])
    target = replace(target, prior_precision=_PRIOR_SHARE * target.prior_precision)
    points = [
        search_mode(replace(target, start=start[None]), tolerance=_TOLERANCE).expansion.point
        for start in _starts(model)
    ]
    highest = float(target.log_likelihood(torch.cat(points, 1)).nan_to_num(-math.inf).max())
    own = rows[: len(rows) - len(state.schema.external or ())]
    events = float(case_weights(own)[own.event].sum())
    return highest - events * math.log(state.schema.outcomes.step or 1.0)


def _starts(model: PromotionTimeCure) -> list[Tensor]:
    """The posterior mode, and with cure, a start on the way to any maximum that has none."""
    mode = model.vector()
    if model.spec.family == "none":
        return [mode]
    other = torch.zeros_like(mode)
    at = model.layout.split(other)
    at.incidence[0] = _FEW_CURED
    # Each of many latent causes has that much less of the hazard.
    log_rate = -_FEW_CURED if model.spec.family == "promotion" else 0.0
    at.baseline.copy_(mode.new_tensor(model.head.baseline.initial(log_rate)))
    return [mode, other]
