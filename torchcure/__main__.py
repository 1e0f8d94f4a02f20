"""Fit a cure model to a simulated or a real trial, and print the summary."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd

import torchcure as tc
from torchcure._console import escape_unprintable
from torchcure._optional import require
from torchcure.nn.distribution import Among


def main(arguments: Sequence[str] | None = None) -> None:
    escape_unprintable()
    parser = argparse.ArgumentParser("python -m torchcure", description=__doc__)
    parser.add_argument("--dataset", choices=("simulated", "e1684"), default="simulated")
    parser.add_argument(
        "--figures", type=Path, metavar="FOLDER", help="also write a report and figures here"
    )
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    try:
        _demonstrate(options.dataset, options.figures, options.seed)
    except (ImportError, OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")


def _demonstrate(dataset: str, folder: Path | None, seed: int) -> None:
    if dataset == "e1684":
        data, terms, arm = tc.datasets.load_e1684(), "scale(age) + ifn + sex", "ifn"
        profiles = pd.DataFrame({"age": 0.0, "sex": 0, "ifn": [0, 1]}, ["control", "interferon"])
    else:
        data, terms, arm = tc.simulation.simulate(seed=seed), "w1 + w2", "w2"
        profiles = pd.DataFrame({"w1": 0.0, "w2": [0, 1]}, ["control", "treated"])
        truth = tc.simulation.scenario(1, 25)
        print(f"Simulated with incidence {truth.incidence} and latency {truth.latency}\n")
    fit = tc.fit(data, time="time", event="event", incidence=terms, latency=terms, seed=seed)
    print(fit)
    gain = fit.average_cure(data.assign(**{arm: 1}), versus=data.assign(**{arm: 0}))
    median, lower, upper = 100 * gain.to_numpy()[0]
    print(
        f"\nTreating everyone ({arm} = 1) rather than no one changes the cured fraction by "
        f"{median:+.1f} points (95% interval {lower:+.1f} to {upper:+.1f})."
    )
    print("\nThe cured fraction, if events were taken to have all but ended by other horizons:")
    table = fit.cure_sensitivity(tails="thin").loc["thin"]
    print(table.rename("{:.3g}".format).round(3).to_string())
    print("\nThe check of fit, in the cells where the events seen and expected differ most:")
    print(fit.check().sort_values("p").head(3).to_string(float_format="{:.3g}".format))
    forecast = tc.fit(
        data, time="time", event="event", incidence=terms, spec=tc.Spec(tail="forecast"), seed=seed
    )
    later = 2 * fit.follow_up.last_time
    print(f"\nSurvival at time {later:.3g}, twice the follow-up, if no plateau is assumed:")
    print(forecast.survival(profiles, later).droplevel("time").round(3).to_string())
    if folder is not None:
        _write_figures(fit, forecast, arm, profiles, folder)
        report = fit.report(folder / "report.html").resolve()
        print(f"\nFigures are in {folder}. For the report, open {report} in a browser.")


def _write_figures(
    fit: tc.Fit, forecast: tc.Fit, arm: str, profiles: pd.DataFrame, folder: Path
) -> None:
    new_figure = require("matplotlib.figure", "plot").Figure
    names = ("fit", "survival", "hazard_ratios", "checks", "forecast")
    figures = {name: new_figure((9.5, 3.8), layout="constrained") for name in names}
    panels = {name: figure.subplots(1, 2) for name, figure in figures.items()}

    tc.plots.fitted_curves(fit, arm, ax=panels["fit"][0])
    tc.plots.forest(fit, ax=panels["fit"][1])
    for side, among in enumerate(get_args(Among)):
        tc.plots.survival(fit, profiles, among=among, ax=panels["survival"][side])
        ax = panels["hazard_ratios"][side]
        tc.plots.hazard_ratio(fit, profiles[1:], profiles[:1], among=among, ax=ax)
    tc.plots.traces(fit, ("incidence", arm), ax=panels["checks"][0])
    tc.plots.residuals(fit, ax=panels["checks"][1])
    tc.plots.check(fit, ax=panels["forecast"][0])
    times = np.linspace(0, 2 * fit.follow_up.last_time, 201)
    tc.plots.survival(forecast, profiles, times, ax=panels["forecast"][1])

    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=110)


if __name__ == "__main__":
    main()
