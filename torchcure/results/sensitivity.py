"""How far the cured fraction rests on what is assumed about the end of follow-up."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchcure.frames.state import FitState
from torchcure.likelihood.density import check_compatible
from torchcure.model.spec import with_tail
from torchcure.nn.regression import model_for
from torchcure.posterior.drawing import draw_runs
from torchcure.predictions.averages import average_cure
from torchcure.predictions.query import Query

_DRAWS = 1_000
_SHARES = (0.5, 0.75, 1.0)


def cure_sensitivity(
    state: FitState, data: Any, horizons: Any, tails: Any, cohort: Any, level: float
) -> pd.DataFrame:
    fitted, frame = state.run.model, state.rows(data)
    state, rows = replace(state, frame=frame), state.schema.read(frame).to(state.run.w.device)
    state.schema.outcomes.check_fittable(rows)
    # A bad cohort or level is refused here, before any fit is spent on it.
    average_cure(Query(state, level, max_draws=1), cohort, None)
    if horizons is None:
        last = max(state.follow_up.last_time, fitted.head.horizon)
        horizons = np.unique([*(fitted.head.horizon * share for share in _SHARES), last])
    index = pd.MultiIndex.from_product(
        [
            [tails] if isinstance(tails, str) else list(tails),
            state.schema.outcomes.read_times(horizons, "horizons"),
        ],
        names=["tail", "horizon"],
    )
    if index.empty:
        raise ValueError("tails must not be empty.")
    specs = [with_tail(fitted.spec, tail, horizon=horizon) for tail, horizon in index]
    plan = state.run.plan._replace(method="laplace", chains=1, warmup=0, draws=_DRAWS)
    table = []
    for spec in specs:
        try:
            model = model_for(rows, spec, fitted.layout.others)
            check_compatible(model, rows)
            (run,) = draw_runs([model], [rows], plan, progress=False, compile=False)
        except ValueError as error:  # One impossible pair must not cost the others.
            table.append({"doubt": str(error)})
            continue
        band = average_cure(Query(replace(state, run=run), level), cohort, None).iloc[0]
        table.append(band.to_dict() | {"doubt": "; ".join(run.doubts)})
    return pd.DataFrame(table, index, ["median", "lower", "upper", "doubt"])
