"""Predictions from a fit of several imputations, for rows that may have gaps.

A row has several variants of its design matrices, and each draw takes one of them. For a fitted row
they are its imputations. For a new row they are fills from the covariates' model, which never sees
an outcome. The members of a pool may also read a complete row differently.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure.columns.reading import Array, BadRows, find_column, refuse_missing, refuse_rows
from torchcure.frames.state import FitState
from torchcure.imputation.covariates import (
    Covariate,
    by_subject,
    filled,
    is_gap,
    read_values,
    with_values,
)
from torchcure.imputation.pool import Mixture, PooledState
from torchcure.nn.distribution import CureDistribution
from torchcure.predictions.bad_rows import Faults, joined
from torchcure.predictions.cases import FittedCause, has_column
from torchcure.predictions.distributions import quickened

_FILLS = 100
# Columns by which `as_cohorts` speaks to the covariates' model.
_SHIFT, _UNKNOWN = "<order of the fills>", "<fill as if {} were unknown>"


def fitted_cause(state: FitState, kept: Tensor | slice | None) -> FittedCause:
    return PooledCause(state, kept) if isinstance(state, PooledState) else FittedCause(state, kept)


def variant_count(state: FitState) -> int:
    if not isinstance(state, PooledState):
        return 1
    members = len(state.run.members)
    return members * (max(_FILLS // members, 1) if state.fillable else 1)


def simplest(state: FitState, frames: list[pd.DataFrame]) -> FitState:
    """The state as an ordinary one, which is quicker, if these rows need no variants."""
    if not isinstance(state, PooledState) or not state.shares_scaling:
        return state
    if any(map(state.has_gaps, frames)):
        return state
    return FitState(**{x.name: getattr(state, x.name) for x in fields(FitState)})


class Averaged(NamedTuple):
    """The mixture of a distribution's draws, as one draw."""

    each: CureDistribution

    def survival(self, times: Tensor) -> Tensor:
        return self.each.survival(times).mean(0, keepdim=True)

    def hazard(self, times: Tensor) -> Tensor:
        density = self.each.hazard(times) * self.each.survival(times)
        return density.mean(0, keepdim=True) / self.survival(times).clamp(min=1e-300)


@dataclass(frozen=True, eq=False)
class PooledCause(FittedCause):
    """A pool's own event. Each design matrix holds a row's variants side by side."""

    state: PooledState

    @property
    def width(self) -> int:
        return variant_count(self.state) * sum(self.state.run.model.layout.widths)

    def screened(self, frame: pd.DataFrame, faults: Faults) -> pd.DataFrame:
        checked = faults.covariates(frame, self.state.schema, self._may_miss(frame))
        clean = joined([frame, checked], frame.index)
        for span in self.spans(len(clean)):
            faults.survive(lambda rows: self.columns(clean.iloc[rows]), span)
        return clean

    def columns(self, frame: pd.DataFrame) -> Tensor:
        return torch.cat(self.matrices(frame), 1).to(self.state.run.device)

    def distribution(self, columns: Tensor) -> CureDistribution:
        widths = self.state.run.model.layout.widths
        count = columns.shape[1] // max(sum(widths), 1)  # The baseline's row has no variants.
        return self._of_rows(*columns.split([count * width for width in widths], 1))

    def averaged(self, x: Tensor, z: Tensor) -> "Averaged":
        return Averaged(self._of_rows(x, z))

    def matrices(self, frame: pd.DataFrame) -> list[Tensor]:
        """The two design matrices, (n, variants × p) and (n, variants × q)."""
        state, count = self.state, variant_count(self.state)
        if not len(frame):
            return [x[:0].repeat(1, count) for x in state.run.blank_rows()]
        covariates, table, rows = self.fills(frame)
        if state.schemas:
            frames = (with_values(frame, covariates, values.T) for values in table)
            each = (x.covariates(own) for x, own in zip(state.schemas, frames, strict=True))
            return [torch.cat(part, 1) for part in zip(*each, strict=True)]
        first = state.schema.covariates(with_values(frame, covariates, table[0].T))
        wide = [x.repeat(1, count) for x in first]
        if len(rows):
            values = table[:, rows].transpose(2, 1, 0).reshape(len(covariates), -1)
            variants = with_values(frame.iloc[rows.repeat(count)], covariates, values)
            try:
                matrices = state.schema.covariates(variants)
            except BadRows as error:
                is_bad = np.isin(np.arange(len(frame)), rows.repeat(count)[error.rows])
                message = f"With some of the values that could fill a gap, {error.cause}."
                raise BadRows(message, error.cause, is_bad) from error
            for whole, own in zip(wide, matrices, strict=True):
                whole[torch.from_numpy(rows)] = own.reshape(len(rows), whole.shape[1])
        return wide

    def fills(self, frame: pd.DataFrame) -> tuple[list[Covariate], Array, np.ndarray]:
        """The covariates with gaps, their values (variants, n, those), and the rows with gaps."""
        state, count, allowed = self.state, variant_count(self.state), self._may_miss(frame)
        every = state.imputations.covariates
        places = [
            j
            for j, x in enumerate(every)
            if x.name in allowed and is_gap(find_column(frame, x.name)).any()
        ]
        covariates = [every[j] for j in places]
        table = np.tile(read_values(covariates, frame), (count, 1, 1))
        gaps = np.isnan(table[0])
        for k, covariate in enumerate(covariates):
            if state.marker in frame and covariate.name in self._imputed:
                rows = frame[state.marker].to_numpy()[gaps[:, k]]
                own = self._imputed[covariate.name][:, rows]
                table[:, gaps[:, k], k] = own.repeat(count // len(own), 0)
            if not covariate.is_fillable:
                refuse_missing(find_column(frame, covariate.name), np.isnan(table[0, :, k]))
        if len(rows := np.flatnonzero(np.isnan(table[0]).any(1))):
            own, subject = table[:, rows], state.schema.outcomes.subject
            values, owners = by_subject(every, read_values(every, frame), frame, subject)
            values[:, [_UNKNOWN.format(x.name) in frame for x in every]] = np.nan
            subjects, which = np.unique(owners[rows], return_inverse=True)
            shifts = np.zeros(len(values), int)
            shifts[owners] = frame.get(_SHIFT, 0)
            new = filled(every, values[subjects], count, shifts[subjects])[..., places]
            table[:, rows] = np.where(np.isnan(own), new[:, which], own)
        return covariates, table, np.flatnonzero(gaps.any(1))

    def _may_miss(self, frame: pd.DataFrame) -> set[str]:
        imputed = self.state.imputations.counts if self.state.marker in frame else ()
        return {*self.state.fillable, *imputed}.intersection(self.reads)

    @cached_property
    def _imputed(self) -> dict[str, Array]:
        return self.state.imputations.columns(self.state.rows(None), slice(None))

    @cached_property
    def _of_rows(self) -> Any:
        run = self.state.run
        fills = variant_count(self.state) // len(run.members)
        return quickened(Mixture(run, self.kept, fills), run.blank_rows())


def as_cohorts(state: FitState, cohort: Any, versus: Any) -> tuple[Any, Any]:
    """The cohorts of an average, marked so that their gaps are filled as an average needs.

    Each row takes its fills in an order of its own, or all rows would be high in the same draw.
    Two versions of the same subjects get the same fills, which ignore the columns that differ:
    a treatment that was assigned says nothing about the subject's other covariates.
    """
    if not (isinstance(state, PooledState) and state.fillable):
        return cohort, versus
    frames = [state.rows(cohort, "cohort"), *([] if versus is None else [state.rows(versus)])]
    if not any(map(state.has_gaps, frames)):
        return cohort, versus
    first, last, unknown = frames[0], frames[-1], {}
    are_paired = first.index.equals(last.index)
    for name in (x.name for x in state.imputations.covariates if are_paired):
        if has_column(first, name) and has_column(last, name):
            ours, theirs = (find_column(x, name) for x in (first, last))
            gaps = is_gap(ours), is_gap(theirs)
            is_known = ~(gaps[0] | gaps[1])
            if (ours[is_known].to_numpy(object) != theirs[is_known].to_numpy(object)).any():
                remedy = "Give it a value in every row, or change the frames of fit.completed()."
                problem = "differs between cohort and versus, but is missing in both"
                refuse_rows(ours, gaps[0] & gaps[1], problem, remedy)
                unknown[_UNKNOWN.format(name)] = True
    marked = [
        x.assign(**unknown, **{_SHIFT: np.random.RandomState(seed).randint(2**30, size=len(x))})
        for x, seed in zip(frames, (0, int(not are_paired)), strict=False)
    ]
    return marked[0], None if versus is None else marked[1]
