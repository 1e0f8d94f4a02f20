"""The paper's analysis of e1684 beside ours, and the ridge that its pinned tail leaves."""

import copy
import warnings
from functools import partial

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

import torchcure as tc
from experiments.e1684 import TERMS, fit_e1684
from experiments.runner import Run, Tables
from torchcure.results.fit import state_of

# Table 4 of Bremhorst and Lambert (2016), in the order of TERMS.
PUBLISHED = {
    "median": [0.351, 0.100, -0.321, -0.031, -0.136, -0.060, 0.053],
    "sd": [0.123, 0.074, 0.155, 0.161, 0.085, 0.190, 0.195],
}
SPECS = {"paper": tc.Spec.paper(), "thin": tc.Spec()}
RUNS = {
    "thin": {"spec": SPECS["thin"]},
    "zero": {"spec": tc.Spec(tail="zero")},
    "paper, univariate": {
        "spec": SPECS["paper"],
        "kernel": "univariate",
        "chains": 6,
        "warmup": 3_000,
        "draws": 20_000,
    },
    "paper, block": {"spec": SPECS["paper"], "chains": 16, "warmup": 500, "draws": 3_000},
}
TAU = 10.0


def sample(name: str, options: dict) -> Tables:
    fit = fit_e1684(**options)
    draws = torch.cat([fit.draws["incidence"], fit.draws["latency"]], -1).numpy()
    chains = pd.DataFrame({"median": np.median(draws[..., 0], 1), "sd": draws[..., 0].std(1)})
    thinned = draws.reshape(-1, len(TERMS))[:: max(draws[..., 0].size // 3_000, 1)]
    tables = {
        "table": fit.summary()[["median", "sd", "ess_bulk", "rhat"]].reset_index(),
        "chains": chains.rename_axis("chain").reset_index(),
        "draws": pd.DataFrame(thinned[:, [2, 5]], columns=["beta", "gamma"]),
    }
    return {key: table.assign(source=name) for key, table in tables.items()}


def profile(name: str, points: int) -> Tables:
    """The mode at τ = 10, and the highest log-posterior at each effect of interferon on cure."""
    fit = fit_e1684(spec=SPECS[name], method="laplace")
    state = state_of(fit)
    model, data = copy.deepcopy(fit.model), state.schema.read(state.frame)
    mode = tc.find_mode(model, data, tau=TAU).w
    parts = model.coefficients()
    coefficients = torch.cat([parts["incidence"], parts["latency"]])
    # A very narrow prior holds the effect, and each search starts where the last one ended.
    held, rows = copy.deepcopy(model), []
    held.prior_sd[2] = 1e-3
    for effect in np.linspace(-1.2, 10, points):
        held.prior_mean[2] = effect * model.spread[1]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            w = tc.find_mode(held, data, tau=TAU).w
        drop = model.log_posterior(data, TAU, w) - model.log_posterior(data, TAU, mode)
        rows.append((name, effect, float(drop)))
    table = pd.DataFrame(TERMS, columns=["part", "term"]).assign(median=coefficients.numpy())
    return {
        "table": table.assign(source=f"{name}, mode"),
        "profile": pd.DataFrame(rows, columns=["source", "effect", "log_posterior"]),
    }


def draw(tables: Tables) -> Figure:
    figure = Figure((12, 3.8), layout="constrained")
    left, *scatters = figure.subplots(1, 3)
    for (name, rows), style in zip(tables["profile"].groupby("source"), ("--", "-"), strict=True):
        left.plot(rows["effect"], rows["log_posterior"], "k", linestyle=style, label=name)
    left.set(
        xlabel="Interferon: incidence",
        ylabel="Profile log-posterior, less the mode's",
        ylim=(-12, 3),
    )
    left.legend(frameon=False)
    for axes, source in zip(scatters, ("paper, block", "thin"), strict=True):
        rows = tables["draws"][tables["draws"]["source"] == source]
        axes.plot(rows["beta"], rows["gamma"], ".", color="#0b3c6f", markersize=2, alpha=0.5)
        axes.set(xlabel="Interferon: incidence", ylabel="Interferon: latency", title=source)
    return figure


def main() -> None:
    run = Run.from_command_line("paper_application", __doc__)
    brief = {"chains": 2, "warmup": 5, "draws": 10} if run.quick else {}
    tasks = {name: partial(sample, name, options | brief) for name, options in RUNS.items()}
    tasks |= {f"{name}, profile": partial(profile, name, 3 if run.quick else 57) for name in SPECS}
    if tables := run.complete(tasks):
        published = pd.DataFrame(TERMS, columns=["part", "term"]).assign(**PUBLISHED)
        table = pd.concat([published.assign(source="published"), tables["table"]])
        run.publish("paper_application", table)
        run.publish("paper_chains", tables["chains"].query("source == 'paper, univariate'"))
        run.publish("ridge", tables["profile"])
        run.save_figure("ridge", draw(tables))


if __name__ == "__main__":
    main()
