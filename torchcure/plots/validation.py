"""How well predictions do on unseen rows: calibration, net benefit and variable importance."""

from typing import Any

import numpy as np
import pandas as pd

from torchcure._settings import check_count
from torchcure._torch_settings import with_default_settings
from torchcure.columns.reading import Array, listed
from torchcure.exceptions import DataWarning, warn
from torchcure.plots import canvas, fits
from torchcure.plots.canvas import Axes
from torchcure.plots.cohorts import Cohort
from torchcure.plots.fits import AnyFit
from torchcure.results.causes_fit import CausesFit
from torchcure.results.fitted import Fitted, model_of
from torchcure.validation.curves import calibration_curve, net_benefit
from torchcure.validation.evaluation import COLUMNS
from torchcure.validation.fits import Assessment
from torchcure.validation.metrics import ranks_of
from torchcure.validation.outcomes import Outcomes

_BARS, _BARS_HEIGHT = 40, 0.12


@with_default_settings
def calibration(
    fit: AnyFit,
    data: Any,
    time: Any,
    *,
    groups: int = 10,
    all_causes: bool = False,
    risk: Any = None,
    survived: Any = None,
    cause: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Observed against predicted survival at `time`: a smooth curve, and Kaplan-Meier in groups.

    The curve is a spline regression with the censoring weights of `tc.evaluate`, and has a 95%
    band. It is left out where those are not defined, or there are too few cases or distinct
    predictions. The histogram along the foot is of the predictions.

    The groups have equal weight, and equal predictions stay together. Their bars are Greenwood's
    95% intervals. For intervals and rounded times the point is Turnbull's, and the bar is as if
    each event fell in the middle of its interval. With delayed entry or spells, a group's
    prediction follows those at risk, as in `fitted_curves`. A life table needs `all_causes`.

    Args:
        risk: Risks of the event by `time`, to draw in place of the fit's own, such as those of
            `fit.cross_predict(time)`.
        survived: A landmark time, as in `fit.evaluate`. No groups are then drawn.
        cause: One of the competing causes, whose risk is drawn in place of survival, likewise.

    Example:
        >>> held_out = tc.simulation.simulate(500, seed=1)
        >>> tc.plots.calibration(fit, held_out, 5, groups=5).get_xlabel()
        'Predicted survival at 5'
    """
    frame, columns = fits.rows_with(fit, data), fits.columns_of(fit)
    if columns.has_background and not all_causes:
        raise ValueError(
            "A calibration plot cannot allow for a background hazard: the fit predicts net "
            "survival, and Kaplan-Meier counts every death. With a life table, pass "
            "all_causes=True."
        )
    end, options = fits.one_time(fit, time, "time"), fits.causes_option(fit, all_causes)
    everyone = Cohort(columns, frame, isinstance(fit, CausesFit), all_causes)
    has_groups = survived is None and cause is None and (risk is None or not everyone.is_delayed)
    is_defined = not (everyone.is_delayed or columns.upper or fits.is_net(fit, all_causes))
    curve, points = None, None
    if is_defined or not has_groups or risk is not None:
        assessment = Assessment.of(model_of(fit), frame, end, survived)
        outcomes, risks = _of_cause(
            assessment, _risks(assessment, fit if risk is None else risk), cause
        )
        if not has_groups or outcomes.can_judge(float(assessment.ends[0])):
            curve = calibration_curve(outcomes, float(assessment.ends[0]), risks)
    if has_groups:
        own = risk is None
        predicted = (
            fit.survival(frame, end, point=True, **options)["estimate"].to_numpy()
            if own
            else 1 - risks
        )
        weights = everyone.spans[2] * (everyone.spans[0] < end)
        points = _in_groups(
            fit, everyone, predicted, weights, end, check_count("groups", groups, 1)
        )
    elif curve is None:
        raise ValueError("There are too few cases, controls or distinct risks for a smooth curve.")
    else:
        predicted, weights = risks[outcomes.rows], outcomes.counts * outcomes.sampling
        predicted = 1 - predicted if cause is None else predicted
    ax, handles = canvas.axes(ax), list[Any]()
    if points is not None:
        x, y, lower, upper = points
        style: canvas.Style = {
            "fmt": "o",
            "color": canvas.COLOURS[0],
            "linewidth": 1,
            "markersize": 4,
        }
        handles.append(
            ax.errorbar(x, y, np.abs([y - lower, upper - y]), label="In groups", **style)
        )
    ax.axline((predicted[weights > 0][0],) * 2, slope=1, color="0.5", linestyle="--", linewidth=0.8)
    if curve is not None:
        x, y, lower, upper = 1 - curve if cause is None else curve
        handles += ax.plot(x, y, color=canvas.COLOURS[1], label="Smooth", zorder=1.9)
        canvas.band(ax, x, lower, upper, {"color": canvas.COLOURS[1]}, alpha=0.2)
    _histogram(ax, predicted[weights > 0], weights[weights > 0])
    name = fits.named("survival", fit, all_causes).lower() if cause is None else f"risk{_of(cause)}"
    name = f"Predicted {name} at {end:g}"
    if survived is not None:
        name += f", from {assessment.start:g}"
    elif everyone.is_delayed:
        name += ", among those at risk"
    return canvas.finish(ax, name, "Observed, with its 95% interval", handles * (len(handles) > 1))


def _in_groups(
    fit: AnyFit, everyone: Cohort, predicted: Array, weights: Array, end: float, groups: int
) -> Array:
    """Each group's mean prediction, and its observed survival with the ends of its interval."""
    group, points = _grouped(predicted, weights, groups), []
    for own in ((group == code) & (weights > 0) for code in np.unique(group[weights > 0])):
        cohort, at = everyone.where(own), np.array([end])
        seen = np.concatenate([cohort.observed_at(at), *cohort.interval(at, 0.95)])
        if cohort.is_delayed:
            cohort.warn_if_emptied(end)
            expected = cohort.fitted_survival(fit, end, None)["estimate"].iloc[-1]
        else:
            expected = np.average(predicted[own], weights=weights[own])
        points.append([expected, *(seen if cohort.end >= end or seen[0] < 1e-9 else seen * np.nan)])
    table = np.array(points).reshape(-1, 4).T
    if (unseen := np.isnan(table[1])).all():
        raise ValueError(f"No row is followed up to time {end:g}. Choose an earlier one.")
    if unseen.any():
        warn(
            DataWarning(
                f"{unseen.sum()} of the {len(unseen)} groups are not drawn, since none of their "
                f"rows is followed up to time {end:g}. Choose an earlier time, or fewer groups."
            )
        )
    return table


def _grouped(predicted: Array, weights: Array, groups: int) -> Array:
    """Each row's group, by the share of the weight that lies below the middle of its ties."""
    # Equal rows can get predictions that differ in their last digits, and these share a rank.
    places = ranks_of(predicted)
    tied = np.bincount(places, weights)
    below = (tied.cumsum() - tied / 2) / (tied.sum() or 1.0)
    return np.floor(groups * below[places])


def _histogram(ax: Axes, values: Array, weights: Array) -> None:
    """Draw a histogram along the foot of the axes, in room that is made for it."""
    if np.ptp(values) < 1e-6:
        return
    heights, edges = np.histogram(values, _BARS, weights=weights)
    low, high = ax.get_ylim()
    style: canvas.Style = {"color": "0.6", "fill": True, "linewidth": 0, "gid": "predictions"}
    ax.stairs(
        _BARS_HEIGHT * heights / heights.max(), edges, transform=ax.get_xaxis_transform(), **style
    )
    ax.set_ylim(low - _BARS_HEIGHT * (high - low), high)
    ax.set_yticks([tick for tick in ax.get_yticks() if max(low, 0) - 1e-9 <= tick <= min(high, 1)])


def _of(cause: Any) -> str:
    return "" if cause is None else f" of {'' if isinstance(cause, str) else 'cause '}{cause}"


def _risks(assessment: Assessment, source: Any) -> Array:
    """The risks of a fit, or those given, (rows, causes)."""
    if not isinstance(source, Fitted):
        return assessment.given(source, "risk")[..., 0]
    assessment.check_rival(model_of(source))
    return assessment.risks(model_of(source))[..., 0]


def _of_cause(assessment: Assessment, risks: Array, cause: Any) -> tuple[Outcomes, Array]:
    """The outcomes with one cause as the event, or else any cause, and each row's risk of that."""
    causes, outcomes = assessment.model.causes, assessment.outcomes
    if cause is None:
        return outcomes.for_causes(range(1, len(causes) + 1)), risks.sum(1)
    if cause not in causes:
        known = "the fit is of one event" if causes == [None] else f"they are {listed(causes, 20)}"
        raise ValueError(f"There is no competing cause {cause!r}: {known}.")
    return outcomes.for_causes([causes.index(cause) + 1]), risks[:, causes.index(cause)]


@with_default_settings
def decision_curve(
    fit: Any,
    data: Any,
    time: Any,
    *,
    thresholds: Any = None,
    risk: Any = None,
    survived: Any = None,
    cause: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The net benefit of treating those whose risk by `time` is at least each threshold.

    At a threshold p it is the share of true positives, less that of false ones times p / (1 − p).
    A model is useful where it beats both treating all and treating none.

    Args:
        fit: A fit, or a dict by name of at least one fit and of any other models' risks.
        thresholds: Between 0 and 1. By default they run up to the highest risks.
        risk: Risks to draw in place of the fit's own, such as those of `fit.cross_predict(time)`,
            or a dict of them by name.
        survived: A landmark time, as in `fit.evaluate`.
        cause: One of the competing causes. By default the event is any of them.

    Example:
        >>> held_out = tc.simulation.simulate(500, seed=1)
        >>> tc.plots.decision_curve(fit, held_out, 5).get_legend_handles_labels()[1]
        ['Model', 'Treat all', 'Treat none']
    """
    own = {name: x for name, x in fits.by_name(fit).items() if isinstance(x, Fitted)}
    first = model_of(next(iter(own.values()), fit))
    end, sources = (
        fits.one_time(first.fit, time, "time"),
        fits.by_name(fit if risk is None else risk),
    )
    canvas.check_curves(len(sources), "There are")
    assessment = Assessment.of(first, fits.rows_with(own, data), end, survived)
    risks = {}
    for name, source in sources.items():
        outcomes, values = _of_cause(assessment, _risks(assessment, source), cause)
        risks[name] = values[outcomes.rows]
    status = outcomes.at(float(assessment.ends[0]))
    if thresholds is None:
        highest = max(
            float(status.case.detach().sum()), *(np.quantile(x, 0.99) for x in risks.values())
        )
        thresholds = np.linspace(0, min(1.1 * highest, 0.99), 101)[1:]
    x = np.sort(np.asarray(thresholds, float).ravel())
    if not len(x) or not ((x > 0) & (x < 1)).all():
        raise ValueError(f"thresholds must lie between 0 and 1; got {listed(x) or 'none'}.")
    warn(*outcomes.doubts(end, status))
    assessment.warn_if_seen(*(model_of(x) for x in sources.values() if isinstance(x, Fitted)))
    ax = canvas.axes(ax)
    for (name, values), style in zip(risks.items(), canvas.styles(), strict=False):
        label = canvas.label("Model" if name is None else name)
        ax.plot(x, net_benefit(status, values, x), label=label, **style)
    everyone = net_benefit(status, np.ones(len(outcomes.rows)), x)
    ax.plot(x, everyone, color="0.6", linewidth=2.5, alpha=0.6, label="Treat all", zorder=1)
    ax.plot(x, 0 * x, color="black", linewidth=0.6, label="Treat none", zorder=1)
    most = float(status.case.detach().sum())
    ax.set_ylim(-0.15 * most, 1.05 * most)
    return canvas.finish(ax, f"Threshold for the risk{_of(cause)} by {end:g}", "Net benefit")


@with_default_settings
def importance(
    fit: AnyFit | pd.DataFrame, data: Any = None, *, most: int = 20, ax: Axes | None = None
) -> Axes:
    """The log score that is lost when each variable is permuted, with its interval.

    Pass the table of `fit.importance` in place of the fit, to choose its options. Only the `most`
    important variables are drawn.

    Example:
        >>> [label.get_text() for label in tc.plots.importance(fit).get_yticklabels()]
        ['w1', 'w2']
    """
    most = check_count("most", most, 1)
    if not isinstance(fit, pd.DataFrame):
        fit = model_of(fit).fit.importance(data)
    elif data is not None or fit.index.names != ["variable"] or not set(COLUMNS) <= set(fit):
        raise ValueError(
            "Pass a fit and its data, or else the table that fit.importance() returns."
        )
    table, ax = fit.nlargest(most, "estimate"), canvas.axes(ax)
    places, colour = -np.arange(len(table)), canvas.COLOURS[0]
    ax.plot(table["estimate"], places, "o", color=colour, markersize=4)
    ax.hlines(places, table["lower"], table["upper"], colour, linewidth=1)
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_ylim(0.4 - len(table), 0.6)
    canvas.name_rows(ax, places, [canvas.label(name) for name in table.index])
    shown = f"The first {most} of {len(fit):,}" if len(fit) > most else ""
    return canvas.finish(ax, "Log score lost by permuting", shown)
