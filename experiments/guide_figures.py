"""The pictures of the guide to forecasting, from the guide's own code."""

import re

import numpy as np
from matplotlib.figure import Figure

import torchcure as tc
from experiments.runner import HERE, Run


def main() -> None:
    run, guide = Run.from_command_line("guide_figures", __doc__), {}
    page = (HERE.parent / "docs/forecasting.md").read_text("utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), guide)
    figure = Figure((9.5, 3.6), layout="constrained")
    fits = {"The trial alone": guide["fit"], "With the registry's counts": guide["informed"]}
    for ax, (title, fit) in zip(figure.subplots(1, 2), fits.items(), strict=True):
        tc.plots.survival(fit, guide["arms"], np.linspace(0, 20, 161), ax=ax).set_title(title)
    run.save_figure("forecast", figure)
    figure = Figure((6.5, 3.4), layout="constrained")
    tc.plots.backtest(guide["fit"], ax=figure.subplots())
    run.save_figure("backtest", figure)


if __name__ == "__main__":
    main()
