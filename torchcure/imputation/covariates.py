"""The covariates' model: a regression of each covariate on the others, which proposes its values.

A number is modelled by a linear regression of its normal score. The scores come from a few of its
quantiles, so the values follow the column's own shape and range, and no row is kept. A category,
or a number with few values, has a logistic regression for each level against the later ones.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from torchcure._records import expect, expect_tensor, saved
from torchcure.columns.reading import (
    Array,
    BadRows,
    Label,
    as_categorical,
    find_column,
    kind_of,
    level_codes,
    numbers,
    refuse_rows,
)

_FEW_VALUES = 10
# An even number of quantiles leaves out the median, which may be one row's value.
_MOST_KNOTS, _ROWS_FOR_A_KNOT = 40, 8
_MOST_PREDICTORS = 30
_LOGISTIC_SD = 2.5
_NEWTON_STEPS, _LATENT_STEPS = 25, 8
# A new row with several gaps takes so many Gibbs sweeps.
_SWEEPS = 10


@saved("covariate_regression")
class Regression(NamedTuple):
    """Posterior draws of one covariate's regression."""

    predictors: np.ndarray  # (k,): places among all the covariates' features
    coefficients: Array  # (draws, 1 + k, outputs), with the intercept first
    sd: Array  # (draws,): of a normal score's residual, and unused for a category

    def linear(self, features: Array) -> Array:
        """The linear predictors, (draws, n, outputs), of features (draws or none, n, all)."""
        return features[..., self.predictors] @ self.coefficients[:, 1:] + self.coefficients[:, :1]

    def take(self, draws: Any) -> "Regression":
        return Regression(self.predictors, self.coefficients[draws], self.sd[draws])


@saved("covariate")
@dataclass(frozen=True, eq=False)
class Covariate:
    """A column as numbers, which for labels are their positions, with NaN for a gap.

    Attributes:
        knots: A category's values, or a number's quantiles.
        scores: Those quantiles' normal scores, or None for a category.
        step: 1 if the numbers are whole, and otherwise 0.
        is_fillable: False for a group's label, which only helps to predict the others.
    """

    name: str
    labels: list[Label] | None
    knots: Array
    scores: Array | None = None
    step: float = 0.0
    is_fillable: bool = False
    regression: Regression | None = None

    def learnt(self, values: Array, is_category: bool) -> "Covariate":
        """The covariate with the knots of its observed values."""
        if self.labels is not None:
            return replace(self, knots=np.arange(float(len(self.labels))))
        distinct = np.unique(values := values[~np.isnan(values)])
        if is_category or len(distinct) <= np.clip(len(values) // 4, 2, _FEW_VALUES):
            return replace(self, knots=distinct)
        count = np.clip(len(values) // _ROWS_FOR_A_KNOT, 4, _MOST_KNOTS) // 2 * 2
        # The outer knots lie midway between the two most extreme values on each side.
        scores = np.linspace(1, -1, count) * ndtri(0.5 / (len(values) - 1))
        knots, step = np.quantile(values, ndtr(scores)), float((distinct % 1 == 0).all())
        return replace(self, knots=knots, scores=scores, step=step)

    def read(self, column: pd.Series) -> Array:
        if self.labels is None:
            values = numbers(column)
            refuse_rows(column, np.isinf(values), "is infinite")
            return values
        values, is_known = np.full(len(column), np.nan), column.notna().to_numpy()
        try:
            values[is_known] = level_codes(column[is_known], self.labels)
        except BadRows as error:
            error.rows = np.isin(np.arange(len(column)), np.flatnonzero(is_known)[error.rows])
            raise
        return values

    def written(self, values: Array) -> Any:
        """The inverse of `read`, for values with no gap."""
        return values if self.labels is None else as_categorical(values.astype(int), self.labels)

    @property
    def width(self) -> int:
        """How many features it has, and how many outputs its regression has."""
        return len(self.knots) - 1 if self.scores is None else 1

    def features(self, values: Array) -> Array:
        """What the other regressions see, (..., width): indicators, or the normal score."""
        if self.scores is None:
            return (1 - np.abs(self._places(values)[..., None] - 1 - np.arange(self.width))).clip(0)
        low, high = self._score_range(values)
        return ndtri((ndtr(low) + ndtr(high)) / 2)[..., None]

    def quantile(self, regression: Regression, features: Array, levels: Array) -> Array:
        """The values, (draws, n), at these probabilities, given the other covariates."""
        linear = regression.linear(features)
        if self.scores is None:
            return self.knots[(expit(linear).cumprod(-1) > 1 - levels[..., None]).sum(-1)]
        scores = linear[..., 0] + regression.sd[:, None] * ndtri(levels)
        values = np.interp(scores, self.scores, self.knots)
        return values.round() if self.step else values

    def regressed(
        self,
        features: Array,
        values: Array,
        weights: Array,
        last: Regression,
        draws: int,
        rng: np.random.Generator,
    ) -> Regression:
        """Draw its regression on complete rows. `last` is the one before, and may have no draw."""
        x = np.column_stack([np.ones(len(values)), features[:, last.predictors]])
        if self.scores is None:
            places = self._places(values)
            each = [
                _logistic(x[rows], places[rows] > level, weights[rows], draws, rng)
                for level in range(self.width)
                for rows in [places >= level]
            ]
            return Regression(last.predictors, np.stack(each, -1), np.ones(draws))
        (low, high), scores = self._score_range(values), self.features(values)[:, 0]
        # Tied values, and those beyond the knots, fix their scores only to an interval.
        low[values <= self.knots[0]], high[values >= self.knots[-1]] = -np.inf, np.inf
        tied = np.flatnonzero(high - low > 1e-3)
        for _ in range(1 if len(last.sd) else _LATENT_STEPS):
            if len(last.sd):
                mean, sd = x[tied] @ last.coefficients[-1, :, 0], last.sd[-1]
                levels = rng.uniform(*(ndtr((end[tied] - mean) / sd) for end in (low, high)))
                latent = mean + sd * ndtri(levels.clip(1e-12, 1 - 1e-12))
                scores[tied] = latent.clip(low[tied], high[tied])
            last = Regression(last.predictors, *_linear(x, scores, weights, draws, rng))
        return last

    def _places(self, values: Array) -> Array:
        return np.interp(values, self.knots, np.arange(len(self.knots)))

    def _score_range(self, values: Array) -> list[Array]:
        half = max(self.step / 2, 1e-9 * np.ptp(self.knots))
        scores: Any = self.scores
        return [np.interp(values + side, self.knots, scores) for side in (-half, half)]

    def check_saved(self) -> None:
        expect_tensor("A covariate's knots", self.knots, [None])
        expect((np.diff(self.knots) >= 0).all(), "A covariate's knots", "rising", self.name)
        if self.scores is not None:
            expect_tensor("A covariate's scores", self.scores, self.knots.shape, -10, 10)
        if self.regression is not None:
            predictors, coefficients, sd = self.regression
            expect_tensor("A regression's predictors", predictors, [None], 0, dtype="int64")
            expect_tensor("A regression's sd", sd, [None], 0)
            shape = len(sd), 1 + len(predictors), self.width
            expect_tensor("A regression's coefficients", coefficients, shape)


def _linear(
    x: Array, y: Array, weights: Array, draws: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws of the coefficients and the sd, under a conjugate prior that is worth about one row."""
    precision = (x.T * weights) @ x + np.eye(x.shape[1])
    mean = np.linalg.solve(precision, x.T @ (weights * y))
    squares = weights @ (y - x @ mean) ** 2 + mean @ mean + 1
    sd = np.sqrt(squares / rng.chisquare(weights.sum() + 1, draws))
    return (mean + sd[:, None] * _normal(precision, draws, rng))[..., None], sd


def _logistic(x: Array, y: Any, weights: Array, draws: int, rng: np.random.Generator) -> Array:
    """Draws from the normal approximation. Its prior keeps a separated level finite."""
    mode, prior = np.zeros(x.shape[1]), np.eye(x.shape[1]) / _LOGISTIC_SD**2
    for _ in range(_NEWTON_STEPS):
        chance = expit(x @ mode)
        precision = (x.T * (weights * chance * (1 - chance))) @ x + prior
        slope = x.T @ (weights * (y - chance)) - prior @ mode
        mode += (step := np.linalg.solve(precision, slope))
        if step @ slope < 1e-2:
            break
    return mode + _normal(precision, draws, rng)


def _normal(precision: Array, draws: int, rng: np.random.Generator) -> Array:
    white = rng.standard_normal((len(precision), draws))
    return np.linalg.solve(np.linalg.cholesky(precision).T, white).T


def spans_of(covariates: Sequence[Covariate]) -> list[slice]:
    """Where each covariate's features lie among all."""
    ends = np.cumsum([x.width for x in covariates])
    return [slice(end - x.width, end) for x, end in zip(covariates, ends, strict=True)]


def features_of(covariates: Sequence[Covariate], values: Array) -> Array:
    return np.concatenate([x.features(values[..., j]) for j, x in enumerate(covariates)], -1)


def blank_regressions(covariates: Sequence[Covariate], features: Array) -> list[Regression]:
    """Regressions with no draw yet, each on the features that correlate most with its own."""
    centred = features - features.mean(0)
    centred /= np.linalg.norm(centred, axis=0).clip(min=1e-12)
    strengths, found = np.abs(centred.T @ centred), []
    for covariate, own in zip(covariates, spans_of(covariates), strict=True):
        others = np.delete(np.arange(len(strengths)), own)
        order = (-strengths[own][:, others].max(0, initial=0)).argsort(kind="stable")
        chosen = np.sort(others[order[:_MOST_PREDICTORS]])
        nothing = np.empty((0, 1 + len(chosen), covariate.width))
        found.append(Regression(chosen, nothing, np.empty(0)))
    return found


def filled(covariates: Sequence[Covariate], values: Array, count: int, shifts: Any) -> Array:
    """Fill the gaps of new rows, (n, covariates), in so many ways, (count, n, covariates).

    The fills are at evenly spread probabilities, and no random number is used, so a row's fills
    depend on that row alone. Rows with different `shifts` take those probabilities in another
    order, which makes their fills independent.
    """
    gaps, spans = np.isnan(values), spans_of(covariates)
    start = np.where(gaps, [np.median(x.knots) for x in covariates], values)
    table, features = (np.tile(x, (count, 1, 1)) for x in (start, features_of(covariates, start)))
    # NumPy promises that this generator's stream will never change.
    orders = np.random.RandomState(0).rand(_SWEEPS, len(covariates), count).argsort(-1)
    ways, has_several = np.arange(count), gaps.sum(1) > 1
    for sweep, order in enumerate(orders, 1):
        active = gaps if sweep == _SWEEPS else gaps & has_several[:, None]
        for j in np.flatnonzero(active.any(0)).tolist():
            covariate, rows = covariates[j], np.flatnonzero(active[:, j])
            regression: Any = covariate.regression
            levels = (order[j][(ways[:, None] + shifts[rows]) % count] + 0.5) / count
            own = regression.take(ways * len(regression.sd) // count)
            table[:, rows, j] = new = covariate.quantile(own, features[:, rows], levels)
            features[:, rows, spans[j]] = covariate.features(new)
    return table


def read_values(covariates: Sequence[Covariate], frame: pd.DataFrame) -> Array:
    """(n, covariates). A column that the frame lacks, or a new group, counts as a gap."""
    values = np.full((len(frame), len(covariates)), np.nan)
    columns = {str(name): column for name, column in frame.items()}
    for j, covariate in enumerate(covariates):
        if (column := columns.get(covariate.name)) is None:
            continue
        if not covariate.is_fillable and covariate.labels is not None:
            column = column.where(column.isin(covariate.labels))
        values[:, j] = covariate.read(column)
    return values


def with_values(
    frame: pd.DataFrame, covariates: Iterable[Covariate], columns: Iterable[Array]
) -> pd.DataFrame:
    """A frame like this one, with new values for some covariates."""
    own = {str(name): column.array for name, column in frame.items()}
    own |= {x.name: x.written(values) for x, values in zip(covariates, columns, strict=True)}
    return pd.DataFrame(own, frame.index, copy=False)


def is_gap(column: pd.Series) -> np.ndarray:
    """Which values are missing. Arrow's NaN is no null, but is a gap."""
    is_arrow_number = isinstance(column.dtype, pd.ArrowDtype) and kind_of(column) == "number"
    return np.isnan(numbers(column)) if is_arrow_number else column.isna().to_numpy()


def by_subject(
    covariates: Sequence[Covariate], values: Array, frame: pd.DataFrame, subject: str | None
) -> tuple[Array, np.ndarray]:
    """Each subject's first values, with a gap only where all spells have one, and each row's owner.

    A covariate with gaps must be one that stays the same over a subject's spells.
    """
    if subject is None or subject not in map(str, frame.columns):
        return values, np.arange(len(values))
    owners = find_column(frame, subject).factorize(use_na_sentinel=False)[0]
    first = pd.DataFrame(values).groupby(owners).first().to_numpy(copy=True)
    changes = (np.abs(values - first[owners]) > 0).any(0)
    for j in np.flatnonzero(changes & np.isnan(values).any(0)).tolist():
        if covariates[j].is_fillable:
            refuse_rows(
                find_column(frame, covariates[j].name),
                np.isnan(values[:, j]),
                f"changes between the spells of a {subject!r}, and is missing",
                "Its imputation would need a model of how it changes. Fill it yourself, as by "
                "carrying the last value forward, or join fits of your own imputations by tc.pool.",
            )
    return first, owners
