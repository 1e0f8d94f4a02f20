"""Simulation-based calibration (Talts et al., 2018) of both kernels, and of a broken one.

Parameters are drawn from a proper prior and data from them, with no code from the package. If the
sampler is right, each true value's rank among its posterior draws is uniform.
"""

import warnings
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import BSpline
from scipy.linalg import null_space

import torchcure as tc
from experiments.runner import Run, Tables, seed_for
from torchcure.inference.hamiltonian import BlockKernel

ROWS, BATCH, BINS, CHAINS, KEPT = 100, 50, 10, 16, 79
HORIZON, SD, LEVEL_SD = 15.0, 0.5, 0.3
SPEC = tc.Spec(
    horizon=HORIZON,
    time_scale="given",
    standardize=False,
    level_sd=LEVEL_SD,
    nu=6,
    a=6,
    b=300,
    intercept_sd=SD,
    incidence_sd=SD,
    latency_sd=SD,
)
# The default's heavy tails and funnel, scaled down so that the hazards it draws are plausible.
HALF_T = replace(SPEC, nu=2, a=0.5, b=200)
K = SPEC.basis_size
QUANTITIES = ["β0", "β1", "γ1", "φ1", "φ7", "φ14", "τ", "δ", "log-likelihood"]
SAMPLERS = {
    "block": {"spec": SPEC, "draws": 75},
    "block, half-t": {"spec": HALF_T, "draws": 75},
    "univariate": {"spec": SPEC, "kernel": "univariate", "warmup": 150, "draws": 250},
    "broken": {"spec": SPEC, "draws": 75},
}
_energy = BlockKernel._energy


def energy_without_jacobian(kernel, at, log_density, momentum):
    return _energy(kernel, at, log_density, momentum) - at.q.log().sum(-1, keepdim=True) / 2


def from_prior(spec: tc.Spec, seed: int) -> tuple[np.ndarray, pd.DataFrame]:
    """The vector [φ, β0, β1, γ1, τ, δ], and a data set."""
    rng = np.random.default_rng(seed)
    delta = rng.gamma(spec.a, 1 / spec.b)
    tau = rng.gamma(spec.nu / 2, 2 / (spec.nu * delta))
    differences = np.diff(np.eye(K), 3, axis=0)
    phi = null_space(differences) @ rng.normal(0, LEVEL_SD * np.sqrt(K), 3)
    phi += np.linalg.pinv(differences) @ rng.normal(0, tau**-0.5, K - 3)
    beta0, beta1, gamma1 = rng.normal(0, SD, 3)

    roots = np.linspace(0, 1, 20_001)
    hazard = np.exp(BSpline(np.arange(-3, K + 1) / (K - 3), phi, 3)(roots))
    times = HORIZON * roots**2
    x = rng.standard_normal(ROWS)
    causes = rng.poisson(np.exp(beta0 + beta1 * x))
    with np.errstate(divide="ignore"):
        level = rng.exponential(size=ROWS) / (causes * np.exp(gamma1 * x))
    # With a zero tail, whatever has not fired by the horizon fires just after it.
    cumulative = cumulative_trapezoid(hazard, times, initial=0)
    onset = np.interp(level, cumulative, times, right=np.nextafter(HORIZON, np.inf))
    onset[causes == 0] = np.inf
    leaves = rng.uniform(0, 2 * HORIZON, ROWS)
    data = pd.DataFrame({"time": np.minimum(onset, leaves), "event": onset <= leaves, "x": x})
    return np.array([*phi, beta0, beta1, gamma1, tau, delta]), data


def ranks(fit: tc.Fit, truth: np.ndarray, data: pd.DataFrame) -> list[int]:
    """Among five draws from each chain, spaced widely enough to be nearly independent."""
    draws = fit.draws
    parts = [draws[name] for name in ("phi", "incidence", "latency")]
    joined = torch.cat([*parts, draws["tau"][..., None], draws["delta"][..., None]], -1)
    thinned = joined[:, :: joined.shape[1] // 5].flatten(0, 1)[:KEPT]
    vectors = torch.cat([torch.tensor(truth)[None], thinned])
    rows = tc.CureData(data["time"], data["event"], data["x"], data["x"])
    likelihood = fit.model.log_likelihood(rows, vectors[:, :-2]).sum(-1, keepdim=True)
    values = torch.cat([vectors[:, [K, K + 1, K + 2, 0, 6, K - 1, -2, -1]], likelihood], 1)
    return (values[1:] < values[0]).sum(0).tolist()


def rank_batch(sampler: str, replicates: range) -> Tables:
    draws = (from_prior(SAMPLERS[sampler]["spec"], seed_for("prior", i)) for i in replicates)
    truths, frames = zip(*draws, strict=True)
    fault = patch.object(BlockKernel, "_energy", energy_without_jacobian)
    with fault if sampler == "broken" else nullcontext(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = tc.fit_many(
            frames,
            time="time",
            event="event",
            incidence="x",
            latency="x",
            chains=CHAINS,
            seed=seed_for(sampler, replicates.start),
            progress=False,
            **SAMPLERS[sampler],
        )
    table = pd.DataFrame(map(ranks, fits, truths, frames), columns=QUANTITIES)
    return {"ranks": table.melt(var_name="quantity", value_name="rank").assign(sampler=sampler)}


def uniformity(table: pd.DataFrame) -> pd.DataFrame:
    """The counts in ten bins, and their χ² test."""
    rows = []
    for (sampler, quantity), group in table.groupby(["sampler", "quantity"], sort=False):
        counts = np.bincount(group["rank"] * BINS // (KEPT + 1), minlength=BINS)
        labels = {"sampler": sampler, "quantity": quantity, "replicates": len(group)}
        bins = {f"bin{index}": count for index, count in enumerate(counts)}
        rows.append(labels | {"p": stats.chisquare(counts).pvalue} | bins)
    return pd.DataFrame(rows)


def draw(tests: pd.DataFrame) -> Figure:
    figure = Figure((13, 6.6), layout="constrained")
    panels = figure.subplots(len(SAMPLERS), len(QUANTITIES), sharex=True, sharey="row")
    for axes, (_, row) in zip(panels.flat, tests.iterrows(), strict=True):
        axes.axhspan(*stats.binom.interval(0.99, row["replicates"], 1 / BINS), color="0.85")
        axes.bar(range(BINS), row.filter(like="bin"), 0.8, color="#0b3c6f")
        axes.set_title(f"{row['quantity']}\np = {row['p']:.2g}", fontsize=9)
        axes.set_xticks([])
        if axes.get_subplotspec().is_first_col():
            axes.set_ylabel(row["sampler"])
    figure.supxlabel("Rank of the true value. Grey: where a count lies with probability 99%")
    return figure


def main() -> None:
    run = Run.from_command_line("calibration", __doc__)
    replicates = 2 if run.quick else 1_000
    tasks = {
        f"{sampler}-{first}": partial(
            rank_batch, sampler, range(first, min(first + BATCH, replicates))
        )
        for sampler in SAMPLERS
        for first in range(0, replicates, BATCH)
    }
    if tables := run.complete(tasks):
        tests = uniformity(tables["ranks"])
        run.publish("calibration", tests)
        run.save_figure("calibration", draw(tests))


if __name__ == "__main__":
    main()
