"""A posterior in ArviZ's format."""

from typing import Any

from torch import Tensor

from torchcure._optional import require
from torchcure.frames.state import FitState


def to_inference_data(state: FitState, log_likelihood: Tensor) -> Any:
    """An `InferenceData` for ArviZ 0.23, and a `DataTree` from 1.0 on."""
    arviz, run, parts = require("arviz", "arviz"), state.run, ("incidence", "latency")
    terms = {part: [x for owner, x in state.schema.terms if owner == part] for part in parts}
    tensors = {
        "posterior": {name: x for name, x in run.draws.items() if x.numel()},
        "log_likelihood": {"outcome": log_likelihood},
        "sample_stats": {
            "diverging": run.trace.divergent,
            "acceptance_rate": run.trace.acceptance,
        },
    }
    groups = {
        group: {name: values.cpu().numpy() for name, values in members.items()}
        for group, members in tensors.items()
    }
    labels = {
        "coords": {f"{part}_term": names for part, names in terms.items()},
        "dims": {part: [f"{part}_term"] for part in terms} | {"phi": ["basis"], "outcome": ["row"]},
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
