"""A fit as the named tensors and the JSON record of format 3."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcure.frames.schema import Schema
from torchcure.frames.state import FitState
from torchcure.inference.coordinates import Coordinates
from torchcure.inference.trace import Trace
from torchcure.model.baselines import check_clock, check_cuts, most_cuts
from torchcure.model.data import CureData
from torchcure.model.layout import PARTS, Layout
from torchcure.nn.head import begin_at
from torchcure.nn.regression import PromotionTimeCure, blank_model
from torchcure.nn.start import Start
from torchcure.posterior.run import Run
from torchcure.posterior.sandwich import Sandwich
from torchcure.storage import causes, format3, rows, terms
from torchcure.storage.agreement import check_agreement
from torchcure.storage.designs import design_record
from torchcure.storage.rules import expect, expect_names, fields

Tensors = dict[str, Tensor]
# One fit, or one for each of several competing causes.
Saved = FitState | list[FitState]

_KINDS: dict[type, str] = {kind: name for name, kind in format3.WARNINGS.items()}


def pack(fit: Saved, include_data: bool) -> tuple[Tensors, dict[str, Any]]:
    if not isinstance(fit, list):
        return _pack_one(fit, include_data)
    packed = [_pack_one(own, include_data) for own in fit]
    tensors = {
        f"causes/{k}/{name}": x for k, (own, _) in enumerate(packed) for name, x in own.items()
    }
    return tensors, {"causes": [record for _, record in packed]}


def _pack_one(fit: FitState, include_data: bool) -> tuple[Tensors, dict[str, Any]]:
    run, schema, model = fit.run, fit.schema, fit.run.model
    extras = [terms.pack(k, term.part, x) for k, (term, x) in enumerate(schema.others.items())]
    table, others = causes.pack(schema.outcomes)
    record = others | {
        "spec": format3.SPEC.write(model.spec),
        "horizon": model.head.horizon,
        "cuts": model.head.baseline.cuts,
        "clock": model.head.baseline.clock,
        "terms": [own for _, own in extras],
        "plan": format3.PLAN.write(run.plan),
        "digest": run.digest,
        "partial": run.partial,
        "doubts": run.doubts,
        "outcomes": format3.OUTCOMES.write(schema.outcomes),
        "incidence": design_record(schema.incidence),
        "latency": design_record(schema.latency),
        "external": len(schema.external or ()),
        "census": format3.CENSUS.write(fit.census),
        "follow_up": format3.FOLLOW_UP.write(fit.follow_up),
        "warnings": [{"kind": _KINDS[type(x)], "message": str(x)} for x in fit.data_warnings],
        "labels": None,
        "subjects": None,
    }
    held = {
        "model": {"mode": model.vector(), **dict(model.named_buffers(recurse=False))},
        "trace": run.trace._asdict(),
        "diagnostics": {"rhat": _known_rhat(run, len(schema.terms))},
        "coordinates": run.coordinates._asdict(),
        "tuning": run.tuning,
        "sandwich": run.sandwich._asdict() if run.sandwich else {},
        "external": vars(schema.external) if schema.external else {},
    }
    tensors = {
        f"{group}/{name}": held[group][slot.attribute]
        for group, slots in format3.groups(run.plan, schema.outcomes).items()
        for name, slot in slots.items()
        if slot.attribute in held[group] and held[group][slot.attribute].numel()
    }
    tensors |= table | {name: values for own, _ in extras for name, values in own.items()}
    if include_data:
        if fit.frame is None:
            raise ValueError("include_data=True needs the rows, and this fit was saved without.")
        columns, labels = rows.pack(fit.frame, schema)
        return tensors | columns, record | labels
    return tensors, record


def _known_rhat(run: Run, rows: int) -> Tensor:
    """None is computed only to be saved."""
    known = vars(run).get("mixing")
    return run.trace.w.new_zeros(rows) if known is None else known.rhat[:rows].nan_to_num(0, 0, 0)


def unpack(tensors: Tensors, record: Any, *, is_trial: bool = False) -> Saved:
    """The fit, or a ValueError. No size is allocated before a tensor has been seen to have it.

    The trial before saving computes no diagnostics, which take several times the draws' memory.
    """
    if not isinstance(record, dict) or "causes" not in record:
        return _unpack_one(tensors, record, is_trial)
    (records,) = fields("the record", record, ["causes"])
    unread, fits = dict(tensors), []
    for k, own in enumerate(format3.CAUSES("causes", records)):
        names = [name for name in unread if name.startswith(f"causes/{k}/")]
        held = {name.split("/", 2)[2]: unread.pop(name) for name in names}
        fits.append(_unpack_one(held, own, is_trial))
    expect_names("the tensors", unread, ())
    causes.check_together(fits)
    return fits


def _unpack_one(tensors: Tensors, record: Any, is_trial: bool) -> FitState:
    expect_names("the record", record, format3.RECORD)
    saved = {name: rule(name, record[name]) for name, rule in format3.RECORD.items()}
    unread = dict(tensors)
    schema = _schema(saved, unread)
    widths = len(schema.incidence.columns), len(schema.latency.columns)
    start = _start(saved)
    layout = Layout(saved["spec"], *widths, list(schema.others), start.cuts)
    held = _take_tensors(unread, saved, schema, layout)
    if saved["external"]:
        schema = replace(schema, external=CureData(**held["external"]))
    frame = None if saved["labels"] is None else rows.take(unread, saved, schema)
    expect_names("the tensors", unread, ())
    run = Run(
        _model(layout, start, held["model"]),
        Trace(**held["trace"]),
        saved["plan"],
        Coordinates(**held["coordinates"]),
        {name: values for name, values in held["tuning"].items() if values.numel()},
        saved["digest"],
        saved["partial"],
        saved["doubts"],
        Sandwich(**held["sandwich"]) if held["sandwich"] else None,
    )
    fit = FitState(run, schema, saved["census"], saved["warnings"], saved["follow_up"], frame)
    check_agreement(fit)
    if not is_trial and held["diagnostics"]["rhat"].any():
        _restore_rhat(run, held["diagnostics"]["rhat"])
    return fit


def _restore_rhat(run: Run, saved: Tensor) -> None:
    """Diagnostics come from the draws. A saved R-hat stands only if a tie explains the difference.

    The two middle draws are equally far from the median, so rounding decides their folded ranks.
    """
    rhat = run.mixing.rhat[: len(saved)]
    is_close = (saved / rhat - 1).abs() < 0.5 / run.trace.acceptance.numel()
    rhat.copy_(saved.where(is_close, rhat))


def _schema(saved: dict[str, Any], unread: Tensors) -> Schema:
    extras = [terms.take(k, record, unread) for k, record in enumerate(saved["terms"])]
    keys = [extra.term(part).key for part, extra in extras]
    expect(len(set(keys)) == len(keys), "terms", "named apart", keys)
    incidence, latency = (
        replace(saved[part], extras=tuple(extra for own, extra in extras if own == part))
        for part in PARTS
    )
    return Schema(causes.take(saved, unread), incidence, latency)


def _take_tensors(
    unread: Tensors, saved: dict[str, Any], schema: Schema, layout: Layout
) -> dict[str, Tensors]:
    """Each group's tensors, checked, and under the names of their attributes."""
    # The number of draws is the one size that the record does not settle.
    shape = unread["trace/w"].shape if "trace/w" in unread else ()
    sizes = format3.axes(layout, saved["plan"].chains, max([1, *shape[1:2]]), saved["external"])
    return {
        group: {
            slot.attribute: slot.read(f"{group}/{name}", unread.pop(f"{group}/{name}", None), sizes)
            for name, slot in slots.items()
        }
        for group, slots in format3.groups(saved["plan"], schema.outcomes).items()
    }


def _start(saved: dict[str, Any]) -> Start:
    """What the rows chose of the baseline."""
    spec, horizon, cuts, clock = (saved[name] for name in ("spec", "horizon", "cuts", "clock"))
    if most_cuts(spec):
        check_cuts(spec, cuts or ())
    else:
        expect(cuts is None, "cuts", "null for this spec", cuts)
    return Start(horizon, cuts, 0.0, 0.0, None if clock is None else check_clock(horizon, *clock))


@torch.no_grad()
def _model(layout: Layout, start: Start, held: Tensors) -> PromotionTimeCure:
    model = blank_model(start.horizon, layout.widths, layout.spec, layout.others, held["mode"])
    begin_at(model.head, start)
    model.assign(held["mode"])
    for slot in format3.BUFFERS.values():
        model.get_buffer(slot.attribute).copy_(held[slot.attribute])
    return model.requires_grad_(False)
