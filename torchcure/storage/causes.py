"""Other causes in a file: a life table, and the status column of competing events."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchcure.frames.outcomes import OutcomeColumns
from torchcure.frames.state import FitState
from torchcure.frames.status import Status
from torchcure.lifetables.hazard import Rates
from torchcure.lifetables.link import Link, Population
from torchcure.storage import format3
from torchcure.storage.rules import expect


def pack(outcomes: OutcomeColumns) -> tuple[dict[str, Tensor], dict[str, Any]]:
    status, link = outcomes.status, outcomes.link
    record = {"status": status and format3.STATUS.write(status), "life_table": None}
    if link is None:
        return {}, record
    fields = vars(link) | vars(link.population)
    record["life_table"] = {key: fields[to] for key, (to, _) in format3.LIFE_TABLE.fields.items()}
    held = link.population.rates._asdict()
    return {f"life_table/{key}": held[x.attribute] for key, x in format3.RATES.items()}, record


def take(saved: dict[str, Any], unread: dict[str, Tensor]) -> OutcomeColumns:
    """The outcomes with their status or their table, whose tensors are removed from `unread`."""
    outcomes, status, table = saved["outcomes"], saved["status"], saved["life_table"]
    return replace(
        outcomes,
        status=status and _status(outcomes, **status),
        link=table and _link(outcomes, _rates(unread, len(table["strata"])), **table),
    )


def _status(outcomes: OutcomeColumns, cause: Any, causes: Any, censored: Any) -> Status:
    expect(outcomes.event is not None, "status", "null with intervals", cause)
    status = Status(str(outcomes.event), cause, tuple(causes), tuple(censored))
    expect(len(causes) > 1 and cause in causes, "status.cause", "one of several causes", cause)
    expect(len(set(status.levels)) == len(status.levels), "status", "distinct", status.levels)
    return status


def _rates(unread: dict[str, Tensor], strata: int) -> Rates:
    found = {key: unread.pop(f"life_table/{key}", None) for key in format3.RATES}
    sizes = {key: 1 if x is None else max(x.numel(), 1) for key, x in found.items()}
    rates = Rates(
        **{
            slot.attribute: slot.read(f"life_table/{key}", found[key], sizes | {"strata": strata})
            for key, slot in format3.RATES.items()
        }
    )
    for name, starts in (("years", rates.years), ("ages", rates.ages)):
        expect((starts.diff() > 0).all(), f"life_table/{name}", "rising", starts.tolist())
    return rates


def _link(
    outcomes: OutcomeColumns, rates: Rates, by: Any, strata: Any, end: Any, **own: Any
) -> Link:
    strata = tuple(map(tuple, strata))
    is_keyed = {len(by)} == set(map(len, strata)) and len(set(strata)) == len(strata)
    expect(is_keyed, "life_table.strata", "distinct, with a label for each of by", strata)
    expect(len(set(by)) == len(by), "life_table.by", "distinct", by)
    is_dated = own["year"] is not None and rates.years[-1] < (end or -math.inf)
    is_undated = own["year"] is None and end is None and len(rates.years) == 1
    expect(is_dated or is_undated, "life_table.end", "after the last year, or null with none", end)
    name = outcomes.background
    expect(name is None, "outcomes.background", "null with a life table", name)
    link = Link(Population(rates, tuple(by), strata, end), **own)
    return link.for_times(outcomes.time, outcomes.in_days)


def check_together(fits: Sequence[FitState]) -> None:
    """Fits of each cause of one status column, in order, that read the same rows alike."""
    expect(len(fits) > 1, "causes", "several fits", len(fits))
    first = fits[0].schema.outcomes
    found = [fit.schema.outcomes for fit in fits]
    statuses = [x.status for x in found]
    wanted = first.status and [replace(first.status, cause=x) for x in first.status.causes]
    expect(statuses == wanted, "causes", "one fit for each cause, in order", statuses)
    is_alike = all(replace(x, status=first.status) == first for x in found)
    expect(is_alike and not first.has_background, "causes", "fits of the same outcomes", found)
    rows = [fit.census.rows for fit in fits]
    expect(len(set(rows)) == 1, "causes", "fits of as many rows", rows)
    tables: list[Any] = [None if fit.frame is None else fit.frame[first.names] for fit in fits]
    is_same = all(x is tables[0] if x is None else x.equals(tables[0]) for x in tables)
    expect(is_same, "causes", "fits of the same rows", first.names)
