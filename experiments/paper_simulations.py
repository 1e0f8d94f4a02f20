"""The simulations behind Tables 1 to 3 of Bremhorst and Lambert (2016), and those at 15% cured.

`--specs` names the specifications to run. The results of the others are kept.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import torchcure as tc
from experiments.recovery import estimates, fit_replicates, performance
from experiments.runner import Run, Tables, in_batches, seed_for
from torchcure import simulation
from torchcure.nn.distribution import latent_survival
from torchcure.results.fit import state_of

BATCH = 100
GRID = np.linspace(0.02, 1, 30)
GROUPS = pd.DataFrame({"w1": 0.0, "w2": [1, 0]})
CURVES = {
    "baseline": ("Baseline survival S0(t)", (0, 1)),
    "population": ("Population log hazard ratio, w2 = 1 against 0 at w1 = 0", (-2, 2)),
    "susceptible": ("Susceptible log hazard ratio, w2 = 1 against 0 at w1 = 0", (-1.5, 1)),
}


class Arm(NamedTuple):
    """A scenario, and the specification that is fitted to it."""

    n: int
    spec: str
    setting: int
    cured: int

    @property
    def scenario(self) -> simulation.Scenario:
        return simulation.scenario(self.setting, self.cured)

    @property
    def times(self) -> np.ndarray:
        return GRID * min(self.scenario.horizon, 20)


ARMS = [
    Arm(*fields)
    for block in (
        product((300, 600), ("thin", "paper", "zero"), (1, 2), (15, 25, 40)),
        product((300,), ("thin", "paper", "zero", "open"), (3, 4), (15, 25, 40)),
    )
    for fields in block
]


def fit_batch(arm: Arm, replicates: range) -> Tables:
    scenario = arm.scenario
    # The seed leaves out the specification, so all of them see the same data.
    seeds = (seed_for(arm.n, arm.setting, arm.cured, replicate) for replicate in replicates)
    frames = [
        simulation.simulate(arm.n, setting=arm.setting, cured=arm.cured, seed=seed)
        for seed in seeds
    ]
    fits = fit_replicates(
        frames,
        seed_for(*arm, replicates.start),
        time="time",
        event="event",
        incidence=[term for term in scenario.incidence if term != "Intercept"],
        latency=list(scenario.latency),
        spec=tc.Spec.paper(scenario.horizon) if arm.spec == "paper" else tc.Spec(tail=arm.spec),
        draws=600 if arm.spec == "open" else 160,
    )
    truth = {
        (part, term): value
        for part in ("incidence", "latency")
        for term, value in getattr(scenario, part).items()
    }
    tables = {
        "estimates": [estimates(fit, truth) for fit in fits],
        "curves": [fitted_curves(fit, arm.times) for fit in fits],
    }
    return {
        name: pd.concat(parts, keys=replicates, names=["replicate"])
        .reset_index("replicate")
        .assign(**arm._asdict())
        for name, parts in tables.items()
    }


def fitted_curves(fit: tc.Fit, times: np.ndarray) -> pd.DataFrame:
    """Posterior medians, from about 200 draws. Past a zero tail's horizon a ratio is NaN."""
    state = state_of(fit)
    w = state.run.w.flatten(0, 1)
    both = fit.model(*state.schema.covariates(GROUPS), w[:: len(w) // 200])
    # The second group has both covariates at 0.
    curves = {"baseline": latent_survival(both, torch.tensor(times))[:, 1]}
    for among in ("population", "susceptible"):
        curves[among] = -both.log_hazard(times, among).diff(dim=1).squeeze(1)
    medians = pd.DataFrame({name: np.median(draws, 0) for name, draws in curves.items()})
    return medians.assign(time=times)


def true_curves(arm: Arm) -> dict[str, np.ndarray]:
    incidence, latency = arm.scenario.incidence, arm.scenario.latency
    w2 = GROUPS[["w2"]].to_numpy()
    baseline, risk = simulation.baseline_survival(arm.times), np.exp(latency.get("w2", 0) * w2)
    remaining = np.exp(incidence["Intercept"] + incidence["w2"] * w2) * baseline**risk
    population = np.log(remaining * risk)  # less log h0, which cancels
    susceptible = population - np.log(-np.expm1(-remaining))
    return {
        "baseline": baseline,
        "population": population[0] - population[1],
        "susceptible": susceptible[0] - susceptible[1],
    }


def draw(curves: pd.DataFrame, name: str) -> Figure:
    title, limits = CURVES[name]
    by_arm = curves.groupby(list(Arm._fields), sort=False)
    figure = Figure((13, 1 + 1.75 * -(-len(by_arm) // 6)), layout="constrained")
    panels = figure.subplots(-(-len(by_arm) // 6), 6, sharey=True, squeeze=False)
    for axes, (fields, rows) in zip(panels.flat, by_arm, strict=False):
        arm = Arm(*fields)
        lines = rows.pivot(index="replicate", columns="time", values=name)
        points = np.stack(np.broadcast_arrays(arm.times, lines.to_numpy()), -1)
        axes.add_collection(LineCollection(points, colors="0.75", linewidths=0.4))
        axes.plot(arm.times, true_curves(arm)[name], "k", linewidth=1.2)
        axes.plot(arm.times, lines.median(), "k--", linewidth=1.2)
        axes.set(ylim=limits, xlim=(0, arm.times[-1]))
        axes.set_title(f"setting {arm.setting}, {arm.cured}% cured", fontsize=9)
        if axes.get_subplotspec().is_first_col():
            axes.set_ylabel(f"n = {arm.n}")
    figure.suptitle(f"{title}. Grey: each replicate. Dashed: their median. Solid: the truth.")
    figure.supxlabel("Time")
    return figure


def main() -> None:
    run = Run.from_command_line("paper_simulations", __doc__, specs="thin,paper,zero,open")
    specs = run.arguments.specs.split(",")
    arms = [arm for arm in ARMS if arm.spec in specs]
    arms, replicates = (arms[::29], 3) if run.quick else (arms, 500)
    tasks = in_batches(fit_batch, arms, replicates, BATCH)
    if tables := run.complete(tasks):
        table = performance(tables["estimates"], list(Arm._fields))
        if (path := run.results / "paper_simulations.csv").exists():
            earlier = pd.read_csv(path)
            table = pd.concat([table, earlier[~earlier["spec"].isin(specs)]])
        run.publish("paper_simulations", table)
        if "thin" in specs:
            curves = tables["curves"].query("spec == 'thin'")
            for name in CURVES:
                run.save_figure(f"simulations_{name}", draw(curves, name))


if __name__ == "__main__":
    main()
