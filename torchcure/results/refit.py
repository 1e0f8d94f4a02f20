"""A fit's model again, by Laplace, under another tail."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torchcure._settings import check_choice
from torchcure.formulas.design import Design
from torchcure.frames.state import FitState
from torchcure.likelihood.density import check_compatible
from torchcure.model.data import CureData
from torchcure.model.spec import tail_of, with_tail
from torchcure.model.tails import TAILS
from torchcure.nn.regression import model_for
from torchcure.posterior.drawing import draw_runs

_DRAWS = 1_000


def tails_asked(tails: str | Sequence[str]) -> list[str]:
    names = [tails] if isinstance(tails, str) else list(tails)
    if not names:
        raise ValueError("tails must not be empty.")
    for name in names:
        check_choice("tail", name, TAILS)
    return names


def refitted(state: FitState, rows: CureData, tail: str, horizon: Any) -> tuple[FitState, str]:
    """The fit of other rows, as the sampler takes them, and whatever is doubtful about it."""
    spec, schema = with_tail(state.run.model.spec, tail, horizon=horizon), state.schema
    layout, doubts = state.run.model.layout, []
    if tail_of(spec).is_population and layout.widths[1] > (layout.strata is not None):
        own = layout.columns[layout.strata] if layout.strata else slice(0, 0)
        codes = rows.latency[:, own.start - layout.widths[0] :][:, : own.stop - own.start]
        strata = tuple(x for term, x in schema.others.items() if term == layout.strata)
        rows = replace(rows, latency=codes)
        schema = replace(schema, latency=Design({}, [], [], [], strata))
        doubts.append("this tail leaves the latency covariates out")
    model = model_for(rows, spec, list(schema.others))
    check_compatible(model, rows)
    plan = state.run.plan._replace(method="laplace", chains=1, warmup=0, draws=_DRAWS)
    (run,) = draw_runs([model], [rows], plan, progress=False, compile=False)
    return replace(state, run=run, schema=schema), "; ".join(run.doubts + doubts)
