"""Coverage under sampling weights, beside that of reading the same weights as counts.

The subjects are those of `experiments.designs`, and the truth is the population's.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator

import torchcure as tc
from experiments.designs import (
    B0,
    B1,
    B2,
    G1,
    G2,
    PLAIN,
    TRUTH,
    censored,
    subjects,
    weibull,
)
from experiments.recovery import estimates, performance
from experiments.runner import Run, Tables, in_batches, seed_for

BATCH = 50


def _sampled(rng: Generator, data: pd.DataFrame, chance: pd.Series) -> pd.DataFrame:
    return data.assign(weight=1 / chance)[rng.random(len(data)) < chance]


def informative(rng: Generator) -> pd.DataFrame:
    """About 600 of 5,000. An early event is up to five times as likely drawn; w2 doubles that."""
    data = censored(rng, subjects(rng, 5_000))
    chance = 0.03 * (1 + 4 * np.exp(-data["time"] / 10) * data["event"]) * (1 + data["w2"])
    return _sampled(rng, data, chance)


def case_cohort(rng: Generator) -> pd.DataFrame:
    """Of 3,000, all the events, which come to about one in ten, and a tenth of the others."""
    data = subjects(rng, 3_000)
    data["onset"] = _onsets(rng, data, RARE)
    data = censored(rng, data)
    return _sampled(rng, data, data["event"].map({True: 1.0, False: 0.1}))


def propensity(rng: Generator) -> pd.DataFrame:
    """800 subjects, whose w2 is likelier with a higher w1. The model leaves out that confounder."""
    w1 = rng.standard_normal(800).round(1)
    chance = 1 / (1 + np.exp(-w1))
    data = pd.DataFrame({"w1": w1, "w2": (rng.random(800) < chance) * 1})
    data["onset"] = _onsets(rng, data)
    return censored(rng, data).assign(weight=1 / np.where(data["w2"], chance, 1 - chance))


def _onsets(rng: Generator, data: pd.DataFrame, intercept: float = B0) -> np.ndarray:
    causes = rng.poisson(np.exp(intercept + B1 * data["w1"] + B2 * data["w2"]))
    risk = np.exp(G1 * data["w1"] + G2 * data["w2"]).to_numpy()
    with np.errstate(divide="ignore"):
        return weibull(rng.exponential(size=len(data)) / (causes * risk))


def marginal_truth() -> dict[tuple[str, str], float]:
    """The log θ of everybody under each treatment, by Gauss-Hermite quadrature over w1."""
    w1, shares = np.polynomial.hermite_e.hermegauss(60)
    cured = [np.average(np.exp(-np.exp(B0 + B1 * w1 + B2 * w2)), weights=shares) for w2 in (0, 1)]
    control, treated = np.log(-np.log(cured))
    truth = {("incidence", "Intercept"): control, ("incidence", "w2"): treated - control}
    return truth | {("latency", "w2"): np.nan}  # The mixed hazards are not proportional.


RARE = -2.3
BOTH = {"incidence": "w1 + w2", "latency": "w1 + w2"}
DESIGNS: dict[str, tuple[Callable[[Generator], pd.DataFrame], dict, dict]] = {
    "informative": (informative, BOTH, TRUTH),
    "case-cohort": (case_cohort, BOTH, TRUTH | {("incidence", "Intercept"): RARE}),
    "propensity": (propensity, {"incidence": "w2", "latency": "w2"}, marginal_truth()),
}


def fit_batch(method: str, design: str, replicates: range) -> Tables:
    draw, terms, truth = DESIGNS[design]
    frames = [draw(np.random.default_rng(seed_for(design, index))) for index in replicates]
    options = PLAIN | terms | {"method": method, "seed": seed_for(design, replicates.start)}
    options |= {"draws": 1_000 if method == "laplace" else 160, "progress": False}
    tables = []
    for role in ("sampling_weights", "weights")[: 2 if method == "laplace" else 1]:
        with warnings.catch_warnings(action="ignore"):
            fits = tc.fit_many(frames, **options, **{role: "weight"})
        tables += [estimates(x, truth).assign(design=design, analysis=role) for x in fits]
    return {"estimates": pd.concat(tables).dropna(subset="truth")}


def main() -> None:
    run = Run.from_command_line("sampling", __doc__, method="laplace", replicates=200)
    method, replicates = run.arguments.method, 2 if run.quick else run.arguments.replicates
    tasks = in_batches(partial(fit_batch, method), DESIGNS, replicates, BATCH)
    if tables := run.complete(tasks):
        run.publish("sampling", performance(tables["estimates"], ["design", "analysis"]))


if __name__ == "__main__":
    main()
