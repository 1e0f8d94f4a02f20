"""A frame that has been read, and is ready to be sampled."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
import torch

from torchcure.columns.reading import find_column
from torchcure.columns.tables import as_frame
from torchcure.empirical.curves import scaled_by_events
from torchcure.empirical.follow_up import FollowUp, assess_follow_up
from torchcure.formulas.learning import Sample
from torchcure.formulas.parsing import Formula
from torchcure.frames.outcomes import ROLES, OutcomeColumns
from torchcure.frames.priors import build_model, fixed_effects, read_priors
from torchcure.frames.request import Recipe, Request
from torchcure.frames.rounding import Rounding
from torchcure.frames.schema import Schema, joined, learn_schema
from torchcure.frames.state import Census, FitState
from torchcure.likelihood.target import check_compatible
from torchcure.model.data import CureData
from torchcure.nn.regression import PromotionTimeCure
from torchcure.posterior.options import choose_seed
from torchcure.posterior.run import Run
from torchcure.terms.nets import train_nets
from torchcure.terms.strata import MOST_STRATA, StrataColumn

# So many rows show most columns of numbers to be no factor, and spare reading them.
_PREVIEW_ROWS = 100


@dataclass(frozen=True)
class Problem:
    """What the checks look at, and the sampler is given.

    Attributes:
        frame: A copy of the columns that were read, which the caller cannot change.
        rounding: As it was asked for.
        recorded: The outcomes as they stand in the frame, with an event of any cause as one.
        rows: As they were read: one for each of the frame's, on the CPU.
        data: The rows as the sampler takes them, and then any outside counts, on the fit's device.
    """

    frame: pd.DataFrame
    sample: Sample
    formulas: list[Formula]
    schema: Schema
    rounding: Rounding
    recorded: CureData
    rows: CureData
    data: CureData
    model: PromotionTimeCure
    follow_up: FollowUp
    recipe: Recipe | None = None

    @classmethod
    def of(cls, data: Any, request: Request, needs_full_rank: bool = True) -> "Problem":
        """Without full rank, the priors alone tell repeated columns apart."""
        (spec, rounding, device), frame = request.settled(), as_frame(data)
        needs_full_rank &= not request.is_refit
        roles = {role: getattr(request, role) for role in ROLES}
        columns = OutcomeColumns.named(frame, **roles)
        recorded = columns.recorded(frame)
        columns = columns.rounded(frame, rounding, recorded)
        exits, terms = columns.exits(frame, recorded), (request.incidence, request.latency)
        schema, rows, sample, formulas = learn_schema(
            frame, columns, *terms, request.scope, needs_full_rank, exits, spec
        )
        counts = request.counts()
        schema = schema.with_counts(counts)
        own = columns.to_fit(frame, rows, exits)
        fitted = joined(own, schema.external)
        if nets := train_nets(
            schema.designs, fitted, spec, choose_seed(request.seed), request.progress
        ):
            schema = replace(schema, **cast(Any, nets)).with_counts(counts)
            rows = schema.rows(frame, exits)
            own = columns.to_fit(frame, rows, exits)
            fitted = joined(own, schema.external)
        follow_up = _follow_up(schema, rows, [frame] if counts is None else [frame, counts, counts])
        external, fitted = schema.external and schema.external.to(device), fitted.to(device)
        own = fitted[: len(own)]
        priors, known = read_priors(request.priors), fixed_effects(schema, spec)
        priors = {key: x for key, x in priors.items() if key in known or not request.is_refit}
        model = build_model(schema, own, spec, priors, external)
        check_compatible(model, fitted)
        names = set(schema.names)
        kept = frame.take(np.flatnonzero([str(label) in names for label in frame.columns]), axis=1)
        read = CureData(**recorded), rows, fitted
        recipe = Recipe.of(request, schema)
        return cls(kept, sample, formulas, schema, rounding, *read, model, follow_up, recipe)

    def solved(self, run: Run, warnings: list[Warning]) -> FitState:
        corrected = None
        with run.interruptible():
            corrected = self.schema.corrected(run, self.frame, self.data)
        # Without it the intervals would be wrong, so only a second Ctrl-C stops it.
        run = corrected or self.schema.corrected(run, self.frame, self.data)
        census = Census(len(self.frame), int(self.rows.event.sum()))
        return FitState(run, self.schema, census, warnings, self.follow_up, self.frame, self.recipe)


def _follow_up(schema: Schema, rows: CureData, frames: list[pd.DataFrame]) -> FollowUp:
    """Judge the rows and any outside counts, which `frames` hold, and each group's own.

    The groups are the strata, and the levels of any factor that the latency part lets be slower.
    """
    link, strata = schema.outcomes.link, {}
    lives = link.lives(pd.concat([link.columns(x) for x in frames])) if link else None
    for term in (x for x in schema.others.values() if isinstance(x, StrataColumn)):
        codes = np.concatenate([term.matrix(x)[:, 0] for x in frames])
        for code, row in zip(*np.unique(codes[: len(rows)], return_index=True), strict=True):
            values = {x: find_column(frames[0], x).iloc[[row]].tolist()[0] for x in term.variables}
            label = ", ".join(f"{name} = {value!r}" for name, value in values.items())
            strata[label] = torch.from_numpy(codes == code)
    for name, levels in schema.latency.variables.items():
        most = 2 if levels is None else MOST_STRATA
        if find_column(frames[0], name).head(_PREVIEW_ROWS).nunique() <= most:
            codes, labels = pd.concat([find_column(x, name) for x in frames]).factorize()
            for code, label in enumerate(labels.tolist() if len(labels) <= most else ()):
                strata.setdefault(f"{name} = {label!r}", torch.from_numpy(codes == code))
    return assess_follow_up(joined(scaled_by_events(rows), schema.external), lives, strata)
