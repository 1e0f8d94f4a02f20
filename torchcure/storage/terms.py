"""A term other than the fixed effects as a JSON record, with its arrays as tensors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcure.formulas.design import Design, Extra
from torchcure.formulas.terms.groups import GroupColumns
from torchcure.formulas.terms.nets import QUANTILES, NetColumns
from torchcure.formulas.terms.offsets import OffsetColumn
from torchcure.formulas.terms.parts import MAX_RIDGE_COLUMNS
from torchcure.formulas.terms.ridges import SKETCH, RidgeColumns
from torchcure.formulas.terms.smooths import SmoothColumns
from torchcure.formulas.terms.strata import MOST_STRATA, StrataColumn
from torchcure.formulas.terms.syntax import LEAST_K, MOST_K
from torchcure.model.terms import Part
from torchcure.networks.small import ensemble, shapes
from torchcure.networks.tangents import MOST_FEATURES, MOST_WIDTH, Tangents
from torchcure.storage.designs import are_levels, design_from, design_record
from torchcure.storage.rules import (
    LARGEST,
    Slot,
    count,
    expect,
    expect_names,
    list_of,
    number,
    one_of,
    positive,
    text,
)

_MOST_LABELS = 10**7
_MOST_CROSSED = 100

# Takes one of a term's tensors out of the file, given the sizes that its slot names.
_Take = Callable[[Slot, dict[str, int]], Any]


def pack(position: int, part: Part, extra: Extra) -> tuple[dict[str, Tensor], dict[str, Any]]:
    arrays: dict[str, Any] = {}
    match extra:
        case OffsetColumn(x):
            record: dict[str, Any] = {"kind": "offset", "x": design_record(x)}
        case SmoothColumns(x, low, mean, high, mixing, warp, trend):
            record = {"kind": "smooth", "x": design_record(x), "k": len(mixing)}
            record |= {"low": low, "mean": mean, "high": high, "warp": warp and list(warp)}
            record |= {} if trend is None else {"trend": trend.tolist()}
            arrays = {"mixing": mixing}
        case StrataColumn(name, x):
            record = {"kind": "strata", "name": name, "x": design_record(x)}
        case GroupColumns(labels, cells, slope):
            record = {"kind": "group", "labels": labels, "size": len(cells)}
            record["slope"] = slope and design_record(slope)
            arrays = {"cells": cells}
        case RidgeColumns(name, plain, computed, centre, scale, rotation):
            record = {"kind": "ridge", "name": name, "plain": plain}
            record |= {"computed": design_record(computed), "turned": rotation.shape[1]}
            arrays = {"centre": centre, "scale": scale, "rotation": rotation}
        case NetColumns(inputs, centre, spread, quantiles, weights, Tangents() as tangents):
            record = {"kind": "net", "inputs": design_record(inputs), "size": tangents.size}
            arrays = {"centre": centre, "spread": spread, "quantiles": quantiles}
            learnt = vars(tangents) | {f"weights{k}": x for k, x in enumerate(weights)}
            arrays |= {name: x.contiguous().numpy() for name, x in learnt.items()}
    tensors = {f"terms/{position}/{k}": torch.from_numpy(x) for k, x in arrays.items() if x.size}
    return tensors, {"part": part, **record}


def take(position: int, record: Any, unread: dict[str, Tensor]) -> tuple[Part, Extra]:
    """A record's part and term. Its tensors are removed from `unread`."""

    def tensor(slot: Slot, sizes: dict[str, int]) -> Any:
        key = f"terms/{position}/{slot.attribute}"
        return slot.read(key, unread.pop(key, None), sizes).numpy()

    expect(isinstance(record, dict), "A term", "an object", record)
    kind = one_of(*_KINDS)("A term's kind", record.get("kind"))
    read, names = _KINDS[kind]
    record = {"trend": None} | record if kind == "smooth" else record  # Older fits have none.
    expect_names(f"the record of a {kind}", record, ("kind", "part", *names))
    part = one_of("incidence", "latency")("A term's part", record["part"])
    expect(kind != "strata" or part == "latency", "The part of strata", "latency", part)
    return part, read(tensor, *(record[name] for name in names))


def _one_column(record: Any) -> Design:
    design = design_from(record)
    expect(len(design.columns) == 1, "A term's x", "one column", design.columns)
    return design


def _offset(_: _Take, x: Any) -> Extra:
    return OffsetColumn(_one_column(x))


def _smooth(tensor: _Take, x: Any, k: Any, warp: Any, trend: Any, *ends: Any) -> Extra:
    k = count(LEAST_K, MOST_K)("A smooth's k", k)
    low, mean, high = list_of(number())("A smooth's range", list(ends))
    expect(low <= mean <= high and low < high, "A smooth's low, mean and high", "in order", ends)
    mixing = tensor(Slot("mixing", "k k-2"), {"k": k, "k-2": k - 2})
    if warp is not None:
        expect(isinstance(warp, list) and len(warp) == 2, "A smooth's warp", "a pair", warp)
        warp = number()("A warp's centre", warp[0]), positive("A warp's width", warp[1])
        first, last = np.arcsinh((np.array([low, high]) - warp[0]) / warp[1])
        expect(first < last, "A smooth's warp", "one that keeps its range's ends apart", warp)
    if trend is not None:
        trend = np.array(list_of(number())("A smooth's trend", trend))
        expect(len(trend) == k - 2, "A smooth's trend", "one slope for each column", trend)
    return SmoothColumns(_one_column(x), low, mean, high, mixing, warp, trend)


def _strata(_: _Take, name: Any, x: Any) -> Extra:
    design = design_from(x)
    is_coded = len(design.factors) == 1 and bool(design.factors[0].levels)
    is_sound = is_coded and len(design.columns) + 1 == len(design.factors[0].levels or ())
    expect(is_sound, "The x of strata", "one factor's levels but the first", design.columns)
    count(2, MOST_STRATA)("The number of strata", len(design.columns) + 1)
    return StrataColumn(text("The name of strata", name), design)


def _group(tensor: _Take, labels: Any, size: Any, slope: Any) -> Extra:
    is_named = isinstance(labels, dict) and 0 < len(labels) <= _MOST_CROSSED
    expect(is_named, "A group's labels", "listed by column", labels)
    for name, own in labels.items():
        expect(are_levels(own, _MOST_LABELS), f"The labels of {name!r}", "distinct", own)
    sizes = {"level": count(2)("A group's size", size), "column": len(labels)}
    cells = tensor(Slot("cells", "level column", 0, dtype=torch.int64), sizes)
    is_known = (cells < [len(own) for own in labels.values()]).all()
    is_sound = is_known and len(np.unique(cells, axis=0)) == size
    expect(is_sound, "A group's cells", "distinct, and among its labels", cells)
    return GroupColumns(labels, cells, None if slope is None else _one_column(slope))


def _ridge(tensor: _Take, name: Any, plain: Any, computed: Any, turned: Any) -> Extra:
    plain, design = (
        list_of(text, MAX_RIDGE_COLUMNS)("A ridge's columns", plain),
        design_from(computed),
    )
    width = len(plain) + len(design.columns)
    expect(width and len(set(plain)) == len(plain), "A ridge's columns", "distinct names", plain)
    turned = count(0, width)("A ridge's turned columns", turned)
    expect(not 0 < turned <= SKETCH, "A ridge's turned columns", f"0, or over {SKETCH}", turned)
    slots = Slot("centre", "p"), Slot("scale", "p", 0), Slot("rotation", "p turned", -2, 2)
    centre, scale, rotation = (tensor(slot, {"p": width, "turned": turned}) for slot in slots)
    # R'Rv = v for a random v, which costs far less than R'R.
    probe = np.random.default_rng(0).standard_normal(turned)
    is_rigid = np.allclose(rotation @ probe @ rotation, probe, 0, 1e-6)
    expect(is_rigid, "A ridge's rotation", "orthonormal", rotation)
    return RidgeColumns(text("A ridge's name", name), plain, design, centre, scale, rotation)


def _net(tensor: _Take, inputs: Any, size: Any) -> Extra:
    design = design_from(inputs)
    is_plain = [x.factors for x in design.interactions] == [[k] for k in range(len(design.factors))]
    is_plain &= all(x.levels or len(x.kept) == 1 for x in design.factors)
    expect(design.columns and is_plain, "A net's inputs", "numbers or labels", design.columns)

    def shaped(name: str, *shape: int, **rule: Any) -> Tensor:
        sizes = {f"axis{k}": length for k, length in enumerate(shape)}
        return torch.from_numpy(tensor(Slot(name, " ".join(sizes), **rule), sizes))

    p, size = len(design.columns), count(1, MOST_FEATURES)("A net's size", size)
    centre, spread = shaped("centre", p).numpy(), shaped("spread", p, least=1 / LARGEST).numpy()
    quantiles = shaped("quantiles", QUANTILES, p).numpy()
    weights = tuple(shaped(f"weights{k}", *shape) for k, shape in enumerate(shapes(p)))
    signs = shaped("signs", ensemble(weights).size, dtype=torch.int8)
    expect((signs.abs() == 1).all(), "A net's signs", "1 or -1", signs)
    rotation = shaped("rotation", min(len(signs), MOST_WIDTH), size)
    tangents = Tangents(signs, rotation, shaped("trend", 1 + p, size))
    return NetColumns(design, centre, spread, quantiles, weights, tangents)


# Each kind's reader, and the names in its record.
_KINDS: dict[str, tuple[Callable[..., Extra], tuple[str, ...]]] = {
    "offset": (_offset, ("x",)),
    "smooth": (_smooth, ("x", "k", "warp", "trend", "low", "mean", "high")),
    "strata": (_strata, ("name", "x")),
    "group": (_group, ("labels", "size", "slope")),
    "ridge": (_ridge, ("name", "plain", "computed", "turned")),
    "net": (_net, ("inputs", "size")),
}
