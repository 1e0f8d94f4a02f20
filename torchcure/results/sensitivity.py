"""How far the cured fraction rests on what is assumed about the end of follow-up."""

from typing import Any

import numpy as np
import pandas as pd

from torchcure._settings import check_number
from torchcure.frames.state import FitState
from torchcure.imputation.problem import roughly_filled, to_refit
from torchcure.model.spec import Spec, is_parametric
from torchcure.predictions.averages import average_cure
from torchcure.predictions.query import Query
from torchcure.results.refit import models_asked, refitted

_SHARES = (0.5, 0.75, 1.0)
_USUAL_TAILS = ("thin", "zero", "open", "forecast")


def cure_sensitivity(
    state: FitState, data: Any, horizons: Any, tails: Any, cohort: Any, level: float
) -> pd.DataFrame:
    fitted, state = state.run.model, to_refit(state, data)
    state.schema.outcomes.check_fittable(state.schema.rows(roughly_filled(state)))
    # A bad cohort or level is refused here, before any fit is spent on it.
    average_cure(Query(state, level, max_draws=1), cohort, None)
    if tails is None:
        if fitted.spec.family == "none":
            raise ValueError(
                'A fit with family="none" takes nobody to be cured. To see whether the data '
                'support a cure, fit family="mixture" too, and pass both to tc.compare.'
            )
        tails = Spec.DISTRIBUTIONS if is_parametric(fitted.spec) else _USUAL_TAILS
    models = models_asked(tails, fitted.spec)
    if horizons is None and all(x in Spec.DISTRIBUTIONS for x in models.values()):
        horizons = fitted.head.horizon  # It only sets a distribution's unit of time.
    elif horizons is None:
        last = max(state.follow_up.last_time, fitted.head.horizon)
        horizons = np.unique([*(fitted.head.horizon * share for share in _SHARES), last])
    horizons = state.schema.outcomes.read_times(horizons, "horizons")
    pairs = list(models), [check_number("horizon", x, 0) for x in horizons]
    index, table = pd.MultiIndex.from_product(pairs, names=["tail", "horizon"]), []
    for tail, horizon in index:
        try:
            refit, doubt = refitted(state, models[tail], horizon=horizon)
        except ValueError as error:  # One impossible pair must not cost the others.
            table.append({"doubt": str(error)})
            continue
        band = average_cure(Query(refit, level), cohort, None).iloc[0]
        table.append(band.to_dict() | {"doubt": doubt})
    return pd.DataFrame(table, index, ["median", "lower", "upper", "doubt"])
