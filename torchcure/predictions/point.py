"""A fit at the posterior mean of its parameters."""

import copy

from torch import Tensor

from torchcure.nn.regression import PromotionTimeCure
from torchcure.posterior.run import Run


def posterior_mean(run: Run) -> Tensor:
    """The vector w, (dimension,), whose coefficients are the means of `Run.draws`."""
    w, baseline, layout = run.w.mean((0, 1)), run.model.head.baseline, run.model.layout
    if baseline.spec.monotone is not None:
        # φ is not linear in the free coefficients, whose own mean would give too flat a hazard.
        phi = baseline.constrain(layout.split(run.w).baseline).mean((0, 1))
        layout.split(w).baseline.copy_(baseline.unconstrain_monotone(phi))
    return w


def mean_module(run: Run) -> PromotionTimeCure:
    """A frozen copy of the model that shares nothing with it."""
    module = copy.deepcopy(run.model)
    module.assign(posterior_mean(run))
    return module.requires_grad_(False).eval()
