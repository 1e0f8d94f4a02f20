"""A fit as named tensors and a JSON record."""

from dataclasses import asdict
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcure.exceptions import DataWarning, FollowUpWarning
from torchcure.frames.columns import (
    as_categorical,
    find_column,
    kind_of,
    level_codes,
    numbers,
)
from torchcure.frames.design import Design
from torchcure.frames.follow_up import FollowUp
from torchcure.frames.outcomes import OutcomeColumns
from torchcure.frames.schema import Schema
from torchcure.frames.state import Census, FitState
from torchcure.inference.coordinates import Coordinates
from torchcure.inference.diagnostics import Mixing
from torchcure.inference.trace import Trace
from torchcure.model.regression import PromotionTimeCure
from torchcure.model.spec import Spec
from torchcure.posterior.options import Plan
from torchcure.posterior.run import Run
from torchcure.storage import format1_designs
from torchcure.storage.designs import design_from, design_record

_WARNINGS = {kind.__name__: kind for kind in (DataWarning, FollowUpWarning)}


def pack(fit: FitState, include_data: bool) -> tuple[dict[str, Tensor], dict[str, Any]]:
    run, schema = fit.run, fit.schema
    record = {
        "spec": asdict(run.model.spec),
        "horizon": run.model.head.horizon,
        "plan": run.plan._asdict(),
        "digest": run.digest,
        "partial": run.partial,
        "doubts": run.doubts,
        "outcomes": asdict(schema.outcomes),
        "incidence": design_record(schema.incidence),
        "latency": design_record(schema.latency),
        "census": asdict(fit.census),
        "follow_up": asdict(fit.follow_up),
        "warnings": [[type(warning).__name__, str(warning)] for warning in fit.data_warnings],
        "labels": None,
    }
    groups = {
        "model": run.model.state_dict(),
        "trace": run.trace._asdict(),
        "diagnostics": run.mixing._asdict(),
        "reparametrization": run.coordinates._asdict(),
        "tuning": run.tuning,
    }
    if include_data:
        if fit.frame is None:
            raise ValueError("include_data=True needs the rows, and this fit was saved without.")
        groups["data"], record["labels"] = _pack_rows(fit.frame, schema)
    tensors = {
        f"{group}/{name}": x for group, members in groups.items() for name, x in members.items()
    }
    return tensors, record


def unpack(tensors: dict[str, Tensor], record: dict[str, Any]) -> FitState:
    def group(prefix: str) -> dict[str, Tensor]:
        members = (name for name in tensors if name.startswith(f"{prefix}/"))
        return {name.partition("/")[2]: tensors[name] for name in members}

    incidence, latency = _design(record["incidence"]), _design(record["latency"])
    schema = Schema(OutcomeColumns(**record["outcomes"]), incidence, latency)
    model = PromotionTimeCure(
        record["horizon"],
        len(incidence.columns),
        len(latency.columns),
        Spec(**record["spec"]),
        device="cpu",
        dtype=torch.float64,
    )
    model.load_state_dict(group("model"))
    trace, coordinates = group("trace"), group("reparametrization")
    if "coupling" not in coordinates:  # Written with one τ, and no axis for it.
        coordinates["coupling"] = torch.ones_like(coordinates["b"][:, 0]).diag_embed()
        trace |= {name: trace[name].unsqueeze(-1) for name in ("log_tau", "delta")}
    coordinates.setdefault("follow", coordinates["basis"][..., :0])
    run = Run(
        model.requires_grad_(False),
        Trace(**trace),
        Plan(**record["plan"]),
        Coordinates(**coordinates),
        group("tuning"),
        record["digest"],
        record["partial"],
        record["doubts"],
    )
    run.__dict__["mixing"] = Mixing(**group("diagnostics"))
    labels = record["labels"]
    return FitState(
        run,
        schema,
        Census(**record["census"]),
        [_WARNINGS[kind](text) for kind, text in record["warnings"]],
        FollowUp(**record["follow_up"]),
        None if labels is None else _unpack_rows(group("data"), labels, schema),
    )


def _design(record: Any) -> Design:
    return (format1_designs.design_from if "formula" in record else design_from)(record)


def _pack_rows(frame: pd.DataFrame, schema: Schema) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Each column as numbers or as codes of its levels, and the index as plain values or text."""
    variables, columns = schema.incidence.variables | schema.latency.variables, {}
    for name in schema.names:
        column, levels = find_column(frame, name), variables.get(name)
        columns[name] = torch.from_numpy(
            numbers(column) if levels is None else level_codes(column, levels)
        )
    index = [
        frame.index.get_level_values(level).to_series() for level in range(frame.index.nlevels)
    ]
    return columns, {
        "names": [None if name is None else str(name) for name in frame.index.names],
        "levels": [
            (x if x.dtype.kind in "biuf" and kind_of(x) == "number" else x.astype(str)).tolist()
            for x in index
        ],
    }


def _unpack_rows(
    columns: dict[str, Tensor], labels: dict[str, Any], schema: Schema
) -> pd.DataFrame:
    variables, values = schema.incidence.variables | schema.latency.variables, {}
    for name in schema.names:
        column, levels = columns[name].numpy(), variables.get(name)
        values[name] = column if levels is None else as_categorical(column, levels)
    index = pd.MultiIndex.from_arrays(labels["levels"], names=labels["names"])
    return pd.DataFrame(values, index if index.nlevels > 1 else index.get_level_values(0))
