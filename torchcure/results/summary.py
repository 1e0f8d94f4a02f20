"""The table of coefficients, and the words around it."""

import html
import sys
import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchcure._settings import check_number
from torchcure.columns.reading import listed
from torchcure.frames.state import FitState
from torchcure.inference.diagnostics import geweke_z, hpd
from torchcure.model.spec import is_parametric

_MODELS = {
    "promotion": "Promotion time cure model",
    "mixture": "Mixture cure model",
    "none": "Model with no cure",
}
_MEANINGS = {
    "promotion": "Incidence, log theta: a positive coefficient means less cure.",
    "mixture": "Incidence, log-odds of being susceptible: a positive coefficient means less cure.",
    "none": "Nobody is taken to be cured, so there is no incidence part.",
}
_LATENCY = "Latency, {}: a positive coefficient means earlier events."
_FORMATS = {"ess_bulk": "{:,.0f}", "ess_tail": "{:,.0f}", "rhat": "{:.3f}", "geweke_z": "{:.1f}"}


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
    return pd.DataFrame(columns, pd.MultiIndex.from_tuples(fit.terms, names=["part", "term"]))


def as_text(fits: Sequence[FitState], warnings: list[Warning]) -> str:
    """One fit, or one for each competing cause."""
    tables = [_table(fit).rename(index=_printable).to_string(index_names=False) for fit in fits]
    parts = [
        "\n".join([*_heading(fit), "", table]) for fit, table in zip(fits, tables, strict=True)
    ]
    notes = [textwrap.fill(x, 100, subsequent_indent="  ") for x in _all_notes(fits, warnings)]
    return _printable("\n\n".join([*parts, "\n".join(notes)]))


def _printable(text: str) -> str:
    """With an escape for each character that the console lacks, and would fail to print."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def as_html(fits: Sequence[FitState], warnings: list[Warning]) -> str:
    def paragraph(lines: list[str]) -> str:
        return f"<p>{'<br>'.join(map(html.escape, lines))}</p>"

    parts = "".join(paragraph(_heading(fit)) + _table(fit).to_html() for fit in fits)
    return f"<div>{parts}{paragraph(_all_notes(fits, warnings))}</div>"


def _table(fit: FitState) -> pd.DataFrame:
    table = summarize(fit, 0.95).drop(columns="mean")
    if fit.run.plan.method == "laplace":
        table = table.drop(columns=list(_FORMATS))
    formatted = {name: table[name].map(_FORMATS[name].format) for name in table if name in _FORMATS}
    # Each row gets the decimals that its own sd calls for.
    for name in ("median", "sd", "lower", "upper"):
        formatted[name] = pd.Series(list(map(_rounded, table[name], table["sd"])), table.index)
    return pd.DataFrame(formatted)[table.columns]


def _rounded(value: float, sd: float) -> str:
    if not 1e-5 < sd < 1e5:
        return f"{value:.2e}"
    return f"{value:.{max(3, 1 - int(np.floor(np.log10(sd))))}f}"


def _heading(fit: FitState) -> list[str]:
    spec, census, plan = fit.run.model.spec, fit.census, fit.run.plan
    baseline = f"P-spline baseline with {spec.knots} knots"
    if spec.baseline == "piecewise":
        baseline = f"Piecewise exponential baseline with {spec.basis_size} intervals"
    layout, curve = fit.run.model.layout, fit.run.model.head.baseline
    baseline += f" and {len(curve.breaks) - 1} steps" if spec.baseline == "steps" else ""
    shape = f", {spec.monotone}" if spec.monotone else ""
    shape += f", in {layout.curves} strata" if layout.strata else ""
    unit = " days" if fit.schema.outcomes.in_days else ""
    unit += f", no event after {curve.end:.4g}" if spec.tail == "forecast" else ""
    (chains, draws, _), horizon = fit.run.w.shape, fit.run.model.head.horizon
    run = f"{chains:,} chains of {draws:,} draws, {plan.kernel} kernel"
    if plan.method == "laplace":
        run = f"Laplace approximation, {chains * draws:,} draws"
    baseline += f"{shape}, {spec.tail} tail, horizon {horizon:.4g}{unit}"
    if curve.names:
        effect = "accelerated failure times" if spec.accelerated else "proportional hazards"
        baseline = f"Parametric baseline ({spec.baseline}){shape}, {effect}"
    status = fit.schema.outcomes.status
    return [
        *([f"Cause {status.cause!r}"] if status else []),
        f"{_MODELS[spec.family]}: {census.rows:,} rows, {census.events:,} events",
        baseline,
        f"{run}, seed {plan.seed}{' (partial)' if fit.run.partial else ''}",
    ]


def _all_notes(fits: Sequence[FitState], warnings: list[Warning]) -> list[str]:
    notes = dict.fromkeys(note for fit in fits for note in _notes(fit))
    return [*notes, *(f"{type(warning).__name__}: {warning}" for warning in warnings)]


def _notes(fit: FitState) -> list[str]:
    spec = fit.run.model.spec
    notes = [_MEANINGS[spec.family]]
    if fit.schema.latency.reads:
        notes.append(
            _LATENCY.format("minus the log time ratio" if spec.accelerated else "log hazard ratio")
        )
    if is_parametric(spec):
        notes.append("The baseline's parameters are flexsurv's, with every latency column at 0.")
    for (part, term), (mean, sd) in fit.priors.items():
        notes.append(f"The prior of {part} {term!r} is Normal(mean {mean:.6g}, sd {sd:.6g}).")
    tabled = (term for term in fit.schema.others if term.is_penalized and not term.is_variant)
    if names := dict.fromkeys(term.name for term in tabled):
        notes.append(f"sd(...) is the spread of a term's effects. effects() gives {listed(names)}.")
    notes.append("lower and upper bound the 95% highest posterior density interval.")
    if grid := fit.schema.outcomes.grid:
        unit = ", in days" if fit.schema.outcomes.in_days else ""
        notes.append(
            f"Times are read as rounded to {grid}{unit}. To say otherwise, pass rounding=None for "
            "exact times, another step, or time=(lower, upper)."
        )
    if name := fit.schema.outcomes.sampling_weights:
        notes.append(f"Intervals allow for the sampling weights in column {name!r}.")
    if (external := fit.schema.external) is not None:
        last = float((external.time if external.upper is None else external.upper).max())
        notes.append(f"Outside counts, to time {last:g}, were fitted too. Scores leave them out.")
    if fit.schema.outcomes.status:
        notes.append(
            "A cause's fit is of its hazard, and its predictions are net: as if the others never "
            "happened. For its probability, use cumulative_incidence on what fit_causes returned."
        )
    if link := fit.schema.outcomes.link:
        notes.append(f"The background is a life table ({link.description}). Times are {link.unit}.")
    if fit.schema.outcomes.has_background:
        notes.append(
            "Hazards are in excess of the background, and cure means no excess risk. Predictions "
            "are net, as if nobody died of other causes"
            + (", unless all_causes=True." if link else ".")
        )
    return notes
