"""The fit that users hold. Its methods are documented here, and computed in the files beside."""

import copy
from typing import Any, Self, Unpack

import pandas as pd
from torch import Tensor

from torchcure.checks.draws import doubts
from torchcure.checks.misfit_cells import cells_of
from torchcure.columns.tables import plainly_cast
from torchcure.empirical.follow_up import FollowUp
from torchcure.exceptions import warn
from torchcure.frames.state import FitState
from torchcure.imputation.pool import Pool, as_fitted, to_extend
from torchcure.model.data import has_digest
from torchcure.model.spec import Spec
from torchcure.nn.distribution import Among
from torchcure.nn.regression import PromotionTimeCure
from torchcure.predictions import areas, averages, curves, integrals, other_causes
from torchcure.predictions.areas import Discount
from torchcure.predictions.averages import Cohorts, Contrast
from torchcure.predictions.cases import design_matrices
from torchcure.predictions.options import (
    BandOptions,
    Errors,
    Options,
    RowOptions,
    methods_with_options,
)
from torchcure.predictions.query import Formula, Prediction, Query
from torchcure.results import effects, scores, summary
from torchcure.results.arviz import to_inference_data
from torchcure.results.backtest import backtest
from torchcure.results.fitted import Fitted
from torchcure.results.refit import cure_sensitivity
from torchcure.results.table import table


@methods_with_options(Query)
class Fit(Fitted):
    """A fitted cure model, from `fit`, `fit_many` or `load`.

    A prediction is a frame with the columns median, lower and upper. Its index is the input's
    labels, and then the time where there is one. The interval is equal-tailed, at `level`. With
    `draws=True` the result is instead the tensor behind the frame, (chain, draw, row) or
    (chain, draw, row, time), and with `draws="frame"` a frame with a column for each draw.
    `new=None` means the fitted rows. Predictions share these arguments:

        times: Times for all rows, or the name of a column with each row's own. They count from
            time 0, with `survived` too.
        survived: The time to which rows are known to be event-free: one, one for each row, or a
            column's name.
        all_causes: Count deaths from the life table's causes too, from the time at which the
            baseline starts. Otherwise a fit with a background predicts net quantities, as if
            nobody died of anything else. A frame's `attrs["survival"]` says which it holds.
        discount: A rate d and its period p, in the data's unit, as (0.035, 12) is 3.5% a year for
            times in months. Time t after `survived` is weighted by (1 + d)^(−t/p). A rate alone
            is yearly if the fit has a life table, and otherwise per unit of the data's time.
        point: Give one column, estimate, from one set of parameters: the posterior mean, moved if
            need be so that its curves lie near their bands' medians.
        centre: "mean" gives the column mean in place of median.
        max_draws: How many draws are used, evenly spread. By default `draws` gives all, and a
            band takes a sixth of them, but at least 600 and at most 4,000.
        errors: "coerce" gives NaN for rows that cannot be scored, and a warning that counts them.
        progress: Whether to show a bar. By default it appears only after some seconds.
        history: The rows are spells, with the fit's `subject` and `entry` columns. Give an answer
            for each subject, whose covariates hold from one spell's entry until the next one's.

    For a check, `data` holds the outcome columns as well as the covariates, and None means the
    fitted rows. A weight counts subjects: scores by row are for one, and totals are weighted.
    With `subject=`, a score is of all of a subject's rows, and is indexed by the subject.

    Example:
        The examples of the methods and of `tc.plots` go on from this one.

        >>> import torchcure as tc
        >>> data = tc.simulation.simulate(300, seed=0)
        >>> options = dict(time="time", event="event", method="laplace", seed=0)
        >>> fit = tc.fit(data, incidence="w1 + w2", latency="w1", **options)
        >>> new = {"w1": 0.0, "w2": 1}
        >>> fit.cure_probability(new)
           median  lower  upper
        0    0.29   0.22   0.38
    """

    def __init__(self, state: FitState) -> None:
        self._state = state

    @property
    def model(self) -> PromotionTimeCure:
        """A frozen float64 copy of the model, with its parameters at the mode."""
        return copy.deepcopy(self._state.run.model)

    @property
    def spec(self) -> Spec:
        """The model's specification."""
        return self._state.run.baseline.spec

    @property
    def horizon(self) -> float:
        """T, the end of the baseline's range, in the data's time unit."""
        return self._state.run.baseline.horizon

    @property
    def rounding(self) -> float | None:
        """The step to which times were taken to be rounded, or None if they were read as given."""
        return self._state.schema.outcomes.step

    @property
    def draws(self) -> dict[str, Tensor]:
        """Tensors (chain, draw, ...) under "incidence", "latency", "phi", "tau" and "delta".

        A penalized term adds its effects and its σ, as in "incidence:1 | centre" and
        "incidence:sd(1 | centre)". Levels and columns are in the order of `effects`.
        """
        return effects.draws(self._state)

    @property
    def follow_up(self) -> FollowUp:
        """The evidence for a plateau in the fitted rows."""
        return self._state.follow_up

    @property
    def partial(self) -> bool:
        """Whether sampling was interrupted before it had made the draws asked for."""
        return self._state.run.partial

    @property
    def warnings(self) -> list[Warning]:
        """The warnings that apply to this fit as it now stands."""
        return self._state.data_warnings + doubts(self._state)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, indexed by (part, term). `lower` and `upper` bound the HPD interval.

        Example:
            >>> fit.summary().loc["incidence", ["median", "sd"]]
                       median   sd
            term
            Intercept    0.68 0.11
            w1           0.88 0.11
            w2          -0.48 0.14
        """
        return summary.summarize(self._state, level)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The effects as ratios, for a paper, indexed by (part, term).

        `label` says what is compared, and `measure` what the `ratio` is of. `lower` and `upper`
        bound an equal-tailed interval, and `probability` is that of a ratio above 1. `subjects`
        and `events` count a level's, or else all. A reference level has a ratio of 1 and no
        interval. A smooth, a spline or a network compares its upper with its lower quartile.

        Example:
            >>> fit.table().loc["incidence", ["label", "ratio"]]
                         label  ratio
            term
            w1    w1, per unit    2.4
            w2      w2: 1 vs 0    0.6
        """
        return table(self._state, level)

    def effects(self, term: str, part: str = "incidence", *, level: float = 0.95) -> pd.DataFrame:
        """The median and equal-tailed interval of what a penalized term adds to its part.

        A group such as "1 | centre" is indexed by level, and "ridge" by column, per unit of the
        column. A smooth such as "s(age)" is its whole curve, straight part included, at 101 points
        over the fitted range. It averages 0 over the fitted rows.

        Example:
            >>> sites = data.assign(site=["north", "south", "west"] * 100)
            >>> grouped = tc.fit(sites, incidence="w1 + (1 | site)", **options)
            >>> grouped.effects("1 | site").index.tolist()
            ['north', 'south', 'west']
        """
        return effects.effects(self._state, effects.find_term(self._state, term, part), level)

    def extend(self, draws: int, data: Any = None, *, progress: bool | None = None) -> Self:
        """Add so many draws to each chain, in place and with no new warm-up.

        `data` are the fitted rows, in their order, if the fit was saved without them.

        Example:
            >>> short = tc.fit(data, draws=500, **options)
            >>> short.extend(200).draws["tau"].shape
            torch.Size([1, 700])
        """
        for state, frame in to_extend(self._state, data):
            rows = state.schema.read(frame)
            if not has_digest(rows, state.run.digest):  # Earlier releases cast float32 plainly.
                rows = state.schema.read(plainly_cast(frame))
            state.run.extend(rows, draws, progress, None)
            if state.run.partial:
                break
        if isinstance(self._state.run, Pool):
            self._state.run.refresh()
        warn(*doubts(self._state))
        return self

    def to_module(self) -> PromotionTimeCure:
        """A frozen copy of the model as `point=True` has it, which takes `design_matrices`.

        Example:
            >>> fit.to_module()(*fit.design_matrices(new)).cure_probability.item()
            0.29
        """
        return self._state.run.central_module()

    def design_matrices(self, new: Any = None) -> tuple[Tensor, Tensor]:
        """The incidence and latency columns, (n, p) and (n, q), in float64 on the fit's device.

        Example:
            >>> [matrix.tolist() for matrix in fit.design_matrices(new)]
            [[[0.0, 1.0]], [[0.0]]]
        """
        return design_matrices(self._state, self._state.rows(new, "new"))

    def survival(
        self,
        new: Any,
        times: Any,
        among: Among = "population",
        *,
        survived: Any = None,
        all_causes: bool = False,
        **options: Unpack[Options],
    ) -> Prediction:
        """The probability of no event by each time: net survival, if the fit has a background.

        With `survived` = s it is S(t) / S(s), and 1 up to s.

        Example:
            >>> fit.survival(new, [5, 10], survived=5)
                     median  lower  upper
              time
            0 5.0      1.00   1.00   1.00
              10.0     0.61   0.54   0.69
        """
        query = other_causes.with_table(self._query(options), all_causes)
        return query.predict(new, other_causes.survival(among), query.times(times), survived)

    def hazard(
        self,
        new: Any,
        times: Any,
        among: Among = "population",
        *,
        all_causes: bool = False,
        **options: Unpack[Options],
    ) -> Prediction:
        """The hazard per unit of time: the net (excess) hazard, if the fit has a background.

        Past a zero tail's horizon it is 0, or ∞ among the susceptible.

        Example:
            >>> fit.hazard(new, 5, point=True)
                     estimate
              time
            0 5.0       0.083
        """
        query = other_causes.with_table(self._query(options), all_causes)
        return query.predict(new, other_causes.hazard(among), query.times(times))

    def hazard_ratio(
        self,
        new: Any,
        reference: Any,
        times: Any,
        among: Among = "population",
        *,
        survived: Any = None,
        all_causes: bool = False,
        **options: Unpack[RowOptions],
    ) -> Prediction:
        """The hazard of each row of `new` over that of `reference`: one row, or one for each.

        Two frames with the same labels are paired by label, and others by position. A hazard is
        already that of survivors, so `survived` changes nothing from that time on. Before it
        neither row can have the event, and the ratio is 1. If the fit has a background, the ratio
        is of net (excess) hazards, unless `all_causes` is set.

        Example:
            >>> fit.hazard_ratio(new, new | {"w2": 0}, 5, point=True)
                    estimate
              time
            0 5.0       0.62
        """
        query = other_causes.with_table(self._query(options), all_causes)
        return curves.hazard_ratio(query, new, reference, times, among, survived)

    def restricted_mean(
        self,
        new: Any,
        times: Any,
        among: Among = "population",
        *,
        survived: Any = None,
        all_causes: bool = False,
        discount: Discount = 0.0,
        **options: Unpack[Options],
    ) -> Prediction:
        """The mean event-free time up to each of the times: net, if the fit has a background.

        With `survived` = s it is the time that remains, ∫ S(u) / S(s) du from s to t: 0 if t ≤ s.
        A time may be infinite with `all_causes` or a `discount`, or in a model with no cure. That
        gives the mean, which is infinite if the tail is too heavy to have one.

        Example:
            >>> fit.restricted_mean(new, 10, point=True)
                    estimate
              time
            0 10.0       7.7
        """
        query = other_causes.with_table(self._query(options), all_causes)
        return query.predict(new, *areas.restricted_mean(query, times, among, discount), survived)

    def life_years_lost(
        self,
        new: Any = None,
        times: Any = None,
        *,
        survived: Any = None,
        **options: Unpack[Options],
    ) -> Prediction:
        """How many years sooner rows die than the life table, without its multiplier, expects.

        It is over the rest of life from `survived`, or up to each of the `times`.
        """
        query = other_causes.with_table(self._query(options), True, "life_years_lost")
        return query.predict(new, *areas.life_years_lost(query, times), survived)

    def quantile(
        self,
        new: Any,
        probabilities: Any = 0.5,
        among: Among = "population",
        *,
        survived: Any = None,
        all_causes: bool = False,
        **options: Unpack[RowOptions],
    ) -> Prediction:
        """The time by which the event has each probability: infinite where cure prevents that.

        With `survived` it inverts that `survival`. Subtract `survived` for the time that remains.
        If the fit has a background, it is of net survival, unless `all_causes` is set.

        Example:
            >>> fit.quantile(new, [0.5, 0.9], point=True)
                           estimate
              probability
            0 0.5               9.6
              0.9               inf
        """
        query = other_causes.with_table(self._query(options), all_causes)
        return curves.quantile(query, new, probabilities, among, survived)

    def time_to_cure(
        self, new: Any = None, probability: float = 0.95, **options: Unpack[RowOptions]
    ) -> Prediction:
        """The time from which a subject who is still event-free is cured with that probability.

        It warns if the answer is the tail's assumption: at or past the horizon, or with no plateau.

        Example:
            >>> fit.time_to_cure(new, 0.9, point=True)
               estimate
            0      16.8
        """
        return curves.time_to_cure(self._query(options), new, probability)

    def sample_times(
        self,
        new: Any = None,
        *,
        all_causes: bool = False,
        seed: int | None = None,
        point: bool = False,
        errors: Errors = "raise",
        progress: bool | None = None,
    ) -> Prediction:
        """A posterior predictive event time for each (chain, draw, row), infinite if cured.

        With `point=True` it is a frame of one time for each row, at one set of parameters. If the
        fit has a background the times are net, unless `all_causes` is set.

        Example:
            >>> fit.sample_times(new, seed=0).shape
            torch.Size([1, 4000, 1])
        """
        query = Query(self._state, draws=not point, point=point, errors=errors, progress=progress)
        return curves.sample_times(other_causes.with_table(query, all_causes), new, seed)

    def baseline_survival(self, times: Any, **options: Unpack[BandOptions]) -> Prediction:
        """S0(t), one latent cause's survival when all latency columns are 0. Indexed by time.

        Example:
            >>> fit.baseline_survival(5)
                  median  lower  upper
            time
            5.0     0.81   0.75   0.85
        """
        return curves.baseline(self._query(options), curves.latent_survival_at, times)

    def baseline_hazard(self, times: Any, **options: Unpack[BandOptions]) -> Prediction:
        """h0(t), per unit of time, when all latency columns are 0. Indexed by time.

        Example:
            >>> fit.baseline_hazard(5)
                  median  lower  upper
            time
            5.0     0.08   0.06   0.11
        """
        return curves.baseline(self._query(options), curves.latent_hazard_at, times)

    def average_survival(
        self,
        cohort: Any,
        times: Any,
        among: Among = "population",
        *,
        versus: Any = None,
        survived: Any = None,
        all_causes: bool = False,
        waning: Any = None,
        contrast: Contrast = "difference",
        **options: Unpack[Options],
    ) -> Prediction:
        """The survival of a cohort as in `average_cure`, or of its susceptible. Indexed by time.

        If the fit has a background, it is net survival, unless `all_causes` is set.
        Among the susceptible, a row also counts by its chance of being one, given `survived`.

        Example:
            >>> fit.average_survival(data, 10)
                   median  lower  upper
            time
            10.0     0.42   0.38   0.47
        """
        query = other_causes.with_table(self._query(options), all_causes)
        return averages.average_survival(
            query, cohort, times, among, versus, survived, waning, contrast
        )

    def average_restricted_mean(
        self,
        cohort: Any,
        times: Any,
        among: Among = "population",
        *,
        versus: Any = None,
        survived: Any = None,
        all_causes: bool = False,
        waning: Any = None,
        contrast: Contrast = "difference",
        discount: Discount = 0.0,
        **options: Unpack[Options],
    ) -> Prediction:
        """`restricted_mean`, averaged as in `average_survival`, and net if that is.

        Example:
            >>> fit.average_restricted_mean(data.assign(w2=1), 10, versus=data.assign(w2=0))
                  median  lower  upper
            time
            10.0     0.8    0.4    1.3
        """
        query = other_causes.with_table(self._query(options), all_causes)
        area, axis = areas.restricted_mean(query, times, among, discount)
        cohorts = Cohorts(cohort, versus, survived, waning, contrast)
        return averages.average(query, area, axis, cohorts, among)

    def average_hazard(
        self,
        cohort: Any,
        times: Any,
        among: Among = "population",
        *,
        versus: Any = None,
        survived: Any = None,
        all_causes: bool = False,
        waning: Any = None,
        contrast: Contrast = "difference",
        **options: Unpack[Options],
    ) -> Prediction:
        """The hazard of `average_survival`, in which rows count by their chance of being left.

        If the fit has a background, it is the net (excess) hazard, unless `all_causes` is set.

        Example:
            >>> fit.average_hazard(data, 5)
                  median  lower  upper
            time
            5.0     0.11   0.09   0.13
        """
        query = other_causes.with_table(self._query(options), all_causes)
        cohorts = Cohorts(cohort, versus, survived, waning, contrast)
        return averages.average_hazard(query, times, cohorts, among)

    def average_life_years_lost(
        self,
        cohort: Any = None,
        times: Any = None,
        *,
        versus: Any = None,
        survived: Any = None,
        waning: Any = None,
        contrast: Contrast = "difference",
        **options: Unpack[Options],
    ) -> Prediction:
        """`life_years_lost`, averaged as in `average_cure`. With `times` it is indexed by them."""
        query = other_causes.with_table(self._query(options), True, "average_life_years_lost")
        lost, axis = areas.life_years_lost(query, times)
        cohorts = Cohorts(cohort, versus, survived, waning, contrast)
        return averages.average(query, lost, axis, cohorts, name="life_years_lost")

    def cure_sensitivity(
        self,
        data: Any = None,
        *,
        horizons: Any = None,
        tails: Any = None,
        cohort: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """`average_cure(cohort)` when the model is refitted, by Laplace, at each tail and horizon.

        The horizons are by default 1/2, 3/4 and all of this fit's, and the end of follow-up. The
        column `doubt` says where the approximation is poor, or why a pair could not be fitted.
        `tails` are as in `backtest`. By default they are "thin", "zero", "open" and "forecast", or
        for a parametric fit the seven distributions.

        Example:
            >>> fit.cure_sensitivity(tails="thin", horizons=[15, 20])[["median"]]
                          median
            tail horizon
            thin 15.0       0.29
                 20.0       0.28
        """
        return cure_sensitivity(self._state, data, horizons, tails, cohort, level)

    def backtest(
        self,
        data: Any = None,
        at: Any = None,
        tails: Any = None,
        *,
        level: float = 0.95,
        start: str | None = None,
        unit: str | None = None,
    ) -> pd.DataFrame:
        """Refit the rows as they stood at earlier times, and set forecasts against what came next.

        It is indexed by (cut, tail). `observed`, `median`, `lower` and `upper` are of survival from
        the cut to `end`, and `doubt` is as in `cure_sensitivity`.

        Args:
            at: The times to cut at, or with `start` the dates.
            tails: Names of tails or of distributions, or Specs, in a list or in a dict by label.
            start: The column of `data` with the date of each row's time 0. The forecast is then
                of the rows that were live on each date, and `end` counts from that date.
            unit: That of the times, as in `durations`, if no timedeltas or life table give it.
        """
        return backtest(self._state, data, at, tails, level, start, unit)

    def check(self, data: Any = None) -> pd.DataFrame:
        """The events seen and those expected, by (covariate, level, start, stop).

        `p` is a two-sided Poisson p, and `size` how far the difference would move survival. A cell
        is a `misfit` if p < 0.02 / cells and its size is above 0.03. `data` may be held-out rows.

        Example:
            >>> bool(fit.check()["misfit"].any())
            False
        """
        return cells_of(self._state, data).table()

    def log_likelihood(self, data: Any = None) -> Tensor:
        """Each row's log-likelihood times its weight, (chain, draw, row).

        Example:
            >>> fit.log_likelihood(data[:10]).shape
            torch.Size([1, 4000, 10])
        """
        return scores.log_likelihood(self._state, data)

    def log_score(self, data: Any = None, *, progress: bool | None = None) -> pd.Series:
        """Each row's log posterior predictive density. On held-out rows, higher is better.

        Example:
            >>> float(fit.log_score(tc.simulation.simulate(100, seed=1)).mean())
            -2.22
        """
        return scores.log_score(self._state, data, progress)

    def cpo(self, data: Any = None, *, progress: bool | None = None) -> pd.Series:
        """Each fitted row's conditional predictive ordinate, p(row | the other rows).

        Example:
            >>> fit.cpo().head(2)
            0   0.08
            1   0.04
            Name: cpo, dtype: float64
        """
        return (
            scores.leave_one_out(self._state, data, progress)["log_cpo"]
            .transform("exp")
            .rename("cpo")
        )

    def lpml(self, data: Any = None, *, progress: bool | None = None) -> float:
        """The log pseudo-marginal likelihood, Σ log CPO. Higher is better.

        Example:
            >>> fit.lpml() > tc.fit(data, **options).lpml()  # the covariates help
            True
        """
        table = scores.leave_one_out(self._state, data, progress)
        return float((table["weight"] * table["log_cpo"]).sum(skipna=False))

    def waic(self, data: Any = None, *, progress: bool | None = None) -> pd.Series:
        """elpd (higher is better), its se, the effective parameters p_waic, and waic = −2 elpd.

        Example:
            >>> fit.waic().index.tolist()
            ['elpd', 'se', 'p_waic', 'waic']
        """
        return scores.waic(self._state, data, progress)

    def residuals(self, data: Any = None) -> pd.DataFrame:
        """Posterior means of the Cox-Snell residual, −log S_p from entry, and the martingale one.

        The martingale residual is event − cox_snell. For an event in an interval, cox_snell is
        its expectation there. With a background hazard, an event counts by its excess share.

        Example:
            >>> fit.residuals().head(2)
               cox_snell  martingale
            0       0.17        0.83
            1       0.09        0.91
        """
        return scores.residuals(self._state, data)

    def to_arviz(self, data: Any = None) -> Any:
        """The draws and the pointwise log-likelihood, as ArviZ's `loo` and `compare` take them.

        Example:
            >>> fit.to_arviz().posterior["incidence"].shape
            (1, 4000, 3)
        """
        data = as_fitted(self._state, data, "to_arviz")
        return to_inference_data(self._state, self.log_likelihood(data))

    @property
    def _states(self) -> list[FitState]:
        return [self._state]

    def _holding(self, states: list[FitState]) -> Self:
        return type(self)(*states)

    def _query(self, options: Any) -> Query:
        return Query(self._state, **options)

    def _by_cause(self, options: Any) -> tuple[Query, Formula]:
        query = other_causes.with_table(self._query(options), True, "cumulative_incidence")
        return integrals.by_cause(query, other_causes.TABLE_CAUSES, 0)


def state_of(fit: Fit) -> FitState:
    """The record behind a fit, for the rest of the package. It is no part of the API."""
    if not isinstance(fit, Fit):
        hint = " For competing risks, pass one cause's: causes.fits[cause]." * hasattr(fit, "fits")
        raise TypeError(f"Expected a Fit; got {type(fit).__name__}.{hint}")
    return fit._state
