"""The 21 standard parametric models: coverage, agreement with maximum likelihood, and speed.

By default it measures how often 95% intervals cover the truth in trials of 400 that are drawn from
each model by SciPy. With --trial PATH it fits that file instead, beside SciPy and lifelines. The
file is `cetux` of the R package survextrap, as CSV with the columns years, dead (0 or 1) and arm.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import torchcure as tc
from experiments.runner import Run, Tables, in_batches, seed_for

MODELS = list(product(tc.Spec.DISTRIBUTIONS, ["promotion", "mixture", "none"]))
ARMS, TIMES = pd.DataFrame({"arm": [0, 1]}), np.array([1.0, 4.0, 20.0])
# Each distribution's true parameters, unconstrained, with a median near 1.5.
TRUTH = {
    "exponential": [0.7],
    "weibull": [0.7, 0.3],
    "gompertz": [1.1, 0.3],
    "loglogistic": [0.4, 0.7],
    "lognormal": [0.4, -0.2],
    "gamma": [-0.1, 0.7],
    "gengamma": [0.5, -0.3, 0.5],
}
# The arm's effect on timing and then, with cure, the incidence intercept and its effect on that.
EFFECTS = [-0.3, 0.4, -0.4]


def latent(name: str, t: np.ndarray, log_scale: float, *shapes: float) -> tuple:
    """The log survival and the log density, with no code from the package."""
    if name == "gompertz":  # SciPy's has no negative shape.
        log_survival = -np.exp(-log_scale) * t * special.exprel(shapes[0] * t)
        return log_survival, log_survival - log_scale + shapes[0] * t
    scale, arguments = np.exp(log_scale), np.exp(shapes)
    if name == "gengamma":  # Prentice's form
        sigma, q = arguments[0], shapes[1]
        w = (np.log(t) - log_scale) / sigma
        x, a = q * w - np.log(q**2), q**-2
        tail = stats.loggamma.logsf if q > 0 else stats.loggamma.logcdf
        return tail(x, a), stats.loggamma.logpdf(x, a) + np.log(abs(q) / (sigma * t))
    peer = {
        "exponential": stats.expon,
        "weibull": stats.weibull_min,
        "loglogistic": stats.fisk,
        "lognormal": stats.lognorm,
        "gamma": stats.gamma,
    }[name]
    return peer.logsf(t, *arguments, scale=scale), peer.logpdf(t, *arguments, scale=scale)


def curves(model: tuple[str, str], point: np.ndarray, t: np.ndarray, arm: np.ndarray) -> tuple:
    """The population's log survival and log density, with the arm in both parts."""
    (name, family), size = model, len(TRUTH[model[0]])
    shift = point[size] * arm
    if name in ("exponential", "weibull", "gompertz"):
        log_s, log_f = latent(name, t, *point[:size])
        log_s, log_f = np.exp(shift) * log_s, shift + log_f + np.expm1(shift) * log_s
    else:
        log_s, log_f = latent(name, t * np.exp(shift), *point[:size])
        log_f = log_f + shift
    if family == "none":
        return log_s, log_f
    eta = point[size + 1] + point[size + 2] * arm
    if family == "mixture":
        return np.logaddexp(0, eta + log_s) - np.logaddexp(0, eta), special.log_expit(eta) + log_f
    log_survival = np.exp(eta) * np.expm1(log_s)
    return log_survival, eta + log_f + log_survival


def truth(model: tuple[str, str]) -> np.ndarray:
    return np.array(TRUTH[model[0]] + EFFECTS[: 1 if model[1] == "none" else 3])


def survival(model: tuple[str, str], point: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(arms, times)."""
    return np.exp(curves(model, point, times, ARMS.to_numpy())[0])


def trial(model: tuple[str, str], rng: np.random.Generator, rows: int = 400) -> pd.DataFrame:
    grid, arm = np.geomspace(1e-5, 12, 4_000), np.arange(rows) % 2
    risks, levels = 1 - survival(model, truth(model), grid), rng.random(rows)
    onset = np.choose(arm, [np.interp(levels, risk, grid, right=np.inf) for risk in risks])
    leaves = rng.uniform(6, 12, rows)
    return pd.DataFrame({"years": np.minimum(onset, leaves), "dead": onset <= leaves, "arm": arm})


def fit(model: tuple[str, str], data: pd.DataFrame, **options: object) -> tc.Fit:
    parts = {"latency": "arm", "incidence": None if model[1] == "none" else "arm"}
    options = {"method": "laplace", "seed": 0, "rounding": None, **parts, **options}
    return tc.fit(data, time="years", event="dead", spec=tc.Spec.parametric(*model), **options)


def maximum_likelihood(model: tuple[str, str], data: pd.DataFrame) -> tuple[float, np.ndarray]:
    """The highest log-likelihood that SciPy finds, and where."""
    t, event, arm = (data[name].to_numpy() for name in ("years", "dead", "arm"))

    def cost(point: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            log_survival, log_density = curves(model, point, t, arm)
        return np.nan_to_num(-np.where(event, log_density, log_survival).mean(), nan=9, posinf=9)

    found = optimize.minimize(cost, truth(model), method="BFGS")
    return -found.fun * len(data), found.x


def agreement(fits: dict, table: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """How far each model's AIC, and its curves at the posterior mode, are from SciPy's."""
    rows, times = [], np.quantile(data["years"], [0.1, 0.5, 0.9])
    for model, result in fits.items():
        highest, point = maximum_likelihood(model, data)
        ours = result.model(*result.design_matrices(ARMS)).survival(times).numpy()
        gap = np.abs(ours - survival(model, point, times)).max()
        rows.append((*model, table["aic"][model], 2 * len(point) - 2 * highest, gap))
    return pd.DataFrame(rows, columns=["distribution", "family", "aic", "scipy_aic", "curve_gap"])


def cover(model: tuple[str, str], replicates: range) -> Tables:
    rows, point = [], truth(model)
    true = np.r_[survival(model, point, TIMES).ravel(), point[len(TRUTH[model[0]]) :]]
    keys = [("latency", "arm"), ("incidence", "Intercept"), ("incidence", "arm")]
    kinds = ["survival", "survival", "extrapolation"] * 2 + ["coefficient"] * 3
    for index in replicates:
        result = fit(model, trial(model, np.random.default_rng(seed_for(*model, index))), draws=600)
        bands = [result.survival(ARMS, TIMES), result.summary().loc[keys[: len(true) - 6]]]
        lower, upper = np.concatenate([band[["lower", "upper"]] for band in bands]).T
        covers = (lower - 1e-9 <= true) & (true <= upper + 1e-9)
        # A survival that is 0 to nine places is covered by any model, and is left out.
        found = pd.DataFrame({"quantity": kinds[: len(true)], "coverage": 100.0 * covers})
        found = found[np.abs(true) > 1e-9].assign(warned=100.0 * bool(result.warnings))
        rows.append(found.assign(distribution=model[0], family=model[1]))
    return {"rows": pd.concat(rows)}


def seconds(work: Callable[[], object], repeats: int) -> float:
    """The least of several times, after one run to warm up."""
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times[1:])


def beside_others(run: Run, data: pd.DataFrame) -> None:
    import lifelines

    def fit_and_compare() -> tuple[dict, pd.DataFrame]:
        fits = {model: fit(model, data) for model in MODELS}
        return fits, tc.compare(fits)

    peers = {
        "weibull": lifelines.WeibullAFTFitter,
        "loglogistic": lifelines.LogLogisticAFTFitter,
        "lognormal": lifelines.LogNormalAFTFitter,
    }
    fits, table = fit_and_compare()
    rows = [{"model": "all 21, and their comparison", "seconds": seconds(fit_and_compare, 1)}]
    for name, peer in peers.items():
        theirs = partial(peer().fit, data, "years", "dead")
        times = {"seconds": partial(fit, (name, "none"), data), "lifelines_seconds": theirs}
        aics = {"aic": table["aic"][name, "none"], "lifelines_aic": theirs().AIC_}
        rows.append({"model": name} | {x: seconds(work, 5) for x, work in times.items()} | aics)
    run.publish("parametric_speed", pd.DataFrame(rows))
    found = agreement(fits, table, data)
    run.publish("parametric_agreement", found.assign(aic_gap=found["aic"] - found["scipy_aic"]))


def main() -> None:
    run = Run.from_command_line("parametric", __doc__, trial="")
    warnings.simplefilter("ignore", UserWarning)  # Each fit keeps its own, and they are counted.
    if run.arguments.trial:
        data = pd.read_csv(run.arguments.trial)[["years", "dead", "arm"]]
        return beside_others(run, data.assign(arm=pd.factorize(data["arm"])[0]))
    models, count = (MODELS[:3], 1) if run.quick else (MODELS, 60)
    if tables := run.complete(in_batches(cover, models, count, 20)):
        groups = tables["rows"].groupby(["distribution", "family", "quantity"], sort=False)
        run.publish("parametric", groups.mean().assign(replicates=count).reset_index())
    return None


if __name__ == "__main__":
    main()
