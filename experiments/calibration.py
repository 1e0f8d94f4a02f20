"""Simulation-based calibration (Talts et al., 2018) of both kernels, and of two broken fits.

Parameters are drawn from a proper prior and data from them, with no code from the package. If the
sampler is right, each true value's rank among its posterior draws is uniform.
"""

import warnings
from contextlib import nullcontext
from dataclasses import replace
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
from experiments.peer_model import smooth_columns
from experiments.runner import Run, Tables, in_batches, seed_for
from torchcure.inference.hamiltonian import BlockKernel

ROWS, BATCH, BINS, CHAINS, KEPT = 100, 50, 10, 16, 79
HORIZON, SD, LEVEL_SD = 15.0, 0.5, 0.5
SPEC = tc.Spec(
    horizon=HORIZON,
    tail_weight=3,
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
TIMES = HORIZON * np.linspace(0, 1, 20_001) ** 2
QUANTITIES = ["β0", "β1", "γ1", "φ1", "φ7", "φ14", "τ", "δ", "log-likelihood"]
WITH_TERMS = ["β0", "β1", "γ1", "φ7", "τ", "σ of the group", "σ of the smooth", "u1", "log θ1"]
LEVELS = 8
SAMPLERS = {
    "block": {"spec": SPEC, "draws": 75},
    "block, half-t": {"spec": HALF_T, "draws": 75},
    "univariate": {"spec": SPEC, "kernel": "univariate", "warmup": 150, "draws": 250},
    "group and smooth": {"spec": SPEC, "draws": 75, "incidence": "s(x) + (1 | g)"},
    "no Jacobian": {"spec": SPEC, "draws": 75},
    "no tail term": {
        "spec": replace(SPEC, tail="open", tail_weight=None, intercept_mean=0),
        "draws": 75,
    },
}
_energy = BlockKernel._energy


def energy_without_jacobian(kernel, at, log_density, momentum):
    return _energy(kernel, at, log_density, momentum) - at.q.log().sum(-1, keepdim=True) / 2


def baseline_from_prior(spec: tc.Spec, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """[τ, δ], φ, and H0 and h0 on `TIMES`. The thin tail's F0(T)^m is met by rejection."""
    differences = np.diff(np.eye(K), 3, axis=0)
    while True:
        delta = rng.gamma(spec.a, 1 / spec.b)
        tau = rng.gamma(spec.nu / 2, 2 / (spec.nu * delta))
        phi = null_space(differences) @ rng.normal(0, LEVEL_SD * np.sqrt(K), 3)
        phi += np.linalg.pinv(differences) @ rng.normal(0, tau**-0.5, K - 3)
        spline = BSpline(np.arange(-3, K + 1) / (K - 3), phi, 3)
        hazard = np.exp(spline(np.sqrt(TIMES / HORIZON))) / HORIZON
        cumulative = cumulative_trapezoid(hazard, TIMES, initial=0)
        if rng.random() < (-np.expm1(-cumulative[-1])) ** SPEC.tail_weight:
            return np.array([tau, delta]), phi, cumulative, hazard


def from_prior(spec: tc.Spec, has_terms: bool, seed: int) -> tuple[np.ndarray, pd.DataFrame]:
    """The vector [φ, β0, β1, γ1, τ, δ], then any [σ, σ, u1, log θ1]; and a data set."""
    rng = np.random.default_rng(seed)
    smoothing, phi, cumulative, hazard = baseline_from_prior(spec, rng)
    beta0, beta1, gamma1 = rng.normal(0, SD, 3)
    x, g = rng.standard_normal(ROWS), np.arange(ROWS) % LEVELS
    x -= x.mean()  # F0 is taken at the mean, which must not make the prior depend on the rows.
    log_theta, others = beta0 + beta1 * x, []
    if has_terms:
        sds, columns = np.abs(rng.standard_t(3, 2)), smooth_columns(x)
        effects = rng.normal(0, sds[0], LEVELS)
        log_theta += effects[g] + columns @ rng.normal(0, sds[1], columns.shape[1])
        others = [*sds, effects[0], log_theta[0]]
    # The first of Poisson(θ) causes fires when θF reaches a unit exponential.
    spent = (rng.exponential(size=ROWS) * np.exp(-log_theta)).clip(max=1)
    with np.errstate(divide="ignore"):
        level = -np.log1p(-spent) / np.exp(gamma1 * x)
    onset = np.interp(level, cumulative, TIMES) + (level - cumulative[-1]).clip(0) / hazard[-1]
    leaves = rng.uniform(0, 2 * HORIZON, ROWS)
    data = pd.DataFrame(
        {"time": np.minimum(onset, leaves), "event": onset <= leaves, "x": x, "g": g}
    )
    if not data["event"].any():  # Choosing by the data alone leaves each posterior as it is.
        return from_prior(spec, has_terms, seed + 1)
    return np.array([*phi, beta0, beta1, gamma1, *smoothing, *others]), data


def ranks(fit: tc.Fit, truth: np.ndarray, data: pd.DataFrame) -> list[int]:
    """Among five draws from each chain, spaced widely enough to be nearly independent."""
    draws, has_terms = fit.draws, len(truth) > K + 5
    parts = [draws[name] for name in ("phi", "incidence", "latency", "tau", "delta")]
    if has_terms:
        parts += [draws[f"incidence:sd({name})"] for name in ("1 | g", "s(x)")]
        # At time 0 the hazard is θ · risk · h0. The cure probability would underflow.
        hazard, latent = fit.hazard(data[:1], 0, draws=True), fit.baseline_hazard(0, draws=True)
        log_theta = (hazard[:, :, 0] / latent).log() - draws["latency"] * data["x"][0]
        parts += [draws["incidence:1 | g"][..., 0], log_theta]
    joined = torch.cat([torch.atleast_3d(part) for part in parts], -1)
    thinned = joined[:, :: joined.shape[1] // 5].flatten(0, 1)[:KEPT]
    vectors = torch.cat([torch.tensor(truth)[None], thinned])
    if has_terms:
        values = vectors[:, [K, K + 1, K + 2, 6, K + 3, -4, -3, -2, -1]]
    else:
        rows = tc.CureData(data["time"], data["event"], data["x"], data["x"])
        likelihood = fit.model.log_likelihood(rows, vectors[:, :-2]).sum(-1, keepdim=True)
        values = torch.cat([vectors[:, [K, K + 1, K + 2, 0, 6, K - 1, -2, -1]], likelihood], 1)
    return (values[1:] < values[0]).sum(0).tolist()


def rank_batch(sampler: str, replicates: range) -> Tables:
    spec, has_terms = SAMPLERS[sampler]["spec"], "incidence" in SAMPLERS[sampler]
    draws = (from_prior(spec, has_terms, seed_for("prior", i)) for i in replicates)
    truths, frames = zip(*draws, strict=True)
    fault = patch.object(BlockKernel, "_energy", energy_without_jacobian)
    with fault if sampler == "no Jacobian" else nullcontext(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = tc.fit_many(
            frames,
            time="time",
            event="event",
            latency="x",
            chains=CHAINS,
            seed=seed_for(sampler, replicates.start),
            progress=False,
            rounding=None,
            **{"incidence": "x"} | SAMPLERS[sampler],
        )
    table = pd.DataFrame(
        map(ranks, fits, truths, frames), columns=WITH_TERMS if has_terms else QUANTITIES
    )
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
    figure = Figure((13, 9.5), layout="constrained")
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
    replicates = 2 if run.quick else 500
    tasks = in_batches(rank_batch, SAMPLERS, replicates, BATCH)
    if tables := run.complete(tasks):
        tests = uniformity(tables["ranks"])
        run.publish("calibration", tests)
        run.save_figure("calibration", draw(tests))


if __name__ == "__main__":
    main()
