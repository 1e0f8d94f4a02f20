"""How each tail would have forecast the later data from the earlier."""

from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure._settings import check_number
from torchcure.empirical.curves import risk_table, turnbull, weight_from
from torchcure.frames.state import FitState
from torchcure.inference.randomness import normal
from torchcure.model.data import CureData, case_weights, censored_at
from torchcure.posterior.options import make_generator
from torchcure.predictions import other_causes
from torchcure.predictions.averages import cohort_mean
from torchcure.predictions.bands import BAND, band
from torchcure.predictions.query import Query
from torchcure.results.refit import blind_after, refitted, tails_asked

_USUAL_TAILS = ("thin", "open", "forecast")
# So many rows, and such a share of them, must outlast the time that is forecast.
_WITNESSES, _WITNESSING_SHARE = 25, 0.03
_LEAST_EVENTS, _LEAST_TIMES = 30, 8
_STAGES = 8


class Observed(NamedTuple):
    """Kaplan-Meier's survival from a cut to the end, and how many subjects it is worth."""

    survival: float
    subjects: float

    @classmethod
    def of(cls, rows: CureData, cut: float, end: float, overlap: bool = False) -> "Observed":
        """Where events' intervals `overlap`, the estimate is Turnbull's."""
        table = risk_table(_exits(rows), rows.event, rows.entry, rows.weights)
        _, events, at_risk = (x[(table.times > cut) & (table.times <= end)] for x in table)
        survival = float((1 - events / at_risk).prod())
        if not 0 < survival < 1:
            return cls(survival, max(float(_outlasting(rows, rows.time.new_tensor([end]))), 1.0))
        greenwood = float((events / (at_risk * (at_risk - events))).sum())
        subjects = (1 - survival) / (survival * greenwood)
        if overlap:
            *ends, heights = turnbull(rows.time, _exits(rows), rows.event, rows.entry, rows.weights)
            corners, levels = np.append(0.0, np.column_stack(ends)), np.append(1.0, heights)
            first, last = np.interp([cut, end], corners, levels.repeat(2)[:-1])
            survival = float(last / first)
        return cls(survival, subjects)

    def blurred(self, forecasts: Tensor, generator: torch.Generator) -> Tensor:
        """Draws of what Kaplan-Meier would show. Its error is even on the arcsine scale."""
        error = normal(forecasts.shape, forecasts, generator) / (2 * self.subjects**0.5)
        return (forecasts.clamp(0, 1).sqrt().asin() + error).clamp(0, torch.pi / 2).sin().square()


def last_witnessed(rows: CureData) -> float | None:
    """The last time that enough rows outlast to judge a forecast by."""
    times = _exits(rows).unique()
    left = _outlasting(rows, times)
    enough = times[left >= max(_WITNESSES, _WITNESSING_SHARE * float(left.max()))]
    return float(enough[-1]) if len(enough) else None


def has_enough_events(rows: CureData) -> bool:
    events = case_weights(rows) * rows.event
    return (
        bool(events.sum() >= _LEAST_EVENTS) and len(rows.time[events > 0].unique()) >= _LEAST_TIMES
    )


def backtest(state: FitState, data: Any, at: Any, tails: Any, level: float) -> pd.DataFrame:
    level, tails = (
        check_number("level", level, 0, 1),
        tails_asked(_USUAL_TAILS if tails is None else tails),
    )
    outcomes, frame = state.schema.outcomes, state.rows(data)
    if outcomes.background is not None:
        raise ValueError(
            f"A backtest needs each row's background hazard at every time, and column "
            f"{outcomes.background!r} has it only at the row's own. Fit with a LifeTable's link."
        )
    state = replace(state, frame=frame, schema=replace(state.schema, external=None))
    rows, own = state.schema.read(frame), CureData(**outcomes.read(frame))
    if (end := last_witnessed(rows)) is None:
        raise ValueError(f"A backtest needs a time that {_WITNESSES} subjects outlast.")
    start = state.run.model.head.baseline.start
    cuts = start + (end - start) / np.array([3, 2]) if at is None else outcomes.read_times(at, "at")
    if outcomes.step is not None:  # No step is cut in two.
        ends = _exits(rows)[rows.event].unique().numpy()
        cuts = ends[np.abs(ends - cuts[:, None]).argmin(1)]
    if cuts.max() >= end:
        raise ValueError(f"at must be before {end:g}, the last time that enough subjects outlast.")
    table: dict[tuple[float, str], dict[str, Any]] = {}
    for cut in dict.fromkeys(cuts.tolist()):
        seen = Observed.of(rows, cut, end, outcomes.upper is not None)
        early = blind_after(state, cut) if has_enough_events(censored_at(rows, cut)) else None
        for tail in tails:
            row = table[cut, tail] = {"end": end, "observed": seen.survival}
            try:
                if early is None:
                    raise ValueError(
                        f"It takes {_LEAST_EVENTS} events at {_LEAST_TIMES} times. Cut later."
                    )
                refit, doubt = refitted(early, tail, cut=cut)
                draws = _survival(refit, own, cut, end)
            except ValueError as error:  # One impossible pair must not cost the others.
                row["doubt"] = str(error)
                continue
            draws = seen.blurred(draws, make_generator(draws.device, state.run.plan.seed))
            row |= dict(zip(BAND, band(draws[:, None], level)[0, 0], strict=True), doubt=doubt)
    index = pd.MultiIndex.from_tuples(table, names=["cut", "tail"])
    return pd.DataFrame(list(table.values()), index, ["end", "observed", *BAND, "doubt"])


def _survival(state: FitState, rows: CureData, cut: float, end: float) -> Tensor:
    """The forecast of Kaplan-Meier's estimate, (draws, 1).

    With late entry that takes in new rows as it goes, and so does this, in a few stages.
    """
    query, survival = Query(state, draws=True, progress=False), other_causes.survival()
    query = other_causes.with_table(query, state.schema.outcomes.link is not None)

    def stage(start: float, stop: float) -> Tensor | None:
        is_left = (_exits(rows) > start) & (True if rows.entry is None else rows.entry <= start)
        if not is_left.any():
            return None
        return cohort_mean(
            query,
            lambda d, at: survival(d, at._replace(survived=at.grid.new_tensor(start))),
            state.rows(None)[is_left.numpy()],
            pd.Index([stop], name="time"),
        )

    times = np.linspace(cut, end, 2 if rows.entry is None else _STAGES + 1)
    if not (stages := [x for pair in pairwise(times) if (x := stage(*pair)) is not None]):
        raise ValueError("No row is at risk after the cut.")
    return torch.stack(stages).prod(0)


def _exits(rows: CureData) -> Tensor:
    """An event in an interval counts at its end."""
    return rows.time if rows.upper is None else torch.where(rows.event, rows.upper, rows.time)


def _outlasting(rows: CureData, times: Tensor) -> Tensor:
    exits, weights = _exits(rows), case_weights(rows)
    left = weight_from(times, torch.where(rows.event, exits.nextafter(0 * exits), exits), weights)
    return (
        left
        if rows.entry is None
        else left - weight_from(times, rows.entry, weights * (rows.entry > 0))
    )
