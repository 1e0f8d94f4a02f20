"""The coverage of 95% bands for survival, with strata and with steps.

The data are drawn here, with no code from the package, and from no spline: a trial of 600 whose
arms cross, and 1,500 subscriptions that lapse at yearly renewals.
"""

import numpy as np
import pandas as pd

import torchcure as tc
from experiments.recovery import fit_replicates, has_converged
from experiments.runner import Run, Tables, in_batches, seed_for

BATCH = 20
MONTHS = np.arange(1, 61)
LEAVING = 0.03 * np.exp(-MONTHS / 12) + 0.25 * (MONTHS % 12 == 0) * 0.3 ** (MONTHS // 12 - 1)
# By arm: the mean number of causes, and the scale and the shape of each one's Weibull time.
ARMS = np.array([[1.5, 4.0, 2.0], [0.9, 2.5, 1.1]])


def crossing(rng: np.random.Generator, rows: int = 600) -> pd.DataFrame:
    arm = np.arange(rows) % 2
    theta, scale, shape = ARMS[arm].T
    with np.errstate(divide="ignore"):
        onset = scale * (rng.exponential(size=rows) / rng.poisson(theta)) ** (1 / shape)
    leaves = rng.uniform(12, 25, rows)
    return pd.DataFrame({"time": np.minimum(onset, leaves), "event": onset <= leaves, "arm": arm})


def crossing_truth(times: np.ndarray) -> np.ndarray:
    theta, scale, shape = ARMS.T[..., None]
    return np.exp(theta * np.expm1(-((times / scale) ** shape))).ravel()


def subscriptions(rng: np.random.Generator, rows: int = 1_500) -> pd.DataFrame:
    lapses = rng.random((rows, len(MONTHS))) < LEAVING
    month, seen = np.where(lapses.any(1), lapses.argmax(1) + 1, np.inf), rng.integers(40, 61, rows)
    return pd.DataFrame({"time": np.minimum(month, seen), "event": month <= seen})


# Each study's data, model, profiles, times and true survival.
STUDIES = {
    "strata": (
        crossing,
        {"incidence": "arm", "latency": "strata(arm)"},
        {"arm": [0, 1]},
        np.array([1, 2, 4, 8, 12]),
        crossing_truth,
    ),
    "steps": (
        subscriptions,
        {"spec": tc.Spec(baseline="steps")},
        {"any": 0},
        np.array([3, 11, 12, 23, 24, 36]),
        lambda times: np.cumprod(1 - LEAVING)[times - 1],
    ),
}


def cover(study: str, replicates: range) -> Tables:
    draw, model, new, times, truth = STUDIES[study]
    frames = [draw(np.random.default_rng(seed_for(study, index))) for index in replicates]
    seed, rows = seed_for(study, "fits", replicates.start), []
    for fit in fit_replicates(
        frames, seed, 100, False, time="time", event="event", chains=12, **model
    ):
        band, true = fit.survival(new, times, max_draws=1_200), truth(times)
        covers = 100.0 * ((band["lower"] <= true) & (true <= band["upper"]))
        found = {"covers": covers, "error": band["median"] - true, "point": range(len(true))}
        rows.append(pd.DataFrame(found).assign(study=study, converged=has_converged(fit)))
    return {"rows": pd.concat(rows)}


def main() -> None:
    run = Run.from_command_line("shapes_coverage", __doc__)
    count = 1 if run.quick else 200
    tasks = in_batches(cover, STUDIES, count, BATCH)
    if tables := run.complete(tasks):
        points = tables["rows"].groupby(["study", "point"], sort=False).mean()
        figures = {"coverage": ("covers", "mean"), "least": ("covers", "min")}
        figures |= {"most": ("covers", "max"), "bias": ("error", lambda x: max(x, key=abs))}
        table = points.groupby("study", sort=False).agg(**figures).assign(replicates=count)
        run.publish("shapes_coverage", table.reset_index())


if __name__ == "__main__":
    main()
