"""A fit in words and rounded numbers, for the console, a notebook and a report."""

import html
import math
import sys
import textwrap
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from torchcure.columns.reading import listed
from torchcure.frames.state import FitState
from torchcure.imputation.pool import PooledState, rescaled_terms
from torchcure.model.spec import is_parametric
from torchcure.model.terms import Part
from torchcure.results.table import LATENT_CAUSES, NO_RATIO, table, tally_of

MODELS = {
    "promotion": "Promotion time cure model",
    "mixture": "Mixture cure model",
    "none": "Model with no cure",
}
_INCIDENCE = {
    "promotion": "In the incidence part, a ratio above 1 means less cure.",
    "mixture": "Incidence ratios are of the odds of being susceptible: above 1 means less cure.",
    "none": "The model has no cured group, and so no incidence part.",
}
_WIDTH, _LABEL_WIDTH = 100, 44

# Lines of text, or a table of text whose index gives each row's heading.
Block = list[str] | pd.DataFrame


def as_text(fits: Sequence[FitState], warnings: list[Warning]) -> str:
    """One fit, or one for each competing cause."""

    def lines(block: Block) -> Iterator[str]:
        if isinstance(block, pd.DataFrame):
            return _aligned(block.map(_printable))
        return (textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in block)

    return _printable("\n\n".join("\n".join(lines(x)) for x in _blocks(fits, warnings)))


def _printable(text: str) -> str:
    """With an escape for each character that the console lacks, and would fail to print."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _aligned(block: pd.DataFrame) -> Iterator[str]:
    """Labels on the left and numbers on the right. A long label gets a line to itself."""
    widths = [max(len(name), *map(len, column)) for name, column in block.items()]  # type: ignore[arg-type]
    room = min(widths[0], _LABEL_WIDTH) + 2

    def line(label: str, *cells: str) -> str:
        numbers = "".join(x.rjust(n + 2) for x, n in zip(cells, widths[1:], strict=True))
        start = label.ljust(room) if len(label) <= room else f"{label}\n{' ' * room}"
        return (start + numbers).rstrip()

    yield line(*block.columns)
    for heading, rows in block.groupby(level=0, sort=False):
        yield str(heading)
        yield from (line(f"  {label}", *cells) for label, *cells in rows.to_numpy())


def as_html(fits: Sequence[FitState], warnings: list[Warning]) -> str:
    def element(block: Block) -> str:
        if isinstance(block, pd.DataFrame):
            return block.set_index("", append=True).to_html(index_names=False)
        title, *rest = map(html.escape, block)
        return f"<p>{'<br>'.join([f'<b>{title}</b>', *rest])}</p>"

    # The classes keep a notebook from reading dollar signs as mathematics.
    body = "".join(map(element, _blocks(fits, warnings)))
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _blocks(fits: Sequence[FitState], warnings: list[Warning]) -> Iterator[Block]:
    if fits[1:]:
        yield ["Competing risks", cure_line(fits[0], "joint")]
    notes: list[str] = []
    for fit in fits:
        yield [*heading(fit), cure_line(fit)]
        effects = table(fit, 0.95)
        yield from (x for x in (shown_effects(effects), shown_parameters(fit)) if len(x))
        yield ["Model", *model_lines(fit), *run_lines(fit)]
        notes += [*ratio_notes(fit, effects), *data_notes(fit)]
    yield ["Notes", *(f"- {note}" for note in dict.fromkeys(notes))]
    if warnings:
        yield ["Warnings", *(f"! {type(warning).__name__}: {warning}" for warning in warnings)]


def heading(fit: FitState) -> list[str]:
    census, status = fit.census, fit.schema.outcomes.status
    line = f"{MODELS[fit.run.model.spec.family]}: {census.rows:,} rows, {census.events:,} events"
    if (counted := tally_of(fit).counts.get("")) and counted != (census.rows, census.events):
        line += f", which stand for {count(counted[0])} subjects and {count(counted[1])} events"
    return [f"Cause {status.cause!r}", line] if status else [line]


def cure_line(fit: FitState, key: str = "own") -> str:
    """The cure fraction of a fit, or with the key "joint" that of all the competing causes."""
    outcomes, spec = fit.schema.outcomes, fit.run.model.spec
    if spec.family == "none" and key == "own" and not fit.run.baseline.is_defective:
        return "Cure fraction: none, by assumption"
    name = "Net cure fraction" if outcomes.has_background or outcomes.status else "Cure fraction"
    name = "Cure fraction (no event of any cause)" if key == "joint" else name
    if spec.tail == "forecast" and key == "own":
        name += f" (a forecast of no event by time {fit.run.baseline.end:.4g})"
    if outcomes.entry is not None:
        name += f", from time {fit.run.baseline.start:.4g}, at the covariates that " + (
            "subjects entered with" if outcomes.subject else "the rows have"
        )
    if (band := tally_of(fit).cure.get(key)) is None:
        return f"{name}: not saved with this fit. average_cure(data) gives it."
    return "{}: {:.1%} (95% interval {:.1%} to {:.1%})".format(name, *band)


def count(number: float) -> str:
    return "" if math.isnan(number) else f"{number:,.1f}".removesuffix(".0")


def interval(median: float, lower: float, upper: float) -> str:
    """A number and its interval, with the decimals that tell the ends apart."""
    if math.isnan(lower):
        return "" if math.isnan(median) else f"{median:g}"
    width = upper - lower
    digits = max(2, -math.floor(math.log10(width / 2))) if 0 < width < math.inf else 2

    def rounded(x: float) -> str:
        is_plain = 10.0**-digits <= abs(x) < 100 or lower <= 0 < upper < 100
        return f"{x:.{digits}f}" if is_plain else f"{x:,.0f}" if 100 <= x < 1e5 else f"{x:.2g}"

    return f"{rounded(median)} ({rounded(lower)} to {rounded(upper)})"


def shown_effects(effects: pd.DataFrame) -> pd.DataFrame:
    """`Fit.table()` as text, indexed by each row's part and measure."""

    def probability(p: float) -> str:
        return "" if math.isnan(p) else ">0.99" if p > 0.99 else "<0.01" if p < 0.01 else f"{p:.2f}"

    parts = effects.index.get_level_values("part")
    columns = {
        "": effects["label"].tolist(),
        "ratio (95% interval)": [interval(*x) for x in effects[["ratio", "lower", "upper"]].values],
        "P(ratio > 1)": list(map(probability, effects["probability"])),
        "subjects": list(map(count, effects["subjects"])),
        "events": list(map(count, effects["events"])),
    }
    headings = [f"{x.capitalize()}: {y}" for x, y in zip(parts, effects["measure"], strict=True)]
    return pd.DataFrame(columns, headings)


def shown_parameters(fit: FitState) -> pd.DataFrame:
    """What is no ratio, as text: each term's σ, and a parametric baseline's parameters."""
    rows, headings = [], []
    for k, (part, term) in enumerate(fit.terms):
        if term not in fit.schema.fixed.get(part, ()):  # type: ignore[call-overload]
            draws = fit.run.coefficients[..., k].cpu().numpy()
            rows.append([term, interval(*np.quantile(draws, [0.5, 0.025, 0.975]))])
            headings.append(part.capitalize() + ": spread of effects" * (part != "baseline"))
    return pd.DataFrame(rows, headings, ["", "estimate (95% interval)"])


def formula(fit: FitState, part: Part, most: int = 20) -> str:
    """The part's terms. Of a long list it shows the first, and counts the others."""
    design = fit.schema.designs[part]
    terms = [":".join(design.factors[k].name for k in x.factors) for x in design.interactions]
    terms += [f"({x.name})" if "|" in x.name else x.name for x in design.extras]
    terms = list(dict.fromkeys(terms))
    return " + ".join(terms[:most] + [f"{len(terms) - most:,} more"] * (len(terms) > most))


def model_lines(fit: FitState) -> list[str]:
    spec, layout, curve = fit.run.model.spec, fit.run.model.layout, fit.run.baseline
    baseline = f"P-spline baseline with {spec.knots} knots"
    if spec.baseline == "piecewise":
        baseline = f"Piecewise exponential baseline with {spec.basis_size} intervals"
    baseline += f" and {len(curve.breaks) - 1} steps" if spec.baseline == "steps" else ""
    shape = f", {spec.monotone}" if spec.monotone else ""
    shape += f", in {layout.curves} strata" if layout.strata else ""
    unit = " days" if fit.schema.outcomes.in_days else ""
    unit += f", no event after {curve.end:.4g}" if spec.tail == "forecast" else ""
    baseline += f"{shape}, {spec.tail} tail, horizon {curve.horizon:.4g}{unit}"
    if curve.names:
        effect = "accelerated failure times" if spec.accelerated else "proportional hazards"
        baseline = f"Parametric baseline ({spec.baseline}){shape}, {effect}"
    formulas = {part.capitalize(): formula(fit, part) for part in fit.schema.designs}
    return [*(f"{part} terms: {text}" for part, text in formulas.items() if text), baseline]


def run_lines(fit: FitState) -> list[str]:
    """How the draws were made, and for chains one line on their convergence."""
    run, (chains, draws) = fit.run, fit.run.shape
    seed = f"seed {run.plan.seed}{' (partial)' if run.partial else ''}"
    if run.plan.method == "laplace":
        return [f"Laplace approximation, {chains * draws:,} draws, {seed}"]
    bulk, tail, rhat = (x[: len(fit.terms)] for x in run.mixing)
    return [
        f"{chains:,} chains of {draws:,} draws, {run.plan.kernel} kernel, {seed}",
        f"Convergence of the coefficients: largest R-hat {rhat.max():.3f}, smallest ESS "
        f"{bulk.minimum(tail).min():,.0f}, {run.trace.divergent.double().mean():.1%} divergent",
    ]


def ratio_notes(fit: FitState, effects: pd.DataFrame) -> list[str]:
    """How to read the table of effects."""
    spec, measures = fit.run.model.spec, set(effects["measure"])
    notes = ["Estimates are posterior medians, with equal-tailed credible intervals."]
    if fit.schema.incidence.reads or spec.family == "none":
        notes.append(_INCIDENCE[spec.family])
    if LATENT_CAUSES in measures:
        notes.append(
            "A covariate in both parts has no single hazard ratio. Its incidence ratio is the "
            "power to which it raises the cure probability."
        )
    if fit.schema.latency.columns:
        way = "time ratio below" if spec.accelerated else "hazard ratio above"
        notes.append(f"In the latency part, a {way} 1 means earlier events.")
    if any("latent" in measure for measure in measures):
        notes.append(
            "Latent causes are the unseen ways in which a subject could come to the event. The "
            "cured have none, and a latent hazard or time is that of one such cause."
        )
    if NO_RATIO in measures:
        notes.append("Strata have baselines of their own, so their hazard ratios change with time.")
    if any(term.is_sparse for term in fit.schema.others) and len(effects):
        notes.append("Ratios compare subjects of one group, and any slope is a typical group's.")
    return notes


def data_notes(fit: FitState) -> list[str]:
    """The priors that were given, and how the data were read."""
    spec, notes = fit.run.model.spec, []
    if is_parametric(spec):
        notes.append("The baseline's parameters are flexsurv's, with every latency column at 0.")
    for (part, term), (mean, sd) in fit.priors.items():
        notes.append(f"The prior of {part} {term!r} is Normal(mean {mean:.6g}, sd {sd:.6g}).")
    tabled = (term for term in fit.schema.others if term.is_penalized and not term.is_variant)
    if names := dict.fromkeys(term.name for term in tabled):
        notes.append(f"sd(...) is the spread of a term's effects. effects() gives {listed(names)}.")
    if isinstance(fit, PooledState) and len(fit.run.members) > 1:
        notes += _imputation_notes(fit)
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


def _imputation_notes(fit: PooledState) -> list[str]:
    number, gaps = len(fit.run.members), fit.imputations.counts
    counts = ", ".join(f"{own:,} of {name!r}" for name, own in gaps.items())
    opening = f"The fits of {number} imputations were pooled."
    opening += f" The values that differ between them are {counts}." * bool(gaps)
    if fit.fillable:
        opening = (
            f"Missing values were imputed {number} times: {counts}. They are assumed to be missing "
            "at random: given the outcome and the observed covariates, whether a value is missing "
            "does not depend on what it is."
        )
    notes = [
        opening,
        "Counts are means over the imputations. In summary(), missing_information is the share of "
        "a coefficient's variance that is due to the gaps.",
    ]
    if rescaled := rescaled_terms(fit):
        notes.append(
            f"Each imputation learnt its own scaling or knots, so {listed(rescaled)} mix "
            "coefficients on different scales. Predictions are not affected. To report those "
            "coefficients, fix the scaling or the knots in the formula."
        )
    return notes
