"""The table of coefficients."""

import numpy as np
import pandas as pd

from torchcure._settings import check_number
from torchcure.frames.state import FitState
from torchcure.imputation.pool import PooledState, rescaled_terms
from torchcure.inference.diagnostics import geweke_z, hpd


def summarize(fit: FitState, level: float) -> pd.DataFrame:
    values = fit.run.coefficients.cpu()
    lower, upper = hpd(values, check_number("level", level, 0, 1))
    pooled = values.flatten(0, 1).numpy()
    columns = {
        "median": np.median(pooled, 0),
        "mean": pooled.mean(0),
        "sd": pooled.std(0, ddof=min(len(pooled) - 1, 1)),
        "lower": lower.numpy(),
        "upper": upper.numpy(),
        **{name: x[: len(lower)].numpy() for name, x in fit.run.mixing._asdict().items()},
        "geweke_z": geweke_z(values).numpy(),
    }
    if isinstance(fit, PooledState) and len(fit.run.members) > 1:
        columns["geweke_z"] = geweke_z(fit.run.within.coefficients.cpu()).numpy()
        columns["missing_information"] = fit.run.missing_information.cpu().numpy()
        if rescaled := rescaled_terms(fit):
            columns["same_scale"] = np.array([term not in rescaled for term in fit.terms])
    return pd.DataFrame(columns, pd.MultiIndex.from_tuples(fit.terms, names=["part", "term"]))
