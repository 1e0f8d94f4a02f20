"""The fits of competing risks, held together."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, Unpack

import pandas as pd

from torchcure.columns.reading import Label
from torchcure.frames.state import FitState
from torchcure.frames.status import by_cause
from torchcure.predictions import areas, averages, integrals, other_causes
from torchcure.predictions.areas import Discount
from torchcure.predictions.averages import Cohorts, Contrast
from torchcure.predictions.bad_rows import joined
from torchcure.predictions.options import Options, methods_with_options
from torchcure.predictions.query import Formula, Prediction, Query
from torchcure.results import scores
from torchcure.results.fit import Fit, state_of
from torchcure.results.fitted import Fitted


@methods_with_options(Query)
class CausesFit(Fitted):
    """A cure model for each competing event, from `fit_causes` or `load`.

    Predictions take the arguments of `Fit`'s, and allow for all causes at once. Their draws have
    the chains and the length of the fit that has the fewest.

    Example:
        >>> import torchcure as tc
        >>> data = tc.simulation.simulate(300, seed=0)
        >>> data["end"] = data["event"] * (1 + data.index % 2)
        >>> causes = tc.fit_causes(
        ...     data, time="time", cause="end", censored=0, method="laplace", seed=0
        ... )
        >>> causes.cumulative_incidence(data[:1], 5.0).index.tolist()
        [(0, 1, 5.0), (0, 2, 5.0)]
    """

    def __init__(self, states: Sequence[FitState]) -> None:
        statuses: list[Any] = [state.schema.outcomes.status for state in states]
        self._fits = {x.cause: Fit(state) for x, state in zip(statuses, states, strict=True)}

    @property
    def fits(self) -> dict[Label, Fit]:
        """Each cause's own fit, whose predictions are net: as if the others never happened."""
        return dict(self._fits)

    @property
    def warnings(self) -> list[Warning]:
        """The fits' warnings, each with the causes that it is for."""
        return by_cause({cause: fit.warnings for cause, fit in self._fits.items()})

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The fits' summaries, indexed by (cause, part, term)."""
        return pd.concat({k: fit.summary(level) for k, fit in self._fits.items()}, names=["cause"])

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The fits' tables, indexed by (cause, part, term). Events are those of each cause."""
        return pd.concat({k: fit.table(level) for k, fit in self._fits.items()}, names=["cause"])

    def survival(
        self, new: Any, times: Any, *, survived: Any = None, **options: Unpack[Options]
    ) -> Prediction:
        """Π_j S_j(t), the probability of no event of any cause by each time."""
        query = self._query(options)
        return query.predict(new, other_causes.survival(), query.times(times), survived)

    def restricted_mean(
        self,
        new: Any,
        times: Any,
        *,
        survived: Any = None,
        discount: Discount = 0.0,
        **options: Unpack[Options],
    ) -> Prediction:
        """The mean time with no event of any cause, from `survived` up to each of the times."""
        query = self._query(options)
        return query.predict(new, *areas.restricted_mean(query, times, discount=discount), survived)

    def average_survival(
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
        """`survival`, averaged as in `average_cure`. Indexed by time."""
        query = self._query(options)
        return averages.average_survival(
            query, cohort, times, "population", versus, survived, waning, contrast
        )

    def average_hazard(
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
        """The hazard of `average_survival`, which is that of all causes together."""
        cohorts = Cohorts(cohort, versus, survived, waning, contrast)
        return averages.average_hazard(self._query(options), times, cohorts, "population")

    def average_restricted_mean(
        self,
        cohort: Any,
        times: Any,
        *,
        versus: Any = None,
        survived: Any = None,
        waning: Any = None,
        contrast: Contrast = "difference",
        discount: Discount = 0.0,
        **options: Unpack[Options],
    ) -> Prediction:
        """`restricted_mean`, averaged as in `average_cure`. Indexed by time."""
        query = self._query(options)
        area, axis = areas.restricted_mean(query, times, discount=discount)
        cohorts = Cohorts(cohort, versus, survived, waning, contrast)
        return averages.average(query, area, axis, cohorts)

    def check(self, data: Any = None) -> pd.DataFrame:
        """The fits' checks, indexed by (cause, covariate, level, start, stop)."""
        return pd.concat({k: fit.check(data) for k, fit in self._fits.items()}, names=["cause"])

    def backtest(
        self, data: Any = None, at: Any = None, tails: Any = None, **options: Any
    ) -> pd.DataFrame:
        """The fits' backtests, which are of net survival. Indexed by (cause, cut, tail)."""
        tables = {k: fit.backtest(data, at, tails, **options) for k, fit in self._fits.items()}
        return pd.concat(tables, names=["cause"])

    def log_score(self, data: Any = None, *, progress: bool | None = None) -> pd.Series:
        """Each row's log posterior predictive density of its time and its cause together.

        On held-out rows, higher is better. With `subject=` it is each subject's.
        """
        query, own = joint_query(self, draws=True, progress=progress)
        return scores.joint_log_score(self._states, query, own, data)

    @property
    def _states(self) -> list[FitState]:
        return [state_of(fit) for fit in self._fits.values()]

    def _holding(self, states: list[FitState]) -> Self:
        return type(self)(states)

    def _query(self, options: Any) -> Query:
        return joint_query(self, **options)[0]

    def _by_cause(self, options: Any) -> tuple[Query, Formula]:
        query, own = joint_query(self, **options)
        return integrals.by_cause(query, list(self._fits), own)


def states_of(causes: CausesFit) -> list[FitState]:
    return causes._states


def joint_query(causes: CausesFit, **options: Any) -> tuple[Query, int]:
    """A query of the fit with the fewest draws, with the rest as rivals, and that fit's place."""
    states = states_of(causes)
    own = min(range(len(states)), key=lambda k: math.prod(states[k].run.shape))
    query = Query(replace(states[own], frame=_fitted_rows(states)), **options)
    return other_causes.with_rivals(query, states[:own] + states[own + 1 :]), own


def _fitted_rows(states: list[FitState]) -> pd.DataFrame | None:
    """Each fit keeps only the columns that it read."""
    if not (frames := [state.frame for state in states if state.frame is not None]):
        return None
    return joined(frames, frames[0].index)
