"""A fit's risks for a frame's rows, and the outcomes that they are judged against."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcure.columns.reading import Array, find_column, find_columns, kind_of, numbers
from torchcure.exceptions import DataWarning, warn
from torchcure.frames.outcomes import OutcomeColumns
from torchcure.frames.state import FitState
from torchcure.imputation.pool import PooledState
from torchcure.model.data import has_digest
from torchcure.predictions.bad_rows import joined
from torchcure.validation.evaluation import (
    Question,
    at_risk,
    one_time,
    read_risks,
    read_times,
    tabulate,
)
from torchcure.validation.outcomes import Outcomes

# Of a time. A spell's start and the last one's stop may differ by so much, and leave no gap.
_FLOAT_ERROR = 1e-9
# In steps. A time this near to the end of a step, as 365 days is to 12 months, counts as that end.
_NEAR = 0.1


@dataclass(frozen=True, eq=False)
class Model:
    """A `Fit` or a `CausesFit`, which is used through its public predictions, and its records."""

    fit: Any
    states: Sequence[FitState]

    @property
    def columns(self) -> OutcomeColumns:
        return self.states[0].schema.outcomes

    @property
    def causes(self) -> list[Any]:
        """The competing causes, or None alone for a fit of one event."""
        status = self.columns.status
        return list(status.causes) if status and len(self.states) > 1 else [None]

    @property
    def covariates(self) -> list[str]:
        designs = [design for x in self.states for design in x.schema.designs.values()]
        return list(dict.fromkeys(name for design in designs for name in design.reads))

    def rows(self, data: Any) -> pd.DataFrame:
        """The rows given, or else the fitted ones, with the columns that any cause read."""
        frames = [state.frame for state in self.states if state.frame is not None]
        if data is not None or not frames:
            return self.states[0].rows(data)
        pools = (x for x in self.states if isinstance(x, PooledState) and not x.fillable)
        if any(x.imputations.counts for x in pools):
            raise ValueError(
                "The fitted rows of tc.pool were imputed with their outcomes in view, so they "
                'cannot test it. Pass complete rows as data, or fit with missing="impute".'
            )
        # These keep any gaps: an imputation has seen its row's outcome, and must not predict it.
        return joined(frames, frames[0].index)

    def times(self, times: Any, name: str = "times") -> Array:
        return read_times(
            times if isinstance(times, str) else self.columns.read_times(times, name), name
        )

    def landmark(self, survived: Any) -> float | None:
        if survived is None:
            return None
        return float(self.on_grid(np.array([one_time(self.times(survived, "survived"))]))[0])

    def on_grid(self, times: Array) -> Array:
        """Each time, moved back to the end of a whole step if the outcomes were rounded.

        Within a step it is not known who has had the event.
        """
        if (grid := self.columns.grid) is None:
            return times
        finite = torch.tensor(np.where(np.isinf(times), 0.0, times))
        lower, upper, _ = grid.intervals(finite, torch.ones_like(finite, dtype=torch.bool))
        moved = torch.where(upper <= finite + _NEAR * grid.step, upper, lower).numpy()
        return np.where(np.isinf(times) | (times == 0), times, moved)

    def check_risks(self, times: Array, start: float | None) -> None:
        """Refuse risks that no outcome could bear out."""
        columns = self.columns
        if columns.background is not None:
            raise ValueError(
                f"The metrics are not defined with the background column {columns.background!r}: "
                "the fit predicts net survival, and the rows record every death. Fit with a life "
                "table, background=table.link(...), or compare fits by log_score."
            )
        if columns.status is not None and len(self.states) == 1:
            raise ValueError(
                "The metrics are not defined for one cause's own fit, whose risks are net, as if "
                "no competing event happened. Evaluate the CausesFit that holds it."
            )
        if columns.link is not None and np.isinf(times).any():
            raise ValueError(
                "The cure AUC is not defined with a life table: the rows do not say which deaths "
                "were excess. Give finite times, at which the risks are of all causes."
            )
        if self.causes == [None] and self.fit.spec.family == "none" and np.isinf(times).any():
            raise ValueError(
                "The cure AUC is not defined for a model with no cure. Give finite times."
            )
        if start and times.min() <= start:
            raise ValueError(
                f"times count from 0, so they must be later than survived, {start:g}; got "
                f"{times.min():g}. To look ahead from the landmark, give survived + times."
            )

    def risks(
        self, frame: pd.DataFrame, times: Array, start: float | None, **options: Any
    ) -> Array:
        """The point predictions of each cause's risk by each time, (rows, causes, times)."""
        options |= {"point": True, "survived": start or None, "progress": False}
        if len(self.states) > 1:
            found = self.fit.cumulative_incidence(frame, times, **options)["estimate"]
            return np.array(found).reshape(len(frame), -1, len(times))
        options |= {"all_causes": True} if self.columns.link else {}
        found = self.fit.survival(frame, times, **options)["estimate"]
        return 1 - found.to_numpy().reshape(len(frame), 1, -1)

    def has_seen(self, frame: pd.DataFrame) -> bool:
        """Whether most of the rows were fitted. A fit without its rows knows only the whole set."""
        state = self.states[0]
        if state.frame is None:
            has_gaps = find_columns(frame, state.schema.names).isna().any(axis=None)
            if len(frame) != state.census.rows or has_gaps:
                return False
            return has_digest(state.schema.read(frame), state.run.digest)
        fitted, given = (_hashes(x, state.schema.names) for x in (state.frame, frame))
        if len(given) == len(fitted) and np.array_equal(np.sort(given), np.sort(fitted)):
            return True
        if fitted.nunique() < 0.9 * len(fitted):  # New rows would repeat old ones too.
            fitted, given = (pd.util.hash_pandas_object(x) for x in (fitted, given))
        return bool(given.isin(fitted).mean() > 0.5)


def _hashes(frame: pd.DataFrame, names: list[str]) -> pd.Series:
    """A hash of each row, whatever the types of its columns."""
    columns = {name: pd.Series(np.asarray(find_column(frame, name))) for name in names}
    values = {
        name: numbers(x) if kind_of(x) in ("number", "duration") else x.astype(str).to_numpy()
        for name, x in columns.items()
    }
    return pd.util.hash_pandas_object(pd.DataFrame(values, frame.index), index=False)


@dataclass(frozen=True, eq=False)
class Assessment:
    """A frame's subjects from a landmark, and the times at which a fit's risks are judged."""

    model: Model
    frame: pd.DataFrame
    times: Array
    start: float | None

    @classmethod
    def of(cls, model: Model, data: Any, times: Any, survived: Any) -> "Assessment":
        asked, start = model.times(times), model.landmark(survived)
        model.check_risks(asked, start)
        return cls(model, model.rows(data), asked, start)

    @property
    def ends(self) -> Array:
        """The times for which the risks are predicted."""
        return self.model.on_grid(self.times)

    @cached_property
    def outcomes(self) -> Outcomes:
        """One row for each subject at risk at the landmark: its spell then, with its outcome."""
        columns, frame = self.model.columns, self.frame
        read = columns.of_any_cause(frame)
        time, ones = read["time"], np.ones(len(frame))
        if "upper" in read:
            if columns.upper is not None and (read["upper"] > time).any():
                raise ValueError(
                    "The metrics are not defined for interval-censored times, since it is not "
                    "known who had the event by a given time. Compare fits by log_score."
                )
            time = (time + read["upper"]) / 2
        cause = read["event"].astype(np.intp)
        if columns.status is not None:
            each = [x.schema.outcomes.exits(frame).is_own for x in self.model.states]
            cause *= 1 + np.argmax(each, 0)
        entry, weights = read.get("entry", 0 * ones), read.get("weights", ones)
        sampling = read.get("importance", ones)
        counts = np.divide(weights, sampling, out=0 * ones, where=sampling > 0)
        if (subjects := columns.subjects(frame)) is None:
            kept = at_risk(entry, time, self.start, weights)
            return Outcomes.of(time, cause, counts, sampling, kept)
        kept, last = _spells_at(subjects[0], entry, time, weights, self.start)
        return Outcomes.of(time[last], cause[last], counts, sampling, kept)

    def risks(self, model: Model | None = None) -> Array:
        """A fit's risks, (rows, causes, times), with NaN for the rows that are not evaluated."""
        rows = np.sort(self.outcomes.rows)
        risks = np.full((len(self.frame), len(self.model.causes), len(self.times)), np.nan)
        if len(rows):
            risks[rows] = (model or self.model).risks(self.frame.iloc[rows], self.ends, self.start)
        return risks

    def check_rival(self, rival: Model) -> None:
        rival.check_risks(self.times, self.start)
        if rival.causes != self.model.causes:
            raise ValueError("versus must be a fit of the same event, or of the same causes.")

    def given(self, risk: Any, name: str) -> Array:
        """Somebody else's risks, (rows, causes, times). Each cause's times stand side by side."""
        if isinstance(risk, pd.Series | pd.DataFrame) and not risk.index.equals(self.frame.index):
            raise ValueError(
                f"{name} does not have the row labels of data, in their order. Align it, or pair "
                f"the rows by position with {name}.to_numpy()."
            )
        shape = len(self.frame), len(self.model.causes), len(self.times)
        if shape[1] == 1:
            return read_risks(risk, name, self.times, self.outcomes, shape[0])[:, None]
        values = np.asarray(risk.detach().cpu() if isinstance(risk, torch.Tensor) else risk, float)
        if values.shape not in (shape, (shape[0], shape[1] * shape[2])):
            raise ValueError(
                f"{name} must be shaped (rows, causes, times), {shape}; got {values.shape}."
            )
        each = values.reshape(shape).swapaxes(0, 1)
        return np.stack([read_risks(x, name, self.times, self.outcomes, shape[0]) for x in each], 1)

    def column(self, name: Any, role: str) -> pd.Series | None:
        """The column that `by` or `groups` names."""
        advice = f"A fit keeps only the columns that it read: for {role}=, pass your frame as data."
        return None if name is None else find_column(self.frame, name, advice)

    def table(self, risks: list[Array], by: pd.Series | None, level: float) -> pd.DataFrame:
        """The metrics of one model's risks, or the differences between two models'."""
        questions = {}
        for k, (cause, state) in enumerate(zip(self.model.causes, self.model.states, strict=True)):
            horizon = min(state.run.model.head.horizon, state.follow_up.last_event)
            ends = self.model.on_grid(np.where(np.isinf(self.times), horizon, self.times))
            questions[cause] = Question(self.times, ends, [x[:, k] for x in risks], k + 1)
        return tabulate(self.outcomes, questions, by, level)

    def warn_if_seen(self, *models: Model) -> None:
        if any(model.has_seen(self.frame) for model in models):
            warn(
                DataWarning(
                    "These rows were fitted, so the result is optimistic. Pass held-out rows as "
                    "data, or use fit.cross_validate."
                )
            )


def _spells_at(
    subjects: Any, entry: Array, time: Array, weights: Array, start: float | None
) -> tuple[Any, Any]:
    """The mask of the spells that hold at a landmark, and for each row the spell that ends its run.

    A run is a subject's spells with no gap between them. A subject is censored where one opens.
    """
    order = np.lexsort((time, entry, subjects))
    order = order[weights[order] > 0]
    opens = np.diff(subjects[order], prepend=-1) != 0
    if start is None:
        at_risk(entry[order[opens]], time[order[opens]], None, weights[order[opens]])
    opens[1:] |= entry[order[1:]] > time[order[:-1]] * (1 + _FLOAT_ERROR)
    closes = np.roll(opens, -1)
    last = np.arange(len(time))
    last[order] = order[closes][np.cumsum(opens) - 1]
    has_begun = at_risk(entry, time[last], start or 0.0, weights)[order]
    kept = np.zeros(len(time), bool)
    kept[order] = has_begun & (closes | ~np.roll(has_begun, -1))
    return kept, last


def evaluate_fit(
    model: Model, data: Any, times: Any, by: Any, survived: Any, versus: Any, level: float
) -> pd.DataFrame:
    assessment = Assessment.of(model, data, times, survived)
    groups, models, risks = assessment.column(by, "by"), [model], [assessment.risks()]
    if isinstance(versus, Model):
        assessment.check_rival(versus)
        models.append(versus)
        risks.append(assessment.risks(versus))
    elif versus is not None:
        risks.append(assessment.given(versus, "versus"))
    table = assessment.table(risks, groups, level)
    assessment.warn_if_seen(*models)
    return table
