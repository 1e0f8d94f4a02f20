"""Curves over time: the data's own, a fit set against them, and predictions for new rows."""

from typing import Any

import numpy as np
import pandas as pd

from torchcure._settings import check_choice
from torchcure._torch_settings import with_default_settings
from torchcure.columns.reading import find_column, refuse_missing
from torchcure.columns.tables import as_frame
from torchcure.frames.outcomes import OutcomeColumns
from torchcure.frames.rounding import Rounding
from torchcure.nn.distribution import Among
from torchcure.plots import canvas, fits
from torchcure.plots.canvas import Axes, Style
from torchcure.plots.cohorts import Cohort
from torchcure.plots.fits import AnyFit, Fits
from torchcure.results.causes_fit import CausesFit

Groups = list[tuple[str, Style, Cohort]]

# The data's curve lies under one fit's bold line, or broad behind the lines of several.
_THIN: Style = {"linewidth": 0.9, "alpha": 0.8, "marker": ""}
_BROAD: Style = {"linewidth": 3.5, "alpha": 0.35, "linestyle": "-", "marker": ""}
_HATCHES = ("", "//", "..", "\\\\", "xx", "--", "oo")
# More bands would hide each other, and more censoring marks would hide their line.
_MOST_BANDS, _MOST_MARKS = 4, 150


@with_default_settings
def kaplan_meier(
    data: Any,
    *,
    time: str | tuple[str, str],
    event: str | None = None,
    by: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    subject: str | None = None,
    rounding: Rounding = None,
    level: float | None = 0.95,
    at_risk: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The Kaplan-Meier curve of each group in column `by`, with its band and numbers at risk.

    With `time=(lower, upper)`, or a `rounding` as in `fit`, it is Turnbull's curve, which slopes
    where the data cannot place the fall. Censorings are marked, for up to four groups.

    Args:
        level: That of Greenwood's pointwise band, or None for no band. There is none for more than
            four groups, or for intervals that overlap.
        at_risk: Whether to print the numbers at risk. By default they are printed if they fit.

    Example:
        >>> tc.plots.kaplan_meier(data, time="time", event="event", by="w2").get_ylabel()
        'Kaplan-Meier survival'
    """
    frame = as_frame(data)
    columns = OutcomeColumns.named(frame, time, event, entry, weights, subject=subject)
    everyone = Cohort(columns.rounded(frame, rounding), frame)
    groups, ax = _groups(everyone, by), canvas.axes(ax)
    for name, style, cohort in groups:
        _draw_observed(ax, cohort, style | {"label": name}, len(groups) <= _MOST_BANDS)
        if level is not None and len(groups) <= _MOST_BANDS and cohort.has_disjoint_intervals:
            times, step = cohort.observed[0], "post" if cohort.estimator == "Kaplan-Meier" else None
            canvas.band(ax, times, *cohort.interval(times, level), style, step=step)
    ax.set_ylim(0, 1.02)
    _span_time(ax, everyone)
    canvas.finish(ax, fits.time_name(columns), f"{everyone.estimator} survival")
    return _with_risk_table(ax, groups, at_risk)


@with_default_settings
def fitted_curves(
    fit: Fits,
    by: str | None = None,
    *,
    data: Any = None,
    until: Any = None,
    all_causes: bool = False,
    level: float | None = 0.95,
    at_risk: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each group's Kaplan-Meier curve, under the fitted survival averaged over its members.

    With delayed entry or spells, the fitted hazard is averaged over those at risk at each time,
    since that is what Kaplan-Meier estimates. For intervals and rounded times the data's curve is
    Turnbull's. With a life table it is Pohar Perme's estimate of net survival.

    Args:
        fit: A fit, or a dict of fits of the same outcomes, by name.
        data: The rows to draw, which may be held out. By default they are the fitted rows, which
            hold only the columns that the fit read.
        until: The time to which the fitted curves are extrapolated.
        all_causes: With a life table, draw survival from all causes in place of net survival.
        level: That of the fitted curves' pointwise bands, or None for no band. There is none for
            several fits, or for more than four groups.
        at_risk: Whether to print the numbers at risk. By default they are printed if they fit.

    Example:
        >>> tc.plots.fitted_curves(fit, by="w2").figure.savefig("curves.png")
    """
    ax, groups = _overlay("survival", fit, by, data, until, all_causes, level, ax)
    ax.set_ylim(0, 1.02)
    return _with_risk_table(ax, groups, at_risk)


@with_default_settings
def hazard(
    fits: Fits,
    by: str | None = None,
    *,
    data: Any = None,
    until: Any = None,
    all_causes: bool = False,
    level: float | None = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Each group's fitted hazard, over a smoothed estimate from the data alone.

    The arguments are those of `fitted_curves`, and the fitted hazard is that of its curve. The
    estimate is a local linear smooth, which is corrected at the ends of follow-up, and it is drawn
    where at least ten are at risk. With a life table both are of the excess hazard.

    Example:
        >>> fits = {"covariates": fit, "none": tc.fit(data, **options)}
        >>> tc.plots.hazard(fits, until=30).get_legend_handles_labels()[1]
        ['Smoothed data', 'covariates', 'none']
    """
    return _overlay("hazard", fits, by, data, until, all_causes, level, ax)[0]


def _overlay(
    quantity: str,
    given: Fits,
    by: str | None,
    data: Any,
    until: Any,
    all_causes: bool,
    level: float | None,
    ax: Axes | None,
) -> tuple[Axes, Groups]:
    """Draw each group's observed "survival" or "hazard", and each fit's over it."""
    named = fits.by_name(given)
    first = _check_alike(named, all_causes)
    frame = fits.rows_with(named, data, by)
    everyone = Cohort(fits.columns_of(first), frame, isinstance(first, CausesFit), all_causes)
    groups, is_hazard, is_one = _groups(everyone, by), quantity == "hazard", None in named
    canvas.check_curves(len(named), "The dict of fits has")
    end = None if until is None else fits.one_time(first, until, "until")
    if end is not None and end <= everyone.start:
        raise ValueError(f"until is {end:g}, but nobody enters before time {everyone.start:g}.")
    level = level if len(named) == 1 and len(groups) <= _MOST_BANDS else None
    source = "smoothed data" if is_hazard else everyone.estimator
    ax, heights = canvas.axes(ax), []
    for name, style, cohort in groups:
        look = _THIN if is_one else _BROAD
        look = style | look | ({} if is_one or by else {"color": "black"})
        look["label"] = None if is_one else name or source[0].upper() + source[1:]
        if is_hazard:
            times, rates = cohort.smoothed_hazard()
            ax.plot(times, rates, **look)
            heights += [rates.max()]
        else:
            _draw_observed(ax, cohort, look, is_one and len(groups) <= _MOST_BANDS)
        for (key, fit), own in zip(named.items(), canvas.styles(), strict=False):
            curve = cohort.fitted_hazard if is_hazard else cohort.fitted_survival
            table = curve(fit, end or cohort.end, level)
            own = style if is_one else own | ({"color": style["color"]} if by else {})
            label = ": ".join(filter(None, [canvas.label(key), name]))
            ax.plot(table.iloc[:, 0], linewidth=2 if is_one else 1.2, label=label, **own)
            if level is not None:
                canvas.band(ax, table.index, table["lower"], table["upper"], own)
            heights += [table.iloc[:, 0].loc[(end or cohort.end) / 50 :].max()]
    if is_hazard and max(heights) > 0:  # A hazard that soars near time 0 must not flatten the rest.
        ax.set_ylim(None if everyone.is_net else 0, min(ax.get_ylim()[1], 1.4 * max(heights)))
    _span_time(ax, everyone, end)
    canvas.mark_ends(ax, fits.data_ends(first), end or everyone.end)
    handles = None
    if by and not is_one:  # A colour for each group, and a dash for each fit.
        handles = [canvas.sample(name, style | _BROAD) for name, style, _ in groups]
        for key, own in zip(named, canvas.styles(), strict=False):
            handles.append(canvas.sample(canvas.label(key), own | {"color": "0.2", "lw": 1.2}))
    name = fits.named(quantity, first, all_causes)
    name += f": fitted (bold), and {source}" if is_one else f": fitted, and {source} (broad)"
    return canvas.finish(ax, fits.time_name(everyone.columns), name, handles), groups


def _check_alike(named: dict[Any, AnyFit], all_causes: bool) -> AnyFit:
    """Refuse fits that one curve of the data cannot judge, and return the one that defines it."""
    check_choice("all_causes", all_causes, (True, False))

    def outcome(fit: AnyFit) -> dict[str, Any]:
        columns = fits.columns_of(fit)
        if columns.link is None:
            fits.refuse_outcomes(fit, "The data's own curve", "background")
        cause = columns.status and not isinstance(fit, CausesFit) and columns.status.cause
        roles = ("time", "event", "upper", "entry", "weights", "sampling_weights")
        read = {f"{role} column": getattr(columns, role) for role in roles} | {"cause": [cause]}
        return read | {"use of a life table": columns.link is not None and not all_causes}

    (name, first), *rest = sorted(named.items(), key=lambda item: not fits.is_net(item[1]))
    for other, fit in [(name, first), *rest]:
        for role in (role for role, value in outcome(fit).items() if value != outcome(first)[role]):
            remedy = "Pass all_causes=True" if "table" in role else "Plot each by itself"
            raise ValueError(f"The fits {name!r} and {other!r} differ in their {role}. {remedy}.")
    if all_causes and fits.columns_of(first).link is None and not isinstance(first, CausesFit):
        raise ValueError(
            "all_causes=True needs a life table, or the object that fit_causes returns."
        )
    return first


def _groups(everyone: Cohort, by: str | None) -> Groups:
    """The name, style and rows of each level of a column. A level with no weight has no curve."""
    if by is None:
        return [("", next(canvas.styles()), everyone)]
    column = find_column(everyone.frame, by)
    refuse_missing(column, column.isna())
    codes, levels = column.factorize(sort=True)
    canvas.check_curves(len(levels), f"Column {by!r} gives")
    return [
        (canvas.label(f"{by} = {levels[code]}"), style, everyone.where(codes == code))
        for code, style in zip(
            np.unique(codes[everyone.spans[2] > 0]), canvas.styles(), strict=False
        )
    ]


def _draw_observed(ax: Axes, cohort: Cohort, style: Style, marks: bool) -> None:
    steps = "steps-post" if cohort.estimator == "Kaplan-Meier" else "default"
    cohort.warn_if_emptied(cohort.end)
    ax.plot(*cohort.observed, drawstyle=steps, **style)
    if marks and not cohort.is_net:
        times = cohort.censorings
        if len(times) > _MOST_MARKS:
            times = times[np.unique((times * 70 / cohort.end).round(), return_index=True)[1]]
        look: Any = {"color": style["color"], "markersize": 4, "mew": 0.6, "gid": "censorings"}
        ax.plot(times, cohort.observed_at(times), "|", **look)


def _span_time(ax: Axes, everyone: Cohort, until: float | None = None) -> None:
    """End the axis at `until`. Start it at the first entry if that is late, as an age would be."""
    end = until or everyone.end
    start = everyone.start if everyone.start > end / 5 else 0.0
    if until or start:
        ax.set_xlim(start - 0.04 * (end - start), end + 0.04 * (end - start))


def _with_risk_table(ax: Axes, groups: Groups, shown: bool | None) -> Axes:
    check_choice("at_risk", shown, (None, True, False))
    canvas.risk_table(ax, [(name, style, cohort.at_risk) for name, style, cohort in groups], shown)
    return ax


@with_default_settings
def cumulative_incidence(causes: CausesFit, *, data: Any = None, ax: Axes | None = None) -> Axes:
    """The causes' fitted incidences as stacked areas, with Aalen-Johansen's estimates as lines.

    The areas are point estimates, averaged over the rows as in `fitted_curves`. `data` defaults to
    the fitted rows.

    Example:
        >>> import torchcure as tc
        >>> data = tc.simulation.simulate(300, seed=0)
        >>> data["end"] = data["event"] * (1 + data.index % 2)
        >>> model = {"time": "time", "cause": "end", "censored": 0, "method": "laplace", "seed": 0}
        >>> ax = tc.plots.cumulative_incidence(tc.fit_causes(data, **model))
        >>> ax.get_legend_handles_labels()[1]
        ['1', '2']
    """
    if not isinstance(causes, CausesFit):
        raise TypeError(f"causes must be what tc.fit_causes returns; got {type(causes).__name__}.")
    cohort = Cohort(fits.columns_of(causes), fits.rows_with(causes, data), any_cause=True)
    times, fitted = cohort.fitted_incidence(causes)
    events = np.stack([fits.outcomes(own, cohort.frame).event for own in causes.fits.values()])
    corners, seen = cohort.observed_incidence(events.argmax(0), len(events))
    cohort.warn_if_emptied(cohort.end)
    ax, tops = canvas.axes(ax), np.pad(fitted.cumsum(1), ((0, 0), (1, 0)))
    for k, (label, style) in enumerate(zip(causes.fits, canvas.styles(), strict=False)):
        colour, hatch = style["color"], _HATCHES[k % len(_HATCHES)]
        area: Any = {"facecolor": (colour, 0.3), "edgecolor": "white", "hatch": hatch, "lw": 0}
        ax.fill_between(times, tops[:, k], tops[:, k + 1], label=canvas.label(label), **area)
        ax.plot(corners, seen[:, : k + 1].sum(1), color=colour, lw=1)
    ax.set_ylim(bottom=0)
    name = "Incidence: fitted (areas), and Aalen-Johansen"
    return canvas.finish(ax, fits.time_name(cohort.columns), name)


@with_default_settings
def survival(
    fit: AnyFit,
    new: Any,
    times: Any = None,
    among: Among = "population",
    *,
    all_causes: bool = False,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The survival curve and band of each row of `new`, named by its label.

    With a background hazard it is net survival, unless `all_causes`. Dotted lines mark where the
    data and any outside counts end, if the times reach them.

    Example:
        >>> tc.plots.survival(fit, new, among="susceptible").get_ylabel()
        'Survival, susceptible'
    """
    frame, ends = as_frame(new, "new"), fits.data_ends(fit)
    canvas.check_curves(len(frame), "new has")
    times = _grid(fit, times, *ends.values())
    options: Any = fits.causes_option(fit, all_causes) | {"level": level}
    if not isinstance(fit, CausesFit):
        band = fit.survival(frame, times, among, **options)
    elif among == "population":
        band = fit.survival(frame, times, **options)
    else:
        raise ValueError("Each cause has its own susceptible: pass one of causes.fits[cause].")
    _draw_bands(ax := canvas.axes(ax), {None: band}, frame.index)
    canvas.mark_ends(ax, ends, band.index.get_level_values(-1).max())
    ax.set_ylim(0, 1.02)
    name = fits.named("survival", fit, all_causes)
    return canvas.finish(ax, fits.time_name(fits.columns_of(fit)), f"{name}, {among}")


@with_default_settings
def hazard_ratio(
    fit: AnyFit,
    new: Any,
    reference: Any,
    times: Any = None,
    among: Among = "population",
    *,
    all_causes: bool = False,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The hazard ratio of each row of `new` to `reference`, with a pointwise band, on a log axis.

    With a background hazard it is the ratio of the excess hazards, unless `all_causes`.

    Example:
        >>> tc.plots.hazard_ratio(fit, new, new | {"w2": 0}).get_ylabel()
        'Hazard ratio, population'
    """
    frame, causes = as_frame(new, "new"), fits.by_cause(fit)
    canvas.check_curves(len(frame) * len(causes), "new has")
    bands = {}
    for cause, own in causes.items():
        options: Any = fits.causes_option(own, all_causes) | {"level": level}
        bands[cause] = own.hazard_ratio(frame, reference, _grid(own, times), among, **options)
    _draw_bands(ax := canvas.axes(ax), bands, frame.index)
    ax.axhline(1, color="0.5", linewidth=0.8)
    ax.set_yscale("log")
    # Where events die out, a band can span many powers of ten, and would flatten the rest.
    medians = np.concatenate([np.ones(1), *(band["median"] for band in bands.values())])
    low, high = np.quantile(medians[(medians > 0) & (medians < np.inf)], [0.15, 0.85])
    ax.set_ylim(*np.clip(ax.get_ylim(), min(low, 1) / 10, max(high, 1) * 10))
    canvas.ratio_axis(ax.yaxis)
    name = fits.named("hazard ratio", fit, all_causes)
    return canvas.finish(ax, fits.time_name(fits.columns_of(fit)), f"{name}, {among}")


def _draw_bands(ax: Axes, bands: dict[Any, pd.DataFrame], labels: pd.Index) -> None:
    """A curve for each cause and row. In greyscale, a band is known by the dashes of its edges."""
    styles, is_crowded = canvas.styles(), len(bands) * len(labels) > _MOST_BANDS
    for cause, band in bands.items():
        values = band.to_numpy().reshape(len(labels), -1, 3)
        times = band.index.get_level_values(-1).to_numpy()[: values.shape[1]]
        order = times.argsort()
        for label, rows, style in zip(labels, values[:, order], styles, strict=False):
            (median, lower, upper), x = rows.T, times[order]
            canvas.band(ax, x, lower, upper, style, alpha=0.06 if is_crowded else 0.15)
            if not is_crowded:
                ax.plot(x, rows[:, 1:], linewidth=0.5, **style)
            name = canvas.label(cause, label if len(labels) > 1 else None)
            ax.plot(x, median, label=name, **style)


def _grid(fit: AnyFit, times: Any, *ends: float) -> Any:
    """The user's times, or else a grid up to the horizon or the latest of the ends."""
    if isinstance(times, str):
        raise ValueError(f"A curve needs a list of times, not a column's name; got {times!r}.")
    horizons = [own.horizon for own in fits.by_cause(fit).values()]
    return fits.time_grid(fit, max([*ends, *horizons])) if times is None else times
