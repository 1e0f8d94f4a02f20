"""A frame that has been read and checked, and is ready to be sampled."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchcure.frames.follow_up import FollowUp, assess_follow_up, follow_up_warning
from torchcure.frames.learning import Terms
from torchcure.frames.outcome_cautions import grid_cautions, outcome_cautions
from torchcure.frames.outcomes import OutcomeColumns, Rounding
from torchcure.frames.schema import Schema, learn_schema
from torchcure.frames.state import Census, FitState
from torchcure.frames.tables import as_frame
from torchcure.likelihood.density import check_compatible
from torchcure.model.data import CureData
from torchcure.model.regression import PromotionTimeCure, model_for
from torchcure.model.spec import Spec
from torchcure.posterior.run import Run


class Request(NamedTuple):
    """What to read from a frame, and which model to give it."""

    outcomes: tuple[Any, Any, Any, Any, Any]  # time, event, entry, weights, background
    rounding: Rounding
    incidence: Terms
    latency: Terms
    spec: Spec
    device: torch.device
    scope: Mapping[str, Any]
    needs_full_rank: bool = True  # Otherwise the priors alone tell repeated columns apart.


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
        columns = OutcomeColumns.named(frame, *request.outcomes).rounded(frame, request.rounding)
        schema, rows, cautions = learn_schema(
            frame,
            columns,
            request.incidence,
            request.latency,
            request.scope,
            spec.family == "mixture",
            request.needs_full_rank,
        )
        warnings: list[Warning] = [*cautions, *grid_cautions(columns, frame)]
        lives = None
        if columns.link is not None:
            lives = columns.link.lives(frame)
            warnings += columns.link.cautions(lives, rows)
        follow_up = assess_follow_up(rows, lives)
        if warning := follow_up_warning(follow_up, tail=spec.tail, shared=schema.shared):
            warnings.append(warning)
        rows = columns.to_fit(frame, rows).to(request.device)
        model = model_for(rows, spec, list(schema.others))
        check_compatible(model, rows)
        warnings += outcome_cautions(columns, model, rows)
        # A copy, so that the fit does not change when the caller's frame does.
        names = set(schema.names)
        kept = frame.take(np.flatnonzero([str(label) in names for label in frame.columns]), axis=1)
        return cls(kept, schema, rows, model, follow_up, warnings)

    def solved(self, run: Run) -> FitState:
        census = Census(len(self.frame), int(self.data.event.sum()))
        return FitState(run, self.schema, census, self.warnings, self.follow_up, self.frame)
