"""Format 1, turned into the record and the tensors of format 2.

Every name here is one in a file. The format is frozen, and so is what this makes of it.
"""

import json
from typing import Any

import torch
from torch import Tensor

from torchcure._records import encode, expect, expect_names
from torchcure.legacy import format1_designs

_KEPT = ("horizon", "plan", "digest", "partial", "doubts", "outcomes", "census", "follow_up")
_CHANGED = ("spec", "incidence", "latency", "warnings", "labels")
_WARNINGS = {"DataWarning": "data", "FollowUpWarning": "follow_up"}
_PARAMETERS = ("model/head.phi", "model/incidence", "model/latency")
_COORDINATES = ("origin", "basis", "inverse", "q0", "lam", "b", "log_tau")
_LONGEST_STATE = 100_000


def upgrade(tensors: dict[str, Tensor], record: Any) -> tuple[dict[str, Tensor], dict[str, Any]]:
    expect_names("the record", record, _KEPT + _CHANGED)
    spec, tensors = record["spec"], dict(tensors)
    is_old = isinstance(spec, dict) and "tail_weight" not in spec and spec.get("tail") != "thin"
    expect(is_old, "spec", "one of format 1", spec)
    designs = {part: format1_designs.design_from(record[part]) for part in ("incidence", "latency")}
    new: dict[str, Any] = {name: record[name] for name in _KEPT} | {
        "spec": spec | {"tail_weight": None},
        "cuts": _cuts(_take(tensors, "model/head._extra_state"), record),
        "terms": [],
        "status": None,
        "life_table": None,
        "outcomes": record["outcomes"] | {"step": None, "direction": "up"},
        "follow_up": record["follow_up"] | {"rests_on_one_event": False},
        **{part: encode(design, for_file=True) for part, design in designs.items()},
        "warnings": [*map(_warning, record["warnings"]), *_mixing(designs)],
        "labels": None if record["labels"] is None else _labels(record["labels"]),
    }
    return _tensors(tensors, *(len(design.columns) for design in designs.values())), new


def _take(tensors: dict[str, Tensor], name: str) -> Tensor:
    if name not in tensors:
        raise ValueError(f"The tensor {name} is missing.")
    return tensors.pop(name)


def _cuts(state: Tensor, record: dict[str, Any]) -> Any:
    """The head's own JSON held the cuts, and repeated the horizon and the spec."""
    is_text = state.dtype == torch.uint8 and state.ndim == 1 and len(state) <= _LONGEST_STATE
    expect(is_text, "The head's state", "the bytes of a short text", state.shape)
    head = json.loads(bytes(state.tolist()).decode())
    expect_names("the head's state", head, ("format", "horizon", "cuts", "spec"))
    for name, stated in (("format", 1), ("horizon", record["horizon"]), ("spec", record["spec"])):
        expect(head[name] == stated, f"The head's {name}", "that of the record", head[name])
    return head["cuts"]


def _warning(pair: Any) -> dict[str, Any]:
    is_pair = isinstance(pair, list) and len(pair) == 2 and pair[0] in list(_WARNINGS)
    expect(is_pair, "warnings", "pairs of a known kind and a message", pair)
    return {"kind": _WARNINGS[pair[0]], "message": pair[1]}


def _mixing(designs: dict[str, Any]) -> list[dict[str, Any]]:
    factors = (factor for design in designs.values() for factor in design.factors)
    names = (x.name for x in factors if any(node.op == "inner product" for node in x.tree.walk()))
    reason = (
        "sums over all the rows that it is given, so predictions are right only for the fitted "
        "rows, taken together. Compute it as a column, and fit again."
    )
    return [{"kind": "data", "message": f"The term {x!r} {reason}"} for x in dict.fromkeys(names)]


def _labels(labels: Any) -> dict[str, Any]:
    expect_names("labels", labels, ("names", "levels"))
    names, levels = labels["names"], labels["levels"]
    is_paired = isinstance(names, list) and isinstance(levels, list) and len(names) == len(levels)
    expect(is_paired, "labels", "lists with a name for each level", names)
    parts = [
        {"kind": "values", "name": name, "values": values, "dtype": None}
        for name, values in zip(names, levels, strict=True)
    ]
    return parts[0] if len(parts) == 1 else {"kind": "levels", "name": None, "levels": parts}


def _tensors(old: dict[str, Tensor], p: int, q: int) -> dict[str, Tensor]:
    if "trace/w" in old and old["trace/w"].is_floating_point() and old["trace/w"].isnan().any():
        raise ValueError(
            "Its draws hold NaN. The release that wrote it could return such a fit when sampling "
            "failed, and nothing can be computed from one: fit the model again."
        )
    parameters = [_take(old, name) for name in _PARAMETERS]
    for name, values, size in zip(_PARAMETERS, parameters, (None, 1 + p, q), strict=True):
        is_vector = values.ndim == 1 and values.dtype == torch.float64
        expect(is_vector and size in (None, len(values)), name, "its part's vector", values.shape)
    new = {f"coordinates/{name}": _take(old, f"reparametrization/{name}") for name in _COORDINATES}
    new["model/mode"] = torch.cat(parameters)
    *_, rhat = (_take(old, f"diagnostics/{name}") for name in ("ess_bulk", "ess_tail", "rhat"))
    new["diagnostics/rhat"] = rhat[: 1 + p + q].nan_to_num(0, 0, 0)
    # There was one penalty, and so no axis for τ and no correlation between blocks.
    new |= {name: _take(old, name).unsqueeze(-1) for name in ("trace/log_tau", "trace/delta")}
    basis, size = new["coordinates/basis"], len(new["model/mode"])
    expect(basis.shape == (1, size, size), "basis", f"of shape {1, size, size}", basis.shape)
    new["coordinates/coupling"] = torch.eye(size, dtype=torch.float64, device="cpu").unsqueeze(0)
    expect_names("the tensors", {name: None for name in old if name in new}, ())
    return old | new
