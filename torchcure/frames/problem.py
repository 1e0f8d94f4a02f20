"""A frame that has been read, and is ready to be sampled."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchcure.columns.tables import as_frame
from torchcure.empirical.follow_up import FollowUp, assess_follow_up
from torchcure.formulas.algebra import Formula
from torchcure.formulas.learning import Sample
from torchcure.frames import request
from torchcure.frames.outcomes import ROLES, OutcomeColumns
from torchcure.frames.schema import Schema, learn_schema
from torchcure.frames.state import Census, FitState
from torchcure.likelihood.density import check_compatible
from torchcure.model.data import CureData
from torchcure.nn.regression import PromotionTimeCure, model_for
from torchcure.posterior.run import Run


def Request(outcomes, rounding, incidence, latency, spec, device, scope, _):
    names = ("time", "event", "entry", "weights", "background")
    own = dict(rounding=rounding, incidence=incidence, latency=latency, spec=spec, device=device)
    return request.Request(**dict(zip(names, outcomes)), **own, scope=scope | {"": 0})


@dataclass(frozen=True)
class Problem:
    """What the checks look at, and the sampler is given.

    Attributes:
        frame: A copy of the columns that were read, which the caller cannot change.
        rows: One for each of the frame's, on the CPU.
        data: The rows as the sampler takes them, on the fit's device.
    """

    frame: pd.DataFrame
    sample: Sample
    formulas: list[Formula]
    schema: Schema
    rows: CureData
    data: CureData
    model: PromotionTimeCure
    follow_up: FollowUp

    @classmethod
    def of(cls, data: Any, request: "request.Request", needs_full_rank: bool = True) -> "Problem":
        """Without full rank, the priors alone tell repeated columns apart."""
        needs_full_rank &= "" not in request.scope
        (spec, rounding, device), frame = request.settled(), as_frame(data)
        roles = {role: getattr(request, role) for role in ROLES}
        columns = OutcomeColumns.named(frame, **roles).rounded(frame, rounding)
        schema, rows, sample, formulas = learn_schema(
            frame, columns, request.incidence, request.latency, request.scope, needs_full_rank
        )
        follow_up = assess_follow_up(rows, columns.link.lives(frame) if columns.link else None)
        fitted = columns.to_fit(frame, rows).to(device)
        model = model_for(fitted, spec, list(schema.others))
        check_compatible(model, fitted)
        names = set(schema.names)
        kept = frame.take(np.flatnonzero([str(label) in names for label in frame.columns]), axis=1)
        return cls(kept, sample, formulas, schema, rows, fitted, model, follow_up)

    def solved(self, run: Run, warnings: list[Warning]) -> FitState:
        census = Census(len(self.frame), int(self.data.event.sum()))
        return FitState(run, self.schema, census, warnings, self.follow_up, self.frame)
