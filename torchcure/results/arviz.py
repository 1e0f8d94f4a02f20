"""A posterior in ArviZ's format."""

from typing import Any

import pandas as pd
from torch import Tensor

from torchcure._optional import require
from torchcure.frames.state import FitState
from torchcure.results import effects


def to_inference_data(state: FitState, log_likelihood: Tensor) -> Any:
    """An `InferenceData` for ArviZ 0.23, and a `DataTree` from 1.0 on."""
    arviz, run, posterior = require("arviz", "arviz"), state.run, effects.draws(state)
    coords = {f"{part}_term": names for part, names in state.schema.fixed.items()}
    dims = {str(part): [f"{part}_term"] for part in state.schema.fixed}
    if "baseline" in posterior:
        dims["baseline"] = ["parameter"]
        coords["parameter"] = [name for part, name in state.terms if part == "baseline"]
    for term, extra in state.schema.others.items():
        if term.key in posterior and (index := extra.index) is not None:
            name = _safe(f"{term.key} {'level' if term.is_sparse else 'column'}")
            dims[_safe(term.key)], coords[name] = [name], _coordinates(index)
    tensors = {
        "posterior": {_safe(name): x for name, x in posterior.items() if x.numel()},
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
    labels = {"coords": coords, "dims": dims | {"phi": ["basis"], "outcome": ["row"]}}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)


def _safe(name: str) -> str:
    """To a `DataTree` and to netCDF, a slash in a name such as s(x / 10) is a path's."""
    return name.replace("/", "÷")


def _coordinates(index: pd.Index) -> list[Any]:
    """Labels of one type, as netCDF needs them. Those of a:b are joined by a colon."""
    if index.nlevels > 1:
        return [":".join(map(str, level)) for level in index]
    return list(map(str, index) if index.dtype == object else index)
