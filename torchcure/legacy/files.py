"""A file of format 2 or 3, turned into the contents of format 4, whose checks then serve both.

Format 2 lacks some names of format 3, and has no others. Both left out any tensor with no values.
"""

import json
import zlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchcure._records import TAG, expect, expect_names
from torchcure.legacy import format1

Contents = dict[str, Any]

_NAMES = (
    *("spec", "horizon", "cuts", "terms", "plan", "digest", "partial", "doubts", "outcomes"),
    *("status", "life_table", "incidence", "latency", "census", "follow_up", "warnings", "labels"),
)
_ADDED_BY_FORMAT_3 = {"clock": None, "external": 0, "subjects": None}
_WALK_STEPS = 13  # Each stratum but one has so many coefficients.


def tagged(tag: str, /, **fields: Any) -> Contents:
    return fields | {TAG: tag}


def record_text(
    horizon: float, spec: Mapping[str, Any], cuts: Any, clock: Any, last_event: Any = None
) -> str:
    """A head's record, as format 3 wrote it."""
    fields = {"horizon": horizon, "spec": spec, "cuts": cuts, "last_event": last_event}
    return json.dumps({"format": 3, **fields, "clock": clock}, separators=(",", ":"))


def upgrade(tensors: dict[str, Tensor], record: Any, version: int) -> list[Contents]:
    """The contents of each of a file's fits."""
    if version == 1:
        tensors, record = format1.upgrade(tensors, record)
    unread = _Tensors(tensors)
    if isinstance(record, dict) and "causes" in record:
        expect_names("the record", record, ["causes"])
        expect(len(record["causes"]) > 1, "causes", "several fits", len(record["causes"]))
        pairs = enumerate(record["causes"])
        fits = [_fit(own, _Tensors(unread.group(f"causes/{k}"))) for k, own in pairs]
        expect_names("the tensors", unread, ())
        return fits
    return [_fit(record, unread)]


class _Tensors(dict[str, Tensor]):
    """The tensors that are not yet read."""

    def take(self, name: str, empty: tuple[int, ...] | None = None) -> Tensor:
        """Remove one. `empty` is its shape if it may have been left out."""
        if name in self:
            return self.pop(name)
        if empty is None:
            raise ValueError(f"The tensor {name} is missing.")
        return torch.empty(empty, dtype=torch.float64, device="cpu")

    def group(self, prefix: str) -> dict[str, Tensor]:
        """Remove those whose names start so, and give them by the rest of their names."""
        names = [name for name in self if name.startswith(f"{prefix}/")]
        return {name[len(prefix) + 1 :]: self.pop(name) for name in names}


def _fit(record: Any, tensors: _Tensors) -> Contents:
    expect_names("the record", record, _NAMES, _ADDED_BY_FORMAT_3)
    record = _ADDED_BY_FORMAT_3 | record
    designs: dict[str, Contents] = {
        part: _design(record[part]) | {"extras": []} for part in ("incidence", "latency")
    }
    widths, terms = {part: len(x["columns"]) for part, x in designs.items()}, []
    for k, own in enumerate(record["terms"]):
        extra, term, width = _term(dict(own), _Tensors(tensors.group(f"terms/{k}")))
        designs[term["part"]]["extras"].append(extra)
        widths[term["part"]] += width
        terms.append(term)
    terms.sort(key=lambda term: term["part"])
    outcomes = _outcomes(record, tensors)
    external = tagged("data", **tensors.group("external")) if record["external"] else None
    fit = tagged(
        "fit_state",
        run=_run(record, _model(record, designs, widths, terms, tensors), tensors),
        schema=tagged("schema", outcomes=outcomes, external=external, **designs),
        census=tagged("census", **record["census"]),
        data_warnings=[
            tagged(f"{x['kind']}_warning", message=x["message"]) for x in record["warnings"]
        ],
        follow_up=tagged("follow_up", **record["follow_up"]),
        frame=None if record["labels"] is None else _frame(record, designs, tensors),
    )
    expect_names("the tensors", tensors, ())
    return fit


def _design(record: Any) -> Contents:
    def node(old: Any) -> Contents:
        keywords = {name: node(x) for name, x in old["keywords"].items()}
        return tagged("node", **old | {"args": list(map(node, old["args"])), "keywords": keywords})

    if "formula" in record:
        raise ValueError("A design holds a formula as text, and a saved fit must not run code.")
    factors = [tagged("factor", **x | {"tree": node(x["tree"])}) for x in record["factors"]]
    interactions = [tagged("interaction", **x) for x in record["interactions"]]
    return tagged("design", **record | {"factors": factors, "interactions": interactions})


def _term(own: dict[str, Any], tensors: _Tensors) -> tuple[Contents, Contents, int]:
    """What makes a term's columns, the model's term, and its number of columns."""
    kind, part = own.pop("kind"), own.pop("part")
    own |= {key: _design(own[key]) for key in ("x", "slope", "computed", "inputs") if own.get(key)}
    match kind:
        case "offset":
            tag, name, size, width = "offset_term", f"offset({own['x']['columns'][0]})", 0, 1
        case "smooth":
            size = width = own.pop("k") - 2
            tag, name = "term", f"s({own['x']['columns'][0]})"
        case "strata":
            tag, name, width = "strata_term", own["name"], 1
            size = _WALK_STEPS * len(own["x"]["columns"])
        case "group":
            slope, size = own["slope"], own.pop("size")
            tag, width = ("group_slope_term", 2) if slope else ("group_term", 1)
            name = f"{slope['columns'][0] if slope else 1} | {':'.join(own['labels'])}"
        case "ridge":
            columns = len(own["plain"]) + len(own["computed"]["columns"])
            tensors["rotation"] = tensors.take("rotation", (columns, 0))
            tag, name, size = "term", own["name"], own.pop("turned") or columns
            width = size
        case "net":
            size = width = own.pop("size")
            tag, name = "term", "net"
            count = sum(key.startswith("weights") for key in tensors)
            own["weights"] = [tensors.take(f"weights{k}") for k in range(count)]
            learnt = {key: tensors.take(key) for key in ("signs", "rotation", "trend")}
            own["tangents"] = tagged("tangents", **learnt)
        case _:
            raise ValueError(f"A term's kind is not known: {kind!r:.50}.")
    return tagged(kind, **own, **tensors), tagged(tag, name=name, part=part, size=size), width


def _outcomes(record: Contents, tensors: _Tensors) -> Contents:
    old, status, link = record["outcomes"], record["status"], None
    if (table := record["life_table"]) is not None:
        table = dict(table)
        shared = {name: table.pop(name) for name in ("by", "strata", "end")}
        rates = tagged("rates", **tensors.group("life_table"))
        link = tagged("link", population=tagged("population", rates=rates, **shared), **table)
    status = status and tagged("status", column=old["event"], **status)
    return tagged("outcomes", **{"rounds_censorings": False} | old, status=status, link=link)


def _model(
    record: Contents,
    designs: dict[str, Contents],
    widths: dict[str, int],
    terms: list[Contents],
    tensors: _Tensors,
) -> Contents:
    """The mode was one vector: φ, each part's dense terms, the strata, the noise, the groups."""

    def size(*tags: str, part: str | None = None) -> int:
        return sum(x["size"] for x in terms if x[TAG] in tags and part in (None, x["part"]))

    spec, strata = record["spec"], size("strata_term")
    sizes = {part: len(x["columns"]) + size("term", part=part) for part, x in designs.items()}
    sizes["incidence"] += 1
    noises = 0 if spec["tail"] != "forecast" else strata // _WALK_STEPS + 2 if strata else 1
    sizes |= {"strata": strata, "noise": noises, "effects": size("group_term", "group_slope_term")}
    mode = tensors.take("model/mode")
    sizes = {"head.phi": len(mode) - sum(sizes.values())} | sizes
    pieces = dict(zip(sizes, mode.split(list(sizes.values())), strict=True))
    state = {k: x for k, x in pieces.items() if k == "latency" or (len(x) and k != "noise")}
    state |= {name: tensors.take(f"model/{name}", (0,)) for name in ("centre", "spread")}
    state |= {name: tensors.take(f"model/{name}") for name in ("prior_mean", "prior_sd")}
    text = record_text(record["horizon"], spec, record["cuts"], record["clock"]).encode()
    digits = [int(digit, 16) for digit in f"{zlib.crc32(text):08x}{text.hex()}"]
    state["head.record"] = torch.tensor(digits, dtype=torch.float64, device="cpu")
    return tagged(
        "regression",
        horizon=record["horizon"],
        spec=tagged("spec", **spec),
        widths=list(widths.values()),
        terms=terms,
        state_dict=state,
    )


def _run(record: Contents, model: Contents, tensors: _Tensors) -> Contents:
    coordinates, sandwich = tensors.group("coordinates"), tensors.group("sandwich")
    if "basis" in coordinates and "follow" not in coordinates:
        coordinates["follow"] = coordinates["basis"][..., :0]
    return tagged(
        "run",
        model=model,
        trace=tagged("trace", **tensors.group("trace")),
        plan=plan_contents(record["plan"]),
        sandwich=tagged("sandwich", **sandwich) if sandwich else None,
        sampler=tagged("sampler_state", coordinates=coordinates, tuning=tensors.group("tuning")),
        saved_rhat=tensors.take("diagnostics/rhat"),
        **{name: record[name] for name in ("digest", "partial", "doubts")},
    )


def _frame(record: Contents, designs: dict[str, Contents], tensors: _Tensors) -> Contents:
    """A column of codes had the levels of whatever read it."""
    levels: dict[str, Any] = {}
    if status := record["status"]:
        levels[record["outcomes"]["event"]] = status["causes"] + status["censored"]
    if table := record["life_table"]:
        for k, name in enumerate(table["by"]):
            levels[name] = list(dict.fromkeys(stratum[k] for stratum in table["strata"]))
    sources = [design["variables"] for design in designs.values()]
    for extra in (x for design in designs.values() for x in design["extras"]):
        inner = (extra.get(key) for key in ("x", "slope", "computed", "inputs"))
        sources += [x["variables"] for x in inner if x] + [extra.get("labels", {})]
    levels |= {name: own for source in sources for name, own in source.items() if own}
    columns, subject = tensors.group("data"), record["outcomes"].get("subject")
    categories = {
        name: {"kind": "values", "name": None, "values": own, "dtype": None}
        for name, own in levels.items()
        if name in columns and not columns[name].is_floating_point()
    }
    labels = {} if record["subjects"] is None else {subject: record["subjects"]}
    index = record["labels"]
    return tagged("frame", index=index, columns=columns, categories=categories, labels=labels)


def plan_contents(plan: Contents) -> Contents:
    """Until format 4 the leapfrog kernel was called "roaming"."""
    is_renamed = isinstance(plan, dict) and plan.get("kernel") == "roaming"
    return tagged("plan", **(plan | {"kernel": "leapfrog"} if is_renamed else plan))
