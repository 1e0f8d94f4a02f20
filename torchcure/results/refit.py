"""A fit's model again, by Laplace, under another tail."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import torch

from torchcure._settings import check_choice
from torchcure.empirical.horizons import as_seen_at
from torchcure.formulas.design import Design, Extra
from torchcure.frames.priors import build_model, fixed_effects
from torchcure.frames.schema import Schema
from torchcure.frames.state import FitState
from torchcure.likelihood.target import check_compatible
from torchcure.model.layout import Layout
from torchcure.model.spec import tail_of, with_tail
from torchcure.model.tails import TAILS
from torchcure.posterior.drawing import draw_runs
from torchcure.terms.nets import NetColumns, train_nets
from torchcure.terms.strata import StrataColumn

_DRAWS = 1_000


def tails_asked(tails: str | Sequence[str]) -> list[str]:
    names = [tails] if isinstance(tails, str) else list(tails)
    if not names:
        raise ValueError("tails must not be empty.")
    for name in names:
        check_choice("tail", name, TAILS)
    return names


def refitted(
    state: FitState, tail: str, *, horizon: float | None = None, cut: float = math.inf
) -> tuple[FitState, str]:
    """The fit of the state's rows as they stood at a cut, and whatever is doubtful about it."""
    spec, schema = with_tail(state.run.model.spec, tail, horizon=horizon), state.schema
    frame, layout, doubts = state.rows(None), state.run.model.layout, []
    has_latency = tail_of(spec).takes_latency
    if has_latency != tail_of(layout.spec).takes_latency:
        schema = _with_strata_alone(schema, layout, has_latency)
        if layout.widths[1] > (layout.strata is not None):
            doubts.append("this tail leaves the latency covariates out")
    rows = as_seen_at(schema.read(frame), cut).to(state.run.w.device)
    counts = schema.external and schema.external.to(state.run.w.device)
    own = rows[: len(rows) - len(counts or ())]
    priors = {key: x for key, x in state.priors.items() if key in fixed_effects(schema, spec)}
    model = build_model(schema, own, spec, priors, counts)
    check_compatible(model, rows)
    plan = state.run.plan._replace(method="laplace", chains=1, warmup=0, draws=_DRAWS)
    (run,) = draw_runs([model], [rows], plan, progress=False)
    run = schema.corrected(run, frame, rows)
    return replace(state, run=run, schema=schema), "; ".join(run.doubts + doubts)


def blind_after(state: FitState, cut: float) -> FitState:
    """The state with nothing that later times taught it: no outside counts, and new networks."""
    designs = {
        part: replace(design, extras=tuple(map(_untrained, design.extras)))
        for part, design in state.schema.designs.items()
    }
    schema = replace(state.schema, external=None, **cast(Any, designs))
    rows, run = as_seen_at(schema.read(state.rows(None)), cut), state.run
    nets = train_nets(
        schema.designs, rows, replace(run.model.spec, horizon=None), run.plan.seed, None
    )
    return replace(state, schema=replace(schema, **cast(Any, nets)))


def _untrained(extra: Extra) -> Extra:
    return replace(extra, weights=(), tangents=None) if isinstance(extra, NetColumns) else extra


def _with_strata_alone(schema: Schema, layout: Layout, has_effect: bool) -> Schema:
    """A latency part of nothing but any strata, perhaps with their own effect on timing."""
    strata = [x for x in schema.latency.extras if isinstance(x, StrataColumn)]
    design = strata[0].x if strata and has_effect else Design({}, [], [], [])
    if (counts := schema.external) is not None:
        own = layout.columns[layout.strata] if layout.strata else slice(0, 0)
        codes = torch.cat([counts.incidence, counts.latency], 1)[:, own]
        indicators = [codes == level for level in range(1, len(design.columns) + 1)]
        counts = replace(counts, latency=torch.cat([*indicators, codes], 1))
    return replace(schema, latency=replace(design, extras=tuple(strata)), external=counts)
