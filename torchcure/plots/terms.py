"""The forest plot, and the effects of a group, a smooth, a spline, a ridge or a network."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from torchcure._settings import check_choice
from torchcure._torch_settings import with_default_settings
from torchcure.columns.reading import find_column, finite_numbers
from torchcure.formulas.design import Factor
from torchcure.plots import canvas, fits
from torchcure.plots.canvas import Axes
from torchcure.plots.fits import AnyFit
from torchcure.results.effects import find_term
from torchcure.results.fit import Fit, state_of
from torchcure.results.printing import interval

# Each cause's effects, in the columns of a band.
Tables = dict[Any, pd.DataFrame]

_MOST_NAMES = 40
_MOST_PANELS = 12
_POINTS = 101
_LOOKS = {"incidence": (canvas.COLOURS[0], "o"), "latency": (canvas.COLOURS[1], "s")}
_INTERCEPTS = {"promotion": "mean number of latent causes", "mixture": "odds of being susceptible"}


@with_default_settings
def forest(fit: AnyFit, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The ratios of `fit.table()` on a logarithmic axis, with its labels and values.

    A heading says what the ratios under it are of, and a reference level has a hollow mark. A
    term's σ is no ratio, so it is drawn above on child axes with a scale of their own. A fit with
    no covariates shows its exponentiated intercept.

    Example:
        >>> [label.get_text() for label in tc.plots.forest(fit).get_yticklabels()]
        ['w1, per unit', 'w2: 1 vs 0', 'w1, per unit']
    """
    causes = fits.by_cause(fit).items()
    rows = pd.DataFrame([x for cause, own in causes for x in _forest_rows(cause, own, level)])
    if rows.empty:
        raise ValueError("The fit has no covariates to draw. Its parameters are in summary().")
    rows["group"] = rows["heading"].factorize()[0]
    rows = rows.sort_values(["is_sd", "group"], ascending=[False, True], kind="stable")
    values = [interval(*x) for x in rows[["ratio", "lower", "upper"]].to_numpy()]
    ax = canvas.axes(ax)
    rows["y"] = canvas.table_rows(ax, rows["heading"].tolist(), rows["label"].tolist(), values)
    sds = _sd_panel(ax, rows[rows["is_sd"]]) if rows["is_sd"].any() else ax
    for (is_sd, part), some in rows.dropna(subset="ratio").groupby(["is_sd", "part"]):
        panel = sds if is_sd else ax
        colour, marker = _LOOKS[str(part)]
        known, references = some.dropna(subset="lower"), some[some["lower"].isna()]
        panel.hlines(known["y"], known["lower"], known["upper"], colour, linewidth=1.2)
        style: Any = {"color": colour, "marker": marker, "markersize": 4, "linestyle": ""}
        panel.plot(known["ratio"], known["y"], label=part, **style)
        panel.plot(references["ratio"], references["y"], mfc="white", **style)
    ends = rows.loc[~rows["is_sd"], ["lower", "upper"]].clip(1e-6, 1e6)
    low, high = min(0.8, ends["lower"].min()), max(1.25, ends["upper"].max())
    # Each side reaches a tick.
    low, high = min(low, 0.5 if low < 0.8 else 1), max(high, 2 if high > 1.25 else 1)
    margin = (high / low) ** 0.06
    ax.set_xlim(low / margin, high * margin)
    canvas.ratio_axis(ax.xaxis, is_narrow=True)
    ax.axvline(1, color="0.5", linewidth=0.8, zorder=1)
    return canvas.finish(ax, f"Ratio ({100 * level:g}% interval)", "", [])


def _forest_rows(cause: Any, fit: Fit, level: float) -> Iterator[dict[Any, Any]]:
    state = state_of(fit)
    rows: list[dict[Any, Any]] = fit.table(level).reset_index().to_dict("records")
    fixed = {(str(part), term) for part, terms in state.schema.fixed.items() for term in terms}
    others = [key for key in state.terms if key[0] in _LOOKS and key not in fixed]
    if not (rows or others) and fit.spec.family != "none":
        others = [("incidence", "Intercept")]
    for part, term in others:
        draws = state.run.coefficients[..., state.terms.index((part, term))].reshape(-1, 1).cpu()
        is_sd = term != "Intercept"
        band = fits.summarized((draws if is_sd else draws.exp()).numpy(), [0], level).iloc[0]
        measure = "spread of effects" if is_sd else _INTERCEPTS[fit.spec.family]
        row: dict[Any, Any] = {"part": part, "label": term, "measure": measure, "is_sd": is_sd}
        rows.append(row | band.rename({"median": "ratio"}).to_dict())
    for row in rows:
        heading = canvas.label(cause, row["part"].capitalize(), row["measure"])
        yield {"is_sd": False} | row | {"heading": heading, "label": canvas.label(row["label"])}


def _sd_panel(ax: Axes, rows: pd.DataFrame) -> Axes:
    """Child axes that cover the first rows, with a linear scale along their top."""
    (bottom, top), last = ax.get_ylim(), rows["y"].min() - 0.8
    share = (top - last) / (top - bottom)
    panel = ax.inset_axes((0, 1 - share, 1, share), gid="sd", yticks=[], zorder=2.5)
    panel.set(ylim=(last, top), xlim=(0, 1.08 * rows["upper"].max()))
    size = ax.get_yticklabels()[0].get_fontsize()
    panel.tick_params(top=True, labeltop=True, bottom=False, labelbottom=False, labelsize=size)
    panel.locator_params("x", nbins=3)
    panel.spines[["left", "right"]].set_visible(False)
    panel.xaxis.set_label_position("top")
    panel.set_xlabel("Standard deviation", fontsize=size)
    return panel


@with_default_settings
def effects(
    fit: AnyFit,
    term: str,
    part: str = "incidence",
    *,
    data: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """A smooth as a curve with its band, and a group's levels or a ridge's columns in order.

    Fixed splines and polynomials, such as "bs(age, df=4)", are curves too, centred on the rows.
    A rug shows where the rows lie: those of `data`, or by default the fitted ones. Past 40 levels
    or columns, the axis shows their ranks and not their names. A network gets a panel for each of
    the 12 inputs that move it most. Each cause that has the term gets a style of its own.

    Example:
        >>> curved = tc.fit(data, incidence="s(w1)", **options)
        >>> tc.plots.effects(curved, "s(w1)").get_xlabel()
        'w1'
    """
    check_choice("part", part, list(canvas.MEANINGS))
    tables, errors, is_spline = {}, [], False
    for cause, own in fits.by_cause(fit).items():
        if spline := _find_spline(own, term, part):
            name, tables[cause] = _spline_curve(own, spline, part, fits.rows_with(own, data), level)
            is_spline = True
            continue
        try:
            name = find_term(state_of(own), term, part).name
        except ValueError as error:
            errors.append(error)
            continue
        tables[cause] = own.effects(term, part, level=level)
    if not tables:
        raise errors[0]
    names, ax = next(iter(tables.values())).index.names, canvas.axes(ax)
    meaning = f"Effect of {name}, with {100 * level:g}% interval"
    meaning += f"\n(positive: {canvas.MEANINGS[part]})"
    has_rows = data is not None or any(state.frame is not None for state in fits.states(fit))
    frame = fits.rows_with(fit, data) if has_rows else pd.DataFrame()
    if names == ["input", "value"]:
        return _panels(tables, frame, meaning, ax)
    if not (is_spline or name.startswith("s(")):
        return _caterpillar(tables, meaning, ax)
    if len(names) > 1:  # a curve for each level
        tables = {
            ": ".join(
                map(str, [cause] * (cause is not None) + [f"{names[0]} = {key}"])
            ): curve.droplevel(0)
            for cause, table in tables.items()
            for key, curve in table.groupby(level=0, sort=False)
        }
    return canvas.finish(_along(tables, frame, str(names[-1]), ax), str(names[-1]), meaning)


def _find_spline(fit: Fit, term: Any, part: Any) -> Factor | None:
    """The fixed curve in one column that is spelt so, whatever its spaces and later arguments."""

    def plain(text: Any) -> str:
        return re.sub(r"[\s`]", "", str(text))

    terms = state_of(fit).schema.fixed[part]
    curves = [
        factor
        for factor in state_of(fit).schema.designs[part].factors
        if factor.levels is None and len(factor.tree.columns) == 1 and _own_columns(factor, terms)
    ]
    alike = [x for x in curves if plain(x.name) == plain(term)]
    alike += [x for x in curves if plain(x.name).startswith(plain(term).removesuffix(")") + ",")]
    return alike[0] if alike else None


def _own_columns(factor: Factor, terms: Any) -> list[int]:
    """The positions of a basis's columns among the terms, less those of its interactions."""
    pattern = re.escape(factor.name) + r"\[\d+\]"
    return [k for k, name in enumerate(terms) if re.fullmatch(pattern, name)]


def _spline_curve(
    fit: Fit, factor: Factor, part: Any, frame: pd.DataFrame, level: float
) -> tuple[str, pd.DataFrame]:
    """The name and the band of a fixed curve over the rows' range, averaging 0 over them."""
    (name,), terms = factor.tree.columns, state_of(fit).schema.fixed[part]
    values = finite_numbers(find_column(frame, name))
    grid = np.linspace(values.min(), values.max(), _POINTS)
    basis = factor.table({name: grid}, _POINTS) - factor.table({name: values}, len(values)).mean(0)
    coefficients = fit.draws[part].flatten(0, 1)[:, _own_columns(factor, terms)].cpu().numpy()
    band = fits.summarized(coefficients @ basis.T, pd.Index(grid, name=name), level)
    is_crossed = sum(factor.name in term for term in terms) > basis.shape[1]
    return factor.name + " without its interactions" * is_crossed, band


def _along(tables: Tables, frame: pd.DataFrame, column: str, ax: Axes) -> Axes:
    """Effects against a few labels, or against a number, with a rug if the frame has it."""
    canvas.check_curves(len(tables), "The term has")
    for k, ((cause, table), style) in enumerate(zip(tables.items(), canvas.styles(), strict=False)):
        x, (median, lower, upper) = table.index.tolist(), table.to_numpy().T
        if isinstance(x[0], str):
            canvas.name_ticks(ax, x)
            ax.set_xlim(-0.5, len(x) - 0.5)
            x = [place + canvas.beside(k, len(tables)) for place in range(len(x))]
            ax.vlines(x, lower, upper, style["color"])
            style = {"color": style["color"], "marker": canvas.MARKERS[k % 6], "ms": 4, "ls": ""}
        else:
            canvas.band(ax, x, lower, upper, style)
            if k == 0 and column in map(str, frame.columns):
                canvas.rug(ax, finite_numbers(find_column(frame, column)))
        ax.plot(x, median, label=canvas.label(cause), **style)
    ax.axhline(0, color="0.5", linewidth=0.8)
    return ax


def _panels(tables: Tables, frame: pd.DataFrame, meaning: str, ax: Axes) -> Axes:
    """The axes are divided among the inputs. They are its `child_axes`."""
    inputs = [*dict.fromkeys(x for table in tables.values() for x, _ in table.index)][:_MOST_PANELS]
    columns = min(math.ceil(math.sqrt(len(inputs))), 3 if canvas.room(ax)[0] < 250 else 4)
    rows = math.ceil(len(inputs) / columns)
    panels: list[Axes] = []
    canvas.grow(ax, 100 * rows - canvas.room(ax)[1])
    ax.set(xticks=[], yticks=[], frame_on=False)
    ax.yaxis.labelpad = 26
    canvas.finish(ax, "", meaning)
    width = canvas.room(ax)[0] / columns
    size = float(np.clip(width / 12, 6, ax.yaxis.label.get_fontsize()))
    for k, name in enumerate(inputs):
        row, column = divmod(k, columns)
        box = column / columns, 1 - (row + 0.72) / rows, 0.88 / columns, 0.72 / rows
        panel = ax.inset_axes(box, sharey=panels[0] if panels else None)
        own: Any = {cause: x.xs(name) for cause, x in tables.items() if name in x.index}
        _along(own, frame, name, panel)
        panel.set_xlabel(
            canvas.wrapped(canvas.label(name), 1.7 * width / size), labelpad=1, size=size
        )
        panel.tick_params(labelleft=column == 0, labelsize=size, pad=1, length=2)
        panel.locator_params(nbins=2 if width < 80 else 4)
        panels.append(panel)
    canvas.legend(panels[0])
    return ax


def _caterpillar(tables: Tables, meaning: str, ax: Axes) -> Axes:
    """The causes share the order of the first."""
    first, *rest = (table.sort_values("median").index for table in tables.values())
    order = first.append(rest).unique()
    name, is_named = ":".join(map(str, order.names)), len(order) <= _MOST_NAMES
    for k, ((cause, table), style) in enumerate(zip(tables.items(), canvas.styles(), strict=False)):
        table, colour = table.reindex(order), style["color"]
        y = 1 + np.arange(len(order)) - canvas.beside(k, len(tables))
        ax.hlines(y, table["lower"], table["upper"], colour, lw=1, alpha=1 if is_named else 0.25)
        size = 3.5 if is_named else 1.5
        ax.plot(
            table["median"],
            y,
            canvas.MARKERS[k % 6],
            color=colour,
            markersize=size,
            label=canvas.label(cause),
        )
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_ylim(0, len(order) + 1)
    if is_named:
        names = [":".join(map(str, x)) if isinstance(x, tuple) else x for x in order]
        canvas.name_rows(ax, 1 + np.arange(len(order)), [canvas.label(x) for x in names])
    return canvas.finish(ax, meaning, name if is_named else f"{name}, by rank")
