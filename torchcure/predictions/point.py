"""The posterior mean of a fit's parameters."""

from torch import Tensor

from torchcure.posterior import representative
from torchcure.posterior.run import Run


def posterior_mean(run: Run) -> Tensor:
    return representative.posterior_mean(run.model, run.w)
