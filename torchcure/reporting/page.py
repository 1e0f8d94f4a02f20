"""The sections of a report. Each yields paragraphs, tables and figures for the template."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchcure import plots
from torchcure._optional import require
from torchcure._torch_settings import with_default_settings
from torchcure.columns.tables import as_frame
from torchcure.exceptions import DataWarning, FollowUpWarning, warn
from torchcure.frames.state import FitState
from torchcure.imputation.pool import PooledState
from torchcure.model.spec import is_parametric
from torchcure.plots import canvas, fits
from torchcure.plots.fits import AnyFit
from torchcure.predictions.query import Query
from torchcure.reporting import words
from torchcure.results import printing
from torchcure.results.causes_fit import CausesFit
from torchcure.results.contrasts import curves
from torchcure.results.cure_fraction import representative
from torchcure.results.fitted import tallied
from torchcure.results.table import tally_of
from torchcure.terms.groups import GroupColumns

# What the template shows: a paragraph, a list, a table or a figure, as its key says.
Block = dict[str, Any]

# Past so many rows, bands are too narrow to see, and each refit takes seconds.
_MANY_ROWS = 20_000
_MOST_GROUPS, _MOST_CELLS, _MOST_CURVES = 4, 5, 6
_INCHES, _DPI = (4.8, 3.4), 180


@with_default_settings
def write_page(fit: AnyFit, path: Any, data: Any) -> Path:
    path, held_out = Path(path), None if data is None else as_frame(data)
    templates = require("jinja2", "plot")
    report = _Report(fit, tallied(fit))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        warnings.simplefilter("always", FollowUpWarning)
        # Bad held-out rows are the caller's error, and should not wait for the other sections.
        validation = [] if held_out is None else [*report.validation(held_out)]
        sections = {
            "Data": [*report.data()],
            "Model and assumptions": [*report.model()],
            "Effects": [*report.effects()],
            "Fitted curves": [*report.curves()],
            "Check of fit": [*report.check()],
            "Follow-up and sensitivity to the tail": [*report.follow_up()],
            "Validation": validation,
            "Convergence": [*report.convergence()],
            "Methods": [*report.methods()],
        }
    issued = {str(x.message): x.message for x in caught if isinstance(x.message, Warning)}.values()
    doubts = fit.warnings + [x for x in issued if isinstance(x, DataWarning | FollowUpWarning)]
    source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = templates.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = template.render(
        title=report.title(),
        lead=report.lead(),
        warnings=[(type(x).__name__, words.without_rows(x)) for x in doubts],
        sections={name: blocks for name, blocks in sections.items() if blocks},
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace")
    warn(*issued)
    return path


@dataclass(frozen=True)
class _Report:
    fit: AnyFit
    states: list[FitState]  # of each cause, with its tally

    @property
    def is_large(self) -> bool:
        return self.states[0].census.rows > _MANY_ROWS

    @property
    def has_rows(self) -> bool:
        return all(state.frame is not None for state in self.states)

    def each_cause(self, section: Callable[[Any, FitState], Iterator[Block]]) -> Iterator[Block]:
        for (cause, fit), state in zip(fits.by_cause(self.fit).items(), self.states, strict=True):
            if cause is not None:
                yield {"heading": f"Cause: {cause}"}
            yield from section(fit, state)

    def title(self) -> str:
        state = self.states[0]
        if self.states[1:]:
            return "Competing risks model"
        status = state.schema.outcomes.status
        return printing.MODELS[state.run.model.spec.family] + (
            f": {status.cause}" if status else ""
        )

    def lead(self) -> list[str]:
        if not self.states[1:]:
            return [printing.cure_line(self.states[0])]
        causes = zip(fits.by_cause(self.fit), self.states, strict=True)
        own = [f"{cause}. {printing.cure_line(state)}" for cause, state in causes]
        return [printing.cure_line(self.states[0], "joint"), *own]

    def data(self) -> Iterator[Block]:
        first = self.states[0]
        counts = [tally_of(x).counts.get("", (np.nan, np.nan)) for x in self.states]
        facts = {"Rows": f"{first.census.rows:,}", "Subjects": printing.count(counts[0][0])}
        for cause, state, (_, events) in zip(
            fits.by_cause(self.fit), self.states, counts, strict=True
        ):
            name = "Rows with an event" if np.isnan(events) else "Events"
            name += "" if cause is None else f": {cause}"
            facts[name] = printing.count(state.census.events if np.isnan(events) else events)
        if first.schema.outcomes.entry is not None and first.schema.outcomes.subject is None:
            del facts["Subjects"]  # The rows may be spells.
        facts["Time variable"] = fits.time_name(first.schema.outcomes)
        facts["End of follow-up"] = f"{fits.data_ends(self.fit).popitem()[1]:,.5g}"
        yield {"facts": {name: value for name, value in facts.items() if value}}
        if notes := words.for_causes(self.states, words.reading):
            yield {"items": notes}

    def model(self) -> Iterator[Block]:
        yield from self.each_cause(lambda _, x: iter([{"lines": printing.model_lines(x)}]))
        yield {"heading": "What is assumed"}
        yield {"items": words.for_causes(self.states, words.assumptions)}

    def effects(self) -> Iterator[Block]:
        notes: list[str] = []

        def section(fit: Any, state: FitState) -> Iterator[Block]:
            table = fit.table()
            notes.extend(printing.ratio_notes(state, table))
            if any(term.is_penalized for term in state.schema.others):
                notes.append("sd(...) is the standard deviation of a term's effects, and no ratio.")
            if isinstance(state, PooledState):
                notes.append("Counts are means over the imputations.")
            shown = [printing.shown_effects(table), printing.shown_parameters(state)]
            yield from ({"table": x} for x in shown if len(x))
            if table["lower"].notna().any():
                yield _figure("The ratios of the table, with 95% intervals.", plots.forest, fit)
            elif table.empty:
                yield {"text": "The model has no fixed effect of a covariate."}
            smooth = [(x.name, p) for p, own in state.schema.designs.items() for x in curves(own)]
            for name, part in smooth[:_MOST_CURVES]:
                caption = f"What {name} adds to the {part} predictor, with its 95% band."
                yield _figure(caption, plots.effects, fit, name, part)
            if smooth[_MOST_CURVES:]:
                yield {"omitted": f"Only {_MOST_CURVES} of the {len(smooth)} curves are drawn."}

        yield from self.each_cause(section)
        yield {"items": [*dict.fromkeys(notes)]}

    def curves(self) -> Iterator[Block]:
        columns = self.states[0].schema.outcomes
        if not self.has_rows:
            yield _needs_rows("The fitted curves")
            return
        if columns.background is not None:
            yield {
                "omitted": "The fitted curves are left out. They are of net survival, which the "
                "data can show only with a life table, and the background here is a column."
            }
            return
        level = None if self.is_large else 0.95
        caption = "Fitted survival" + ", with its 95% band," * bool(level) + " over the data's own"
        yield _figure(f"{caption} curve.", plots.fitted_curves, self.fit, level=level)
        for by in self._groupings()[:2]:
            yield _figure(
                f"{caption} curves, by {by}.", plots.fitted_curves, self.fit, by, level=level
            )
        if isinstance(self.fit, CausesFit):
            caption = "Each cause's cumulative incidence, stacked."
            yield _figure(caption, plots.cumulative_incidence, self.fit)

    def _groupings(self) -> list[str]:
        """The covariates that have few enough values to draw a curve for each, and no gap."""
        frame = fits.rows_with(self.fit, None).rename(columns=str)
        designs = [x for state in self.states for x in state.schema.designs.values()]
        names = dict.fromkeys(name for design in designs for name in design.variables)
        return [x for x in names if frame[x].notna().all() and frame[x].nunique() <= _MOST_GROUPS]

    def check(self) -> Iterator[Block]:
        if not self.has_rows:
            yield _needs_rows("The events seen and expected")
            return
        cells = self.fit.check()
        # The levels of a random effect may be single subjects, so they are counted but not shown.
        terms = [x for state in self.states for x in state.schema.others.values()]
        groups = [name for x in terms if isinstance(x, GroupColumns) for name in x.labels]
        shown = cells.reset_index().sort_values(["misfit", "p"], ascending=[False, True])
        shown = shown[~shown["covariate"].isin(groups)]
        misses = shown[shown["misfit"]].head(_MOST_CELLS)
        yield {
            "text": f"The events seen were compared with those expected in {len(cells):,} cells, "
            f"by covariate and period. In {cells['misfit'].sum() or 'none'} of them is the "
            "difference both beyond chance and large enough to move survival by 3 points."
        }
        if len(misses):
            where = misses.apply("{0.covariate}: {0.level}".format, axis=1)
            columns = {"": where.where(misses["covariate"] != "all rows", "all rows")}
            columns |= {"time": misses.apply("{0.start:.3g} to {0.stop:.3g}".format, axis=1)}
            columns |= {x: misses[x].map(printing.count) for x in ("observed", "expected")}
            causes = misses["cause"].map(", cause {}".format) if "cause" in misses else ""
            yield {"table": pd.DataFrame(columns).set_index(where.str[:0] + "Worst cells" + causes)}
        caption = "In a good fit these lines wander about 0."
        yield _figure(caption, plots.check, self.fit, shown["covariate"].iloc[0])

    def follow_up(self) -> Iterator[Block]:
        def section(fit: Any, state: FitState) -> Iterator[Block]:
            verdict, *evidence = str(fit.follow_up).split("\n")
            yield from ({"text": verdict}, {"items": evidence})
            if self.has_rows:
                yield {"table": self._sensitivity(fit, state)}

        yield from self.each_cause(section)
        if not self.has_rows:
            yield _needs_rows("The refits under other assumptions about the tail")
            return
        spline = " as a cure model with a spline baseline" * any(
            is_parametric(x.run.model.spec) for x in self.states
        )
        yield {
            "text": "No data show what happens after follow-up, so every cure fraction rests on an "
            f"assumption. Each line above is a refit{spline}, by Laplace approximation. The "
            "horizon is the time by which events end, or from which they are extrapolated. The "
            "forecast tail assumes no plateau, so it understates cure where the data do reach one."
        }

    def _sensitivity(self, fit: Any, state: FitState) -> pd.DataFrame:
        options, last = {"cohort": representative(Query(state))}, fit.follow_up.last_time
        horizon = fit.follow_up.last_event if is_parametric(fit.spec) else fit.horizon
        horizons = np.unique([0.5 * horizon, 0.75 * horizon, horizon, max(horizon, last)]).tolist()
        others = ["zero", "open", "forecast"]
        if self.is_large or isinstance(state, PooledState):  # Refits are then slow.
            horizons, others = [0.75 * horizon, horizon], ["forecast"]
        table = pd.concat(
            [
                fit.cure_sensitivity(tails="thin", horizons=horizons, **options),
                fit.cure_sensitivity(tails=others, horizons=horizon, **options),
            ]
        ).reset_index()
        bands = table[["median", "lower", "upper"]].to_numpy()
        columns = {
            "": table["horizon"].map("horizon {:.3g}".format),
            "net " * fits.is_net(fit) + "cure fraction (95% interval)": [
                "" if np.isnan(x[0]) else "{:.1%} ({:.1%} to {:.1%})".format(*x) for x in bands
            ],
        }
        if table["doubt"].str.len().any():
            columns["doubt"] = table["doubt"].map(words.without_rows)
        return pd.DataFrame(columns).set_index(table["tail"].map(_TAILS))

    def validation(self, frame: pd.DataFrame) -> Iterator[Block]:
        scores, outcomes = self.fit.log_score(frame, progress=False), self.states[0].schema.outcomes
        read = outcomes.recorded(frame)
        weights = read.get("weights", np.ones(len(frame)))
        text = f"The validation data have {len(frame):,} rows."
        if outcomes.weights is None and outcomes.sampling_weights is None:
            text += f" Their mean log score is {scores.mean():.4g}; higher is better."
        yield {"text": text}
        ended = read["time"][(read["event"] > 0) & (weights > 0)]
        if not len(ended):
            yield {"omitted": "Discrimination and calibration are left out: no row has an event."}
            return
        times = np.unique([float(f"{x:.2g}") for x in np.quantile(ended, [0.25, 0.5, 0.75])])
        try:
            table = self.fit.evaluate(frame, times[times > 0]).reset_index()
        except ValueError as refusal:  # The rows are sound, as they were scored.
            reason = words.without_rows(refusal)
            yield {"omitted": f"Discrimination and calibration are left out. {reason}"}
            return
        bands = table[["estimate", "lower", "upper"]].to_numpy()
        columns = {
            "": table["metric"].replace(_METRICS),
            "estimate (95% confidence interval)": [printing.interval(*x) for x in bands],
        }
        causes = table["cause"].map(", cause {}".format) if "cause" in table else ""
        shown = pd.DataFrame(columns).set_index(table["time"].map("By time {:g}".format) + causes)
        yield {"table": shown[table["estimate"].notna().to_numpy()]}
        time, all_causes = times[len(times) // 2], outcomes.link is not None
        caption = f"Observed against predicted survival at time {time:g}."
        options = {"groups": int(np.clip(len(frame) // 50, 2, 10)), "all_causes": all_causes}
        yield _figure(caption, plots.calibration, self.fit, frame, time, **options)

    def convergence(self) -> Iterator[Block]:
        def section(fit: Any, state: FitState) -> Iterator[Block]:
            yield {"lines": printing.run_lines(state)}
            if state.run.plan.method == "laplace":
                yield {"text": "These draws are independent, but only approximate the posterior."}
                return
            part, term = fit.summary()["rhat"].fillna(np.inf).idxmax()
            caption = f"The chains of {part} {term}, which has the largest R-hat."
            yield _figure(caption, plots.traces, fit, (part, term))

        return self.each_cause(section)

    def methods(self) -> Iterator[Block]:
        software = words.software(fits.states(self.fit)[0])
        yield {"text": " ".join([*words.for_causes(self.states, words.methods), software])}


_TAILS = {
    "thin": "Few events after the horizon (thin tail)",
    "zero": "No event after the horizon (zero tail)",
    "open": "A constant baseline hazard after the horizon (open tail)",
    "forecast": "The hazard's trend carries on (forecast tail)",
}
_METRICS = {
    "concordance": "Concordance (Uno's C)",
    "auc": "AUC",
    "brier": "Brier score",
    "integrated_brier": "Integrated Brier score",
    "scaled_brier": "Scaled Brier score",
    "observed_over_expected": "Observed over expected",
    "calibration_slope": "Calibration slope",
}


def _needs_rows(what: str) -> Block:
    return {
        "omitted": f"{what} are left out, because this fit was saved without its rows. To have "
        "them, save it with include_data=True."
    }


def _figure(caption: str, plot: Callable[..., Any], *arguments: Any, **options: Any) -> Block:
    """A plot as pixels, which hold no script and no exact value, less its marks of single rows."""
    ax = plot(*arguments, **options, ax=canvas.detached_axes(_INCHES))
    for mark in ax.figure.findobj(lambda x: x.get_gid() in ("rug", "censorings")):
        mark.remove()
    ax.figure.savefig(image := io.BytesIO(), format="png", dpi=_DPI, facecolor="white")
    return {"image": base64.b64encode(image.getvalue()).decode(), "caption": caption}
