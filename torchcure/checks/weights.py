"""A warning that sampling weights, and not the groups, account for a group term's sd."""

from collections.abc import Iterator

import torch

from torchcure.exceptions import DataWarning
from torchcure.frames.problem import Problem
from torchcure.frames.state import FitState
from torchcure.posterior.sandwich import score_variances

# The design must add this share to the scores' variance, and explain this share of the groups'.
_LEAST_ADDED, _LEAST_EXPLAINED = 0.2, 0.25


def weights_inflate_groups(problem: Problem, state: FitState) -> Iterator[Warning]:
    """Warn if the noise of unequal sampling weights is read as variation between groups.

    Let the score for a shift of all k levels have the variance J by design, and I by the weighted
    likelihood. Each level's estimate then has a variance that exceeds what the model allows for by
    about (J / I − 1) k / I. That is added to σ², and stretching the draws cannot take it out.
    """
    model, layout = state.run.model, state.run.model.layout
    groups = [term for term in layout.others if term.is_sparse and term.is_penalized]
    if state.schema.outcomes.sampling_weights is None or not groups:
        return
    rows = state.schema.sampled(problem.frame, problem.data)
    for term in groups:
        shift = torch.zeros_like(model.vector())
        shift[layout.spans[term]] = 1
        by_design, assumed = score_variances(model, rows, shift)
        if by_design <= (1 + _LEAST_ADDED) * assumed:
            continue
        log_tau = state.run.trace.log_tau[..., layout.penalized.index(term)].median()
        if (by_design / assumed - 1) * term.size / assumed * log_tau.exp() > _LEAST_EXPLAINED:
            yield DataWarning(
                f"The sd of ({term.name}) is overstated: the sampling weights are so unequal that "
                "the luck of who was sampled passes for a difference between the groups. Read that "
                "sd, the groups' effects and a new group's band as too wide. To compare groups, "
                "enter the column as a fixed effect, whose intervals allow for the weights."
            )
