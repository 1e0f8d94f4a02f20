"""The pictures of the guide "Does the model fit?", on simulated data."""

import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import torchcure as tc
from experiments.runner import Run


def crossing() -> pd.DataFrame:
    """A trial whose drug harms some at once, and cures more of the rest."""
    rng, n = np.random.default_rng(0), 800
    drug, luck = np.arange(n) % 2 == 1, rng.random(n)
    months = np.where(luck < np.where(drug, 0.45, 0.2), np.inf, 12 * rng.weibull(2, n))
    months = np.where(drug & (luck > 0.75), rng.exponential(1.5, n), months)
    trial = pd.DataFrame({"months": months.clip(max=48), "event": months <= 48})
    return trial.assign(arm=np.where(drug, "drug", "control"))


def renewals(term: int = 12) -> pd.DataFrame:
    """Subscribers, of whom 1% leave each month, and more when the contract is renewed."""
    month = np.arange(1, 61)
    hazard = np.where(month % term == 0, 0.5 ** (1 + month // term), 0.01 * (month < 40))
    leaves = np.random.default_rng(term).random((2_000, 60)) < hazard
    months = np.where(leaves.any(1), leaves.argmax(1) + 1, 60)
    return pd.DataFrame({"months": months, "event": leaves.any(1)})


def before_and_after(data: pd.DataFrame, by: str | None, name: str, **remedy: Any) -> Any:
    model = {"time": "months", "event": "event", "incidence": by, "method": "laplace", "seed": 0}
    with warnings.catch_warnings(action="ignore", category=tc.MisfitWarning):
        first, second = tc.fit(data, **model), tc.fit(data, **model, **remedy)
    print(*first.warnings, *second.warnings, sep="\n")
    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    tc.plots.fitted_curves(first, by, ax=axes[0]).set_title("The first fit\n", size="medium")
    tc.plots.check(first, ax=axes[1])
    tc.plots.fitted_curves(second, by, ax=axes[2]).set_title(f"With {name}\n", size="medium")
    return figure


def main() -> None:
    run = Run.from_command_line("misfit_guide", __doc__)
    strata = before_and_after(crossing(), "arm", 'latency="strata(arm)"', latency="strata(arm)")
    run.save_figure("misfit_strata", strata)
    steps = before_and_after(renewals(), None, 'baseline="steps"', spec=tc.Spec(baseline="steps"))
    run.save_figure("misfit_steps", steps)


if __name__ == "__main__":
    main()
