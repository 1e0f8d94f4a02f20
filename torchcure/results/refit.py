"""A fit's model again, by Laplace, under other assumptions, and how far cure rests on those."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure._settings import check_choice, check_number
from torchcure.empirical.horizons import as_seen_at
from torchcure.formulas.design import Design, Extra
from torchcure.frames.priors import build_model, fixed_effects
from torchcure.frames.schema import Schema
from torchcure.frames.state import FitState
from torchcure.imputation.pool import PooledState
from torchcure.imputation.problem import refitted_pool, roughly_filled, to_refit
from torchcure.likelihood.target import check_compatible
from torchcure.model.data import CureData, censored_at
from torchcure.model.layout import Layout
from torchcure.model.spec import Spec, is_parametric, tail_of, with_tail
from torchcure.model.tails import TAILS
from torchcure.posterior.drawing import draw_runs
from torchcure.predictions.averages import average_cure
from torchcure.predictions.query import Query
from torchcure.terms.nets import NetColumns, train_nets
from torchcure.terms.strata import StrataColumn

_DRAWS = 1_000

_SHARES = (0.5, 0.75, 1.0)
_USUAL_TAILS = ("thin", "zero", "open", "forecast")


def models_asked(tails: Any, fitted: Spec) -> dict[Any, Spec | str]:
    """The models to refit, by label. Each is a `Spec`, or the name of a tail or a distribution."""
    if not isinstance(tails, Mapping):
        listed = [tails] if isinstance(tails, str | Spec) else list(tails)
        tails = {_label(model): model for model in listed}
        if len(tails) < len(set(listed)):
            raise ValueError("Two of the tails have one name. Give them as a dict, by label.")
    if not tails:
        raise ValueError("tails must not be empty.")
    for model in tails.values():
        if not isinstance(model, Spec):
            check_choice(
                "tail", model, dict.fromkeys([*TAILS, *Spec.DISTRIBUTIONS, fitted.baseline])
            )
    return dict(tails)


def _label(model: Any) -> Any:
    if not isinstance(model, Spec):
        return model
    return f"{model.baseline} {model.family}" if is_parametric(model) else model.tail


def _spec_of(model: Spec | str, fitted: Spec) -> Spec:
    """A name changes only the fit's tail or its distribution, and leaves the horizon open."""
    if isinstance(model, Spec):
        return model
    if model == "forecast" and is_parametric(fitted):
        fitted = replace(fitted, family="promotion")  # the only one that it takes
    if model in TAILS or model == fitted.baseline:
        return with_tail(fitted, model if model in TAILS else fitted.tail, horizon=None)
    kept = {x: getattr(fitted, x) for x in ("standardize", "incidence_sd", "latency_sd")}
    return Spec.parametric(model, fitted.family, **kept)


def rows_at(rows: CureData, cut: float | Tensor) -> CureData:
    """The rows as they stood at a time, or each at its own, which splits no interval."""
    return censored_at(rows, cut) if isinstance(cut, Tensor) else as_seen_at(rows, cut)


def refitted(
    state: FitState,
    asked: Spec | str,
    *,
    horizon: float | None = None,
    cut: float | Tensor = math.inf,
) -> tuple[FitState, str]:
    """The fit of the state's rows as they stood at a cut, and whatever is doubtful about it."""
    if isinstance(state, PooledState):
        return refitted_pool(state, partial(refitted, asked=asked, horizon=horizon, cut=cut), cut)
    spec, frame = _spec_of(asked, state.run.model.spec), state.rows(None)
    spec = replace(spec, horizon=horizon or spec.horizon)
    schema, doubts = _rearranged(state.schema, state.run.model.layout, spec)
    rows = rows_at(schema.read(frame), cut).to(state.run.w.device)
    counts = schema.external and schema.external.to(state.run.w.device)
    own = rows[: len(rows) - len(counts or ())]
    priors = {key: x for key, x in state.priors.items() if key in fixed_effects(schema, spec)}
    model = build_model(schema, own, spec, priors, counts)
    check_compatible(model, rows)
    plan = state.run.plan._replace(method="laplace", chains=1, warmup=0, draws=_DRAWS)
    (run,) = draw_runs([model], [rows], plan, progress=False)
    run = schema.corrected(run, frame, rows)
    return replace(state, run=run, schema=schema), "; ".join(run.doubts + doubts)


def blind_after(state: FitState, cut: float | Tensor) -> FitState:
    """The state with nothing that later times taught it: no outside counts, and new networks."""
    designs = {
        part: replace(design, extras=tuple(map(_untrained, design.extras)))
        for part, design in state.schema.designs.items()
    }
    schema = replace(state.schema, external=None, **cast(Any, designs))
    rows, run = rows_at(schema.read(roughly_filled(state)), cut), state.run
    nets = train_nets(
        schema.designs, rows, replace(run.model.spec, horizon=None), run.plan.seed, None
    )
    return replace(state, schema=replace(schema, **cast(Any, nets)))


def _untrained(extra: Extra) -> Extra:
    return replace(extra, weights=(), tangents=None) if isinstance(extra, NetColumns) else extra


def _rearranged(schema: Schema, layout: Layout, spec: Spec) -> tuple[Schema, list[str]]:
    """The covariates in the parts that another model has, and what had to be left out.

    Those of a part that it lacks move to the other part, if that is empty. Strata stay.
    """
    strata = [x for x in schema.latency.extras if isinstance(x, StrataColumn)]
    counts, doubts = schema.external, []
    blank = [torch.empty(0, width, device="cpu") for width in layout.widths]
    x, z = (counts.incidence, counts.latency) if counts else blank
    place = layout.columns[layout.strata].start - x.shape[1] if layout.strata else z.shape[1]
    before, codes, after = z.tensor_split([place, place + 1], 1)
    others = tuple(extra for extra in schema.latency.extras if extra not in strata)
    # Each part's design, and the outside counts' columns for it.
    parts = {
        "incidence": (schema.incidence, x),
        "latency": (replace(schema.latency, extras=others), torch.cat([before, after], 1)),
    }
    has_latency = tail_of(spec).takes_latency
    kept, lacking = ("latency", "incidence") if has_latency else ("incidence", "latency")
    if spec.family == "none" or not has_latency:
        if not parts[kept][0].reads:
            parts[kept] = parts[lacking]
        elif parts[lacking][0].reads:
            what = "model" if has_latency else "tail"
            doubts.append(f"this {what} leaves the {lacking} covariates out")
        parts[lacking] = Design({}, [], [], []), x[:, :0]
    if strata and not is_parametric(spec):  # A spline's strata need an effect of their own.
        if not parts[kept][0].reads:
            levels = torch.arange(1, layout.curves, device=codes.device)
            parts[kept] = strata[0].x, (codes == levels).to(codes.dtype)
        elif is_parametric(layout.spec) and not {*strata[0].variables} <= {*parts[kept][0].reads}:
            doubts.append(f"the strata have no effect of their own in {kept}")
    (incidence, x), (latency, z) = parts.values()
    latency = replace(latency, extras=(*latency.extras, *strata))
    counts = counts and replace(counts, incidence=x, latency=torch.cat([z, codes], 1))
    return replace(schema, incidence=incidence, latency=latency, external=counts), doubts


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
