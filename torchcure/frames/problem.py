"""A frame that has been read and checked, and is ready to be sampled."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
import torch

from torchcure.exceptions import DataWarning
from torchcure.frames.follow_up import FollowUp, assess_follow_up, follow_up_warning
from torchcure.frames.learning import Terms
from torchcure.frames.outcomes import OutcomeColumns
from torchcure.frames.schema import Schema, learn_schema
from torchcure.frames.state import Census, FitState
from torchcure.frames.tables import as_frame
from torchcure.likelihood.density import check_compatible
from torchcure.model.data import CureData
from torchcure.model.regression import PromotionTimeCure
from torchcure.model.spec import Spec
from torchcure.posterior.run import Run


class Request(NamedTuple):
    """What to read from a frame, and which model to give it."""

    outcomes: tuple[Any, Any, Any, Any, Any]  # time, event, entry, weights, background
    incidence: Terms
    latency: Terms
    spec: Spec
    device: torch.device
    scope: Mapping[str, Any]


@dataclass(frozen=True)
class Problem:
    frame: pd.DataFrame
    schema: Schema
    data: CureData
    model: PromotionTimeCure
    follow_up: FollowUp
    warnings: list[Warning]

    @classmethod
    def of(cls, data: Any, request: Request) -> "Problem":
        frame, spec = as_frame(data), request.spec
        columns = OutcomeColumns.named(frame, *request.outcomes)
        schema, rows, cautions = learn_schema(
            frame,
            columns,
            request.incidence,
            request.latency,
            request.scope,
            spec.family == "mixture",
        )
        warnings: list[Warning] = [*cautions, *columns.cautions(rows, spec.knots)]
        follow_up = assess_follow_up(rows)
        if warning := follow_up_warning(follow_up, tail=spec.tail, shared=schema.shared):
            warnings.append(warning)
        rows = rows.to(request.device)
        model = PromotionTimeCure.from_data(rows, spec)
        check_compatible(model, rows)
        warnings += [*_late_event_cautions(model, rows), *_time_zero_cautions(model, rows)]
        # A copy, so that the fit does not change when the caller's frame does.
        kept = frame.loc[:, [str(label) in schema.names for label in frame.columns]].copy()
        return cls(kept, schema, rows, model, follow_up, warnings)

    def solved(self, run: Run) -> FitState:
        census = Census(len(self.data), int(self.data.event.sum()))
        return FitState(run, self.schema, census, self.warnings, self.follow_up, self.frame)


def _late_event_cautions(model: PromotionTimeCure, data: CureData) -> list[DataWarning]:
    late = data.event & model.head.baseline.exhausted(data.time)
    if data.background is not None:
        late &= data.background == 0
    if data.weights is not None:
        late &= data.weights > 0
    if not late.any():
        return []
    return [
        DataWarning(
            f"{int(late.sum()):,} events fall after the horizon, {model.head.horizon:g}. A zero "
            "tail uses only the fact that they came later, not their times, so LPML, WAIC "
            "and other scores cannot be compared with those of another horizon. Leave the "
            "horizon out of the Spec, or use tail='open'."
        )
    ]


def _time_zero_cautions(model: PromotionTimeCure, data: CureData) -> list[DataWarning]:
    """Events at 0 pull the first spline coefficient up, and only events soon after hold it down."""
    time = data.time if data.upper is None else data.upper
    weights = data.event if data.weights is None else data.event * data.weights
    count, first = float(weights[time == 0].sum()), float(time[(time > 0) & (weights > 0)].min())
    first_knot = float(model.head.baseline.knots[1]) * model.head.horizon
    if count < 2 or first < first_knot or model.spec.baseline == "piecewise":
        return []
    return [
        DataWarning(
            f"{count:,g} events are at time 0 and the next is at {first:g}, too coarse for the "
            "knots: the fitted hazard will spike at 0, and mix slowly. If the times were rounded, "
            "give them as intervals, time=(lower, upper), or move those events to a small "
            "positive time."
        )
    ]
