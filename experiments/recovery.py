"""Fitting the replicates of a simulation, and scoring their estimates against the truth."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import torchcure as tc

Truth = Mapping[tuple[str, str], float]


def has_converged(fit: tc.Fit | Exception) -> bool:
    if isinstance(fit, Exception):
        return False
    return not any(isinstance(warning, tc.ConvergenceWarning) for warning in fit.warnings)


def fit_replicates(
    frames: list[pd.DataFrame], seed: int, draws: int, refit: bool = True, **options: Any
) -> list[tc.Fit]:
    """Fit every frame, and once more at the default lengths if its first fit was in doubt."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = tc.fit_many(frames, seed=seed, draws=draws, progress=False, **options)
        doubtful = [index for index, fit in enumerate(fits) if refit and not has_converged(fit)]
        again = [frames[index] for index in doubtful]
        longer = tc.fit_many(again, seed=seed + 1, progress=False, **options)
    for index, fit in zip(doubtful, longer, strict=True):
        fits[index] = fit
    for fit in fits:
        if isinstance(fit, Exception):  # No replicate may go missing from a study.
            raise fit
    return fits


def estimates(fit: tc.Fit, truth: Truth) -> pd.DataFrame:
    """A row for each coefficient: its posterior median, and whether its intervals cover."""
    wide, narrow = fit.summary(0.95), fit.summary(0.90)
    true = pd.Series([truth[term] for term in wide.index], wide.index)
    columns = {
        "truth": true,
        "estimate": wide["median"],
        "sd": wide["sd"],
        "covers90": true.between(narrow["lower"], narrow["upper"]),
        "covers95": true.between(wide["lower"], wide["upper"]),
        "ess": wide["ess_bulk"],
        "converged": has_converged(fit),
    }
    return pd.DataFrame(columns).reset_index()


def performance(table: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Each coefficient's bias, coverage, ESE and RMSE, with their Monte Carlo errors (`_se`).

    Replicates that did not converge are counted, and kept in every figure but `ese_converged`.
    """
    groups = table.groupby([*by, "part", "term"], sort=False)
    return groups.apply(_measures, include_groups=False).reset_index()


def _measures(rows: pd.DataFrame) -> pd.Series:
    error, count = rows["estimate"] - rows["truth"], len(rows)
    ese, rmse = error.std(), np.sqrt(error.pow(2).mean())
    measures = {"truth": rows["truth"].iloc[0], "replicates": count}
    measures["unconverged"] = (~rows["converged"]).sum()
    measures |= {"bias": error.mean(), "bias_se": ese / np.sqrt(count)}
    for level in (90, 95):
        share = rows[f"covers{level}"].mean()
        measures[f"cv{level}"] = 100 * share
        measures[f"cv{level}_se"] = 100 * np.sqrt(share * (1 - share) / count)
    # By the delta method, which unlike the usual formula does not assume normal errors.
    measures |= {"ese": ese, "ese_se": (error - error.mean()).pow(2).sem() / (2 * ese)}
    measures |= {"rmse": rmse, "rmse_se": error.pow(2).sem() / (2 * rmse)}
    measures["ese_converged"] = error[rows["converged"]].std()
    measures |= {"median_sd": rows["sd"].median(), "median_ess": rows["ess"].median()}
    return pd.Series(measures)
