"""The table of coefficients, and the words around it."""

import html
import textwrap

import numpy as np
import pandas as pd

from torchcure._settings import check_number
from torchcure.inference.diagnostics import geweke_z, hpd
from torchcure.results.fitted import Fitted

_MEANINGS = {
    "promotion": "Incidence, log θ: a positive coefficient means less cure.",
    "mixture": "Incidence, log-odds of being susceptible: a positive coefficient means less cure.",
}
_LATENCY = "Latency, log hazard ratio: a positive coefficient means earlier events."
_FORMATS = {"ess_bulk": "{:,.0f}", "ess_tail": "{:,.0f}", "rhat": "{:.3f}", "geweke_z": "{:.1f}"}


def summarize(fit: Fitted, level: float) -> pd.DataFrame:
    values = fit._run.coefficients.cpu()
    lower, upper = hpd(values, check_number("level", level, 0, 1))
    pooled = values.flatten(0, 1).numpy()
    columns = {
        "median": np.median(pooled, 0),
        "mean": pooled.mean(0),
        "sd": pooled.std(0, ddof=min(len(pooled) - 1, 1)),
        "lower": lower.numpy(),
        "upper": upper.numpy(),
        **{name: x[: len(lower)].numpy() for name, x in fit._run.mixing._asdict().items()},
        "geweke_z": geweke_z(values).numpy(),
    }
    return pd.DataFrame(
        columns, pd.MultiIndex.from_tuples(fit._schema.terms, names=["part", "term"])
    )


def as_text(fit: Fitted, warnings: list[Warning]) -> str:
    notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in _notes(fit, warnings)]
    return "\n".join([*_heading(fit), "", _table(fit).to_string(index_names=False), "", *notes])


def as_html(fit: Fitted, warnings: list[Warning]) -> str:
    above, below = (
        "<br>".join(map(html.escape, lines)) for lines in (_heading(fit), _notes(fit, warnings))
    )
    return f"<div><p>{above}</p>{_table(fit).to_html()}<p>{below}</p></div>"


def _table(fit: Fitted) -> pd.DataFrame:
    table = summarize(fit, 0.95).drop(columns="mean")
    if fit._run.plan.method == "laplace":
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


def _heading(fit: Fitted) -> list[str]:
    spec, census, plan = fit.spec, fit._census, fit._run.plan
    family = "Promotion time" if spec.family == "promotion" else "Mixture"
    baseline = f"P-spline baseline with {spec.knots} knots"
    if spec.baseline == "piecewise":
        baseline = f"Piecewise exponential baseline with {spec.basis_size} intervals"
    shape = f", {spec.monotone}" if spec.monotone else ""
    unit = " days" if fit._schema.outcomes.in_days else ""
    chains, draws, _ = fit._run.w.shape
    run = f"{chains:,} chains of {draws:,} draws, {plan.kernel} kernel"
    if plan.method == "laplace":
        run = f"Laplace approximation, {chains * draws:,} draws"
    return [
        f"{family} cure model: {census.rows:,} rows, {census.events:,} events",
        f"{baseline}{shape}, {spec.tail} tail, horizon {fit.horizon:.4g}{unit}",
        f"{run}, seed {plan.seed}{' (partial)' if fit._run.partial else ''}",
    ]


def _notes(fit: Fitted, warnings: list[Warning]) -> list[str]:
    notes = [_MEANINGS[fit.spec.family], *[_LATENCY] * bool(fit._schema.latency.columns)]
    notes.append("lower and upper bound the 95% highest posterior density interval.")
    if fit._schema.outcomes.background is not None:
        notes.append("Hazards are in excess of the background, and cure means no excess risk.")
    return notes + [f"{type(warning).__name__}: {warning}" for warning in warnings]
