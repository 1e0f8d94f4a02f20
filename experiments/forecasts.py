"""Cut each SurvSet cohort short, forecast what came next, and score every tail beside lifelines.

The end is the last time that 25 rows and 3% outlast. The cut is a third or a half of it, and each
row is censored at the cut times U(0.6, 1). What is forecast is S(end) / S(cut), with no covariate.
The peer is the best by AIC of six parametric models, with draws from its normal approximation.
"""

import warnings
from collections.abc import Iterator
from functools import partial

import lifelines
import numpy as np
import pandas as pd
import torch
from SurvSet.data import SurvLoader

import torchcure as tc
from experiments.runner import Run, Tables, seed_for
from torchcure.model.data import censored_at
from torchcure.results.backtest import Observed, has_enough_events, last_witnessed

TAILS = ("thin", "zero", "open", "pinned", "forecast")
LEAST_EVENTS, DRAWS, BINS = 80, 1_000, 200


class GompertzFitter(lifelines.fitters.ParametricUnivariateFitter):
    _fitted_parameter_names = ("rate_", "growth_")
    _bounds = ((0, None), (None, None))

    def _create_initial_point(self, *_):
        return np.array([0.5, 0.1])

    def _cumulative_hazard(self, params, times):
        from autograd.numpy import expm1

        return params[0] * expm1(params[1] * times) / params[1]


PARAMETRIC = [
    lifelines.ExponentialFitter,
    lifelines.WeibullFitter,
    GompertzFitter,
    lifelines.LogNormalFitter,
    lifelines.LogLogisticFitter,
    lifelines.GeneralizedGammaFitter,
]


def cuts_of(name: str, rows: tc.CureData) -> Iterator[tuple[float, float, pd.DataFrame]]:
    """Each cut with enough events, the end, and the rows as they then stood."""
    end = last_witnessed(rows)
    for parts in (3, 2) if end else ():
        share = np.random.default_rng(seed_for(name, parts)).uniform(0.6, 1, len(rows))
        early = censored_at(rows, torch.from_numpy(end / parts * share))
        if has_enough_events(early):
            yield end / parts, end, pd.DataFrame({"time": early.time, "event": early.event})


def by_tail(tail: str, early: pd.DataFrame, cut: float, end: float) -> np.ndarray:
    model = {"time": "time", "event": "event", "method": "laplace", "draws": DRAWS, "seed": 0}
    fit = tc.fit(early, spec=tc.Spec(tail=tail), progress=False, **model)
    return fit.survival({"any": 0}, end, survived=cut, draws=True).flatten().numpy()


def by_least_aic(early: pd.DataFrame, cut: float, end: float) -> np.ndarray:
    # Counting the rows in narrow bins spares lifelines minutes on a large cohort.
    binned = early.assign(time=((BINS * early["time"] / cut).round().clip(lower=0.25)) / BINS)
    rows, fits = binned.value_counts().reset_index(), []
    for kind in PARAMETRIC:
        try:
            fit = kind().fit(rows["time"], rows["event"], weights=rows["count"])
            np.linalg.cholesky(fit.variance_matrix_)
        except (lifelines.exceptions.ConvergenceError, ValueError):
            continue
        if np.isfinite(fit.variance_matrix_.to_numpy()).all():
            fits.append(fit)
    best, times = min(fits, key=lambda fit: fit.AIC_), np.array([1, end / cut])
    rng = np.random.default_rng(0)
    draws = rng.multivariate_normal(best.params_, best.variance_matrix_, DRAWS)
    gains = np.array([np.diff(best._cumulative_hazard(own, times))[0] for own in draws])
    return np.exp(-gains[gains >= 0])  # A draw outside the parameters' range has no curve.


def scores(forecasts: np.ndarray, seen: Observed) -> dict[str, float]:
    generator = torch.Generator().manual_seed(0)
    draws = np.sort(seen.blurred(torch.from_numpy(forecasts), generator).numpy())
    lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975])
    half_spread = draws @ (2 * np.arange(len(draws)) + 1 - len(draws)) / len(draws) ** 2
    return {
        "bias": median - seen.survival,
        "error": abs(median - seen.survival),
        "coverage": float(lower <= seen.survival <= upper),
        "width": upper - lower,
        "crps": np.abs(draws - seen.survival).mean() - half_spread,
    }


def backtest(name: str, data: pd.DataFrame) -> Tables:
    rows, found = tc.CureData(data["time"], data["event"]), []
    methods = {tail: partial(by_tail, tail) for tail in TAILS} | {"parametric": by_least_aic}
    for cut, end, early in cuts_of(name, rows):
        seen = Observed.of(rows, cut, end)
        for method, forecast in methods.items():
            with warnings.catch_warnings(action="ignore"):
                found.append(
                    {"cohort": name, "method": method} | scores(forecast(early, cut, end), seen)
                )
    return {"scores": pd.DataFrame(found)} if found else {}


def outcomes(data: pd.DataFrame) -> pd.DataFrame:
    """One row a subject, from time 0."""
    if "time2" in data:
        data = data.groupby("pid", observed=True).agg(time=("time2", "max"), event=("event", "max"))
    return data.loc[data["time"] >= 0, ["time"]].astype(float).assign(event=data["event"] == 1)


def main() -> None:
    run, loader = Run.from_command_line("forecasts", __doc__), SurvLoader()
    names = ["veteran"] if run.quick else sorted(loader.df_ds["ds"], key=str.lower)
    cohorts = {name: outcomes(loader.load_dataset(ds_name=name)["df"]) for name in names}
    tasks = {
        name: partial(backtest, name, data)
        for name, data in cohorts.items()
        if data["event"].sum() >= LEAST_EVENTS
    }
    if tables := run.complete(tasks):
        by_method = tables["scores"].groupby("method", sort=False)
        table = by_method.mean(numeric_only=True)
        table = table.assign(cuts=by_method.size(), cohorts=by_method["cohort"].nunique())
        run.publish("forecasts", table.reset_index())


if __name__ == "__main__":
    main()
