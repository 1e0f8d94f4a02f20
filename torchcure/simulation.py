"""Data from the simulation study of Bremhorst and Lambert (2016).

The covariates are w1 ~ N(0, 1) and w2 ~ Bernoulli(1/2). A subject has N ~ Poisson(θ) latent
causes, whose times follow a Cox model with a Weibull baseline of mean 8 and sd 4.18.

| Setting | Censoring time                        | Follow-up   |
| ------- | ------------------------------------- | ----------- |
| 1       | uniform on [20, 25]                   | long enough |
| 2       | min(Weibull(shape 3, scale 25), 25)   | long enough |
| 3       | min(Weibull(shape 3, scale 20), 13.7) | too short   |
| 4       | min(Weibull(shape 3, scale 20), 10.6) | too short   |
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

__all__ = ["Scenario", "baseline_hazard", "baseline_survival", "scenario", "simulate"]

_Array = NDArray[np.float64]

_SHAPE, _SCALE = 2.0, 9.03
_LAST_EVENT = 23.0
_HORIZONS = {1: 25.0, 2: 25.0, 3: 13.7, 4: 10.6}
_LONG_INCIDENCE = {
    15: {"Intercept": 1.2, "w1": 0.8, "w2": -0.5},
    25: {"Intercept": 0.75, "w1": 0.8, "w2": -0.5},
    40: {"Intercept": 0.3, "w1": 1.0, "w2": -0.75},
}
_SHORT_INCIDENCE = {
    15: {"Intercept": 1.05, "w2": -0.7},
    25: {"Intercept": 0.7, "w2": -0.7},
    40: {"Intercept": 0.3, "w2": -0.8},
}


@dataclass(frozen=True)
class Scenario:
    """The true coefficients of each part, by term, and the time at which follow-up ends."""

    incidence: dict[str, float]
    latency: dict[str, float]
    horizon: float


def scenario(setting: int, cured: int) -> Scenario:
    """Return the truth for a censoring setting (1 to 4) and a percentage cured (15, 25 or 40).

    In settings 3 and 4 the two parts share no covariate. The paper gives no coefficients for 15%
    cured, so these keep the slopes of 25% and raise the intercept: to 1.2 in settings 1 and 2,
    and to 1.05 in settings 3 and 4.

    >>> scenario(4, 40)  # doctest: -NUMBER
    Scenario(incidence={'Intercept': 0.3, 'w2': -0.8}, latency={'w1': 0.4}, horizon=10.6)
    """
    if setting not in _HORIZONS:
        raise ValueError(f"setting must be 1, 2, 3 or 4, not {setting!r}.")
    if cured not in _LONG_INCIDENCE:
        raise ValueError(f"cured must be 15, 25 or 40 (a percentage), not {cured!r}.")
    if setting <= 2:
        return Scenario(dict(_LONG_INCIDENCE[cured]), {"w1": 0.4, "w2": -0.4}, _HORIZONS[setting])
    return Scenario(dict(_SHORT_INCIDENCE[cured]), {"w1": 0.4}, _HORIZONS[setting])


def simulate(
    n: int = 300,
    *,
    setting: int = 1,
    cured: int = 25,
    incidence: Mapping[str, float] | None = None,
    latency: Mapping[str, float] | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Draw `n` subjects from `scenario(setting, cured)`, with columns time, event, w1 and w2.

    `incidence` (terms "Intercept", "w1", "w2") and `latency` ("w1", "w2") each replace that part's
    coefficients, and a term left out is 0. As in the paper, in every setting a susceptible
    subject's latent times are conditioned on the first of them coming before 23.

    >>> simulate(100, incidence={"Intercept": 0.5, "w1": 1}, seed=0).shape
    (100, 4)
    """
    if not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n must be a positive integer, not {n!r}.")
    truth = scenario(setting, cured)
    incidence = truth.incidence if incidence is None else incidence
    latency = truth.latency if latency is None else latency

    rng = np.random.default_rng(seed)
    covariates = pd.DataFrame({"w1": rng.standard_normal(n), "w2": rng.integers(2, size=n)})
    log_theta = _linear_predictor("incidence", incidence, covariates.assign(Intercept=1))
    log_risk = _linear_predictor("latency", latency, covariates)

    event_time = _event_times(rng, np.exp(log_risk) * rng.poisson(np.exp(log_theta)))
    censoring_time = _censoring_times(rng, setting, n)
    outcome = {
        "time": np.minimum(event_time, censoring_time),
        "event": (event_time <= censoring_time).astype(np.int64),
    }
    return pd.DataFrame(outcome).join(covariates)


def baseline_survival(times: ArrayLike) -> _Array:
    """Return the true S0(t) = exp(−(t / 9.03)²).

    Example:
        >>> baseline_survival([0.0, 9.03]).tolist()
        [1.0, 0.368]
    """
    return np.exp(-_cumulative_hazard(times))


def baseline_hazard(times: ArrayLike) -> _Array:
    """Return the true h0(t) = 2t / 9.03².

    Example:
        >>> baseline_hazard([0.0, 9.03]).tolist()
        [0.0, 0.221]
    """
    return _SHAPE / _SCALE * (np.asarray(times, dtype=np.float64) / _SCALE) ** (_SHAPE - 1)


def _cumulative_hazard(times: ArrayLike) -> _Array:
    return (np.asarray(times, dtype=np.float64) / _SCALE) ** _SHAPE


def _linear_predictor(part: str, coefficients: Mapping[str, float], terms: pd.DataFrame) -> _Array:
    for term, value in coefficients.items():
        if term not in terms:
            raise ValueError(f"{part} has no term {term!r}. Its terms are {sorted(terms.columns)}.")
        if not np.isfinite(value):
            raise ValueError(f"The {part} coefficient of {term!r} must be finite, not {value}.")
    return terms.to_numpy(np.float64) @ [coefficients.get(term, 0.0) for term in terms.columns]


def _event_times(rng: np.random.Generator, total_risk: _Array) -> _Array:
    """The first latent time, whose survival is S0^total_risk; infinite with no cause.

    Inverting that law, cut at the last event time, equals redrawing until the time is early
    enough, and takes one pass however small the risk.
    """
    susceptible = total_risk > 0
    risk = total_risk[susceptible]
    early_enough = -np.expm1(-risk * _cumulative_hazard(_LAST_EVENT))
    cumulative_hazard = -np.log1p(-early_enough * rng.random(len(risk))) / risk
    times = np.full(len(total_risk), np.inf)
    times[susceptible] = _SCALE * cumulative_hazard ** (1 / _SHAPE)
    return times


def _censoring_times(rng: np.random.Generator, setting: int, n: int) -> _Array:
    if setting == 1:
        return rng.uniform(20, _HORIZONS[setting], n)
    scale = 25 if setting == 2 else 20
    return np.minimum(scale * rng.weibull(3, n), _HORIZONS[setting])
