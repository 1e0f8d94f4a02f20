"""What a fit of one event and a fit of competing risks have in common."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import singledispatch
from pathlib import Path
from typing import Any, Self, Unpack

import pandas as pd
import torch

from torchcure import storage
from torchcure.frames.state import FitState
from torchcure.imputation.pool import completed_frames
from torchcure.posterior.options import Method, check_device
from torchcure.predictions import averages, other_causes
from torchcure.predictions.averages import Cohorts, Contrast
from torchcure.predictions.bad_rows import joined
from torchcure.predictions.options import Options, methods_with_options
from torchcure.predictions.query import Formula, Prediction, Query
from torchcure.results import printing
from torchcure.results.cure_fraction import cure_fraction
from torchcure.results.table import tally_of
from torchcure.validation.fits import Model, evaluate_fit
from torchcure.validation.folds import cross_predict, cross_validate
from torchcure.validation.importance import importance


@singledispatch
def write_report(fit: Any, path: str | Path, data: Any) -> Path:
    """A report needs the plots, which need the fits. So `reporting` registers its writer here."""
    raise NotImplementedError


@methods_with_options(Query)
class Fitted(ABC):
    """The base of `Fit` and `CausesFit`. Its examples go on from that of `Fit`."""

    @property
    @abstractmethod
    def warnings(self) -> list[Warning]: ...

    @property
    @abstractmethod
    def _states(self) -> list[FitState]:
        """The record of each cause."""

    @abstractmethod
    def _holding(self, states: list[FitState]) -> Self:
        """A fit of the same kind, with these."""

    @abstractmethod
    def _query(self, options: Any) -> Query:
        """A query that allows for every cause that was fitted."""

    @abstractmethod
    def _by_cause(self, options: Any) -> tuple[Query, Formula]:
        """One whose formula is each cause's cumulative incidence."""

    def save(self, path: storage.File, *, include_data: bool = False) -> None:
        """Write the fit to one file, atomically, or to a binary file object, which is left open.

        By default it holds no row of the data.

        Example:
            >>> fit.save("trial.fit", include_data=True)
            >>> tc.load("trial.fit").lpml() == fit.lpml()
            True
        """
        states = tallied(self)
        storage.write(states if len(states) > 1 else states[0], path, include_data)

    def report(self, path: str | Path, data: Any = None) -> Path:
        """Write one self-contained HTML page about the fit, and return its path.

        The page holds the warnings, the model in words, the table, the fitted curves, the checks
        and a methods paragraph. It lists no row of the data.

        Args:
            data: Held-out rows, on which the page also validates the fit.

        Example:
            >>> fit.report("fit.html").name
            'fit.html'
        """
        return write_report(self, path, data)

    def to(self, device: torch.device | str) -> Self:
        """A copy of the fit, whose draws are on that device, and whose predictions are made there.

        Example:
            >>> fit.to("cpu").draws["tau"].device.type
            'cpu'
        """
        device = check_device(device)
        return self._holding([replace(x, run=x.run.to(device)) for x in self._states])

    def completed(self) -> list[pd.DataFrame]:
        """The fitted rows under each imputation, in the columns that the fit read.

        A fit that imputed nothing gives one frame.

        Example:
            >>> gaps = data.assign(w1=data["w1"].mask(data.index % 5 == 0))
            >>> imputed = tc.fit(gaps, incidence="w1", missing="impute", imputations=5, **options)
            >>> [int(frame["w1"].count()) for frame in imputed.completed()]
            [300, 300, 300, 300, 300]
        """
        each = zip(*map(completed_frames, self._states), strict=True)
        return [joined(frames, frames[0].index).copy() for frames in each]

    def cure_probability(
        self, new: Any = None, *, survived: Any = None, **options: Unpack[Options]
    ) -> Prediction:
        """The probability of never having the event, or any of several, given none by `survived`.

        If the fit has a background it is net: the cured still die of other causes.

        Example:
            >>> fit.cure_probability(new, survived=5)
               median  lower  upper
            0    0.37   0.29   0.46
        """
        return self._query(options).predict(new, other_causes.cure, survived=survived)

    def average_cure(
        self,
        cohort: Any = None,
        *,
        versus: Any = None,
        survived: Any = None,
        waning: Any = None,
        contrast: Contrast = "difference",
        **options: Unpack[Options],
    ) -> Prediction:
        """The cured fraction: a frame of one row, or its draws (chain, draw).

        Args:
            cohort: The subjects, weighted if it has the fit's `weights` or `sampling_weights`
                column. If it has the `subject` column, each counts once, as in its first spell.
            versus: Another cohort, whose average is compared within each draw.
            survived: The rows of both are subjects known to be event-free by then. They keep
                their weights, whatever their chance of getting so far was.
            waning: Times (a, b). A row keeps its own hazard until a, and from b has that of its row
                in `versus`, which has one row or one for each, paired as in `hazard_ratio`. In
                between, the log hazard ratio goes linearly to 0. Every fitted cause wanes.
            contrast: "difference" subtracts the average of `versus`, and "ratio" divides by it.
                "none" gives the first cohort's own average, as `waning` leaves it.
            errors: "coerce" leaves bad rows out, of both cohorts if those have the same labels.

        Example:
            >>> fit.average_cure(data.assign(w2=1), versus=data.assign(w2=0))
                        median  lower  upper
            difference    0.12   0.05   0.18
        """
        return averages.average_cure(
            self._query(options), cohort, versus, survived, waning, contrast
        )

    def cumulative_incidence(
        self, new: Any, times: Any, *, survived: Any = None, **options: Unpack[Options]
    ) -> Prediction:
        """The probability of ending by each cause by each time, which may be infinite.

        A `Fit` needs a life table, and its causes are "excess" and "background". In each draw the
        causes add up to 1 with survival from all of them. The index is (label, cause, time), and
        draws are (chain, draw, row, cause, time).
        """
        query, formula = self._by_cause(options)
        return query.predict(new, formula, query.times(times), survived)

    def average_cumulative_incidence(
        self,
        cohort: Any,
        times: Any,
        *,
        versus: Any = None,
        survived: Any = None,
        waning: Any = None,
        contrast: Contrast = "difference",
        **options: Unpack[Options],
    ) -> Prediction:
        """`cumulative_incidence`, averaged as in `average_cure`. Indexed by (cause, time)."""
        query, formula = self._by_cause(options)
        cohorts = Cohorts(cohort, versus, survived, waning, contrast)
        return averages.average(query, formula, query.times(times), cohorts)

    def evaluate(
        self,
        data: Any,
        times: Any,
        *,
        by: str | None = None,
        survived: Any = None,
        versus: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """`tc.evaluate` for this fit's point predictions, on held-out rows with their outcomes.

        The frame is indexed by (metric, time), after any cause and subgroup. It follows the fit's
        weights, and with a life table the risks are of all causes.

        Args:
            times: They count from 0. Infinity gives the cure AUC, whose cases are the events by
                the fit's horizon.
            by: The column of subgroups.
            survived: A landmark time. Those at risk then are evaluated, with their covariates as
                they were. Delayed entry needs one.
            versus: Another fit, or any model's risks (rows, times), to get paired differences.

        Example:
            >>> held_out = tc.simulation.simulate(500, seed=1)
            >>> fit.evaluate(held_out, [5, 10]).loc["auc"]
                  estimate  lower  upper
            time
            5.0       0.79   0.75   0.83
            10.0      0.80   0.76   0.83
        """
        return evaluate_fit(model_of(self), data, times, by, survived, _rival(versus), level)

    def cross_predict(
        self,
        times: Any,
        data: Any = None,
        folds: int = 10,
        groups: str | None = None,
        *,
        survived: Any = None,
        method: Method = "laplace",
        seed: int = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Each row's risk of the event by each time, from a fit to the other folds alone.

        Each fold repeats the call that made this fit, and learns its scaling, knots, levels,
        networks and imputations afresh. The frame has a column for each time, or (cause, time).

        Args:
            folds: How many. They get like shares of the events, and subjects stay whole.
            groups: A column, such as the centre, whose values stay whole too. If it has no more
                values than `folds`, each is held out by itself.
            survived: As in `evaluate`. Rows that are not at risk then get NaN.
            seed: Of the folds and their fits. With one seed, fits of the same rows share folds.

        Example:
            >>> fit.cross_predict([5, 10], folds=3).shape
            (300, 2)
        """
        options: dict[str, Any] = {"method": method, "seed": seed, "progress": progress}
        return cross_predict(model_of(self), times, data, folds, groups, survived, **options)

    def cross_validate(
        self,
        times: Any,
        data: Any = None,
        folds: int = 10,
        groups: str | None = None,
        *,
        by: str | None = None,
        survived: Any = None,
        versus: Any = None,
        level: float = 0.95,
        method: Method = "laplace",
        seed: int = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """`evaluate` for the risks of `cross_predict`. A fit as `versus` gets the same folds.

        The intervals allow for the sampling of the evaluated subjects, but not of the folds' fits.

        Example:
            >>> fit.cross_validate(10, folds=3).loc["auc"]
                  estimate  lower  upper
            time
            10.0      0.85   0.80   0.89
        """
        options: dict[str, Any] = {"method": method, "seed": seed, "progress": progress}
        asked = times, data, folds, groups, survived, by, _rival(versus), level
        return cross_validate(model_of(self), *asked, **options)

    def importance(
        self,
        data: Any = None,
        *,
        variables: Any = None,
        repeats: int = 5,
        level: float = 0.95,
        seed: int = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The mean log score that a subject loses when each variable is permuted, largest first.

        A variable is a column of the data, and is permuted in every term that reads it. On the
        fitted rows a flexible term gets credit for noise, so prefer held-out `data`.

        Args:
            variables: The columns to permute, by default all the covariates. A dict of lists
                permutes each list together, as suits correlated columns or an embedding.
            repeats: How many permutations to average.

        Example:
            >>> fit.importance(tc.simulation.simulate(500, seed=1)).index.tolist()
            ['w1', 'w2']
        """
        return importance(model_of(self), data, variables, repeats, level, seed, progress)

    def __repr__(self) -> str:
        return printing.as_text(tallied(self), self.warnings)

    def _repr_html_(self) -> str:
        return printing.as_html(tallied(self), self.warnings)


def tallied(fit: Fitted) -> list[FitState]:
    """Each cause's record, with the counts and the cure fraction that its rows and draws give."""
    states = fit._states
    if any(state.frame is None for state in states):
        return states
    joint = {"joint": cure_fraction(fit._query({}))} if states[1:] else {}
    cures = [{"own": cure_fraction(Query(state))} | joint for state in states]
    return [
        replace(state, tally=replace(tally_of(state), cure=cure))
        for state, cure in zip(states, cures, strict=True)
    ]


def model_of(fit: Fitted) -> Model:
    """A fit as validation takes it, for the rest of the package. It is no part of the API."""
    if not isinstance(fit, Fitted):
        raise TypeError(f"Expected a Fit or a CausesFit; got {type(fit).__name__}.")
    return Model(fit, fit._states)


def _rival(versus: Any) -> Any:
    return model_of(versus) if isinstance(versus, Fitted) else versus
