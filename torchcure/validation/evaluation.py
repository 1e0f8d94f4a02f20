"""`evaluate`: from any model's risks to a table of metrics with intervals."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from scipy import special

from torchcure._settings import check_number
from torchcure._torch_settings import with_default_settings
from torchcure.columns.reading import (
    Array,
    factorized,
    find_levels,
    listed,
    non_negative,
    numbers,
    refuse_rows,
)
from torchcure.columns.tables import as_values, is_table, to_pandas
from torchcure.exceptions import DataWarning, warn
from torchcure.validation.metrics import METRICS, Metric
from torchcure.validation.outcomes import Outcomes

COLUMNS = ["estimate", "lower", "upper"]
# A risk may stray so far past 0 or 1 by rounding, even in float32.
_ROUNDING = 1e-6


class Question(NamedTuple):
    """The predictions of one cause's risk.

    Attributes:
        times: As they are reported, (m,). An infinite one is for the risk of ever having the event.
        ends: The times by which an event makes a case, (m,).
        risks: One model's, or two to compare, each (rows, m).
    """

    times: Array
    ends: Array
    risks: list[Array]
    cause: int = 1


@with_default_settings
def evaluate(
    risk: Any,
    time: Any,
    event: Any,
    times: Any,
    *,
    versus: Any = None,
    weights: Any = None,
    level: float = 0.95,
    sampling_weights: Any = None,
    by: Any = None,
    entry: Any = None,
    survived: Any = None,
    cause: Any = None,
) -> pd.DataFrame:
    """Discrimination and calibration of any model's predictions, with confidence intervals.

    The metrics are `concordance` (Uno's C-index), `auc`, `brier`, `integrated_brier`,
    `scaled_brier`, `observed_over_expected` and `calibration_slope`. Censoring is allowed for by
    inverse probability weights, from Kaplan-Meier on these rows.

    Args:
        risk: Each row's probability of the event by each of the times, (rows, times).
        time, event: Each row's time, and 1 or True for an event.
        times: When to evaluate. At infinity the risk is 1 − P(cured), the cases are all the
            events, and only `auc` and `concordance` are given.
        versus: Another model's risks. The table then holds paired differences, this less that.
        weights: How many subjects each row stands for.
        sampling_weights: Survey, case-cohort or propensity weights, on any scale.
        by: Each row's subgroup. The index then starts with it.
        entry: The times at which rows came under observation. Delayed entry needs `survived`.
        survived: A landmark time. Only the rows at risk then are evaluated, and the risks must be
            conditional on having reached it. Other rows' risks may be NaN.
        cause: For competing risks, the value of `event` that is predicted. 0 marks a censoring.

    Returns:
        A frame by (metric, time), with the columns estimate, lower and upper.

    Example:
        >>> import torchcure as tc
        >>> data = tc.simulation.simulate(300, seed=0)
        >>> risk = 1 / (1 + (-data["w1"]).transform("exp"))
        >>> tc.evaluate(risk, data["time"], data["event"], 10).loc["auc"]
              estimate  lower  upper
        time
        10.0      0.85   0.80   0.89
    """
    given = {"time": time, "event": event, "weights": weights, "entry": entry, "by": by}
    given |= {"sampling_weights": sampling_weights, "risk": risk, "versus": versus}
    _check_labels(given)
    time = _column(time, "time")
    columns = {
        name: _column(given[name], name, len(time))
        for name in ("event", "weights", "sampling_weights", "entry", "by")
        if given[name] is not None or name == "event"
    }
    exits, ones = non_negative(time), np.ones(len(time))
    counts, sampling, entries = (
        non_negative(columns[name]) if name in columns else default
        for name, default in (("weights", ones), ("sampling_weights", ones), ("entry", 0 * ones))
    )
    refuse_rows(time, entries > exits, "is earlier than 'entry'")
    start = None if survived is None else one_time(survived)
    kept = at_risk(entries, exits, start, counts * sampling)
    outcomes = Outcomes.of(exits, _causes(columns["event"], cause), counts, sampling, kept)
    asked = read_times(times)
    risks = [read_risks(risk, "risk", asked, outcomes, len(time))]
    risks += [] if versus is None else [read_risks(versus, "versus", asked, outcomes, len(time))]
    last_event = outcomes.time[outcomes.cause == 1].max(initial=0.0)
    question = Question(asked, np.where(np.isinf(asked), last_event, asked), risks)
    return tabulate(outcomes, {None: question}, columns.get("by"), level)


def _check_labels(given: Mapping[str, Any]) -> None:
    """Rows are paired by position, so pandas objects must have the same labels in one order."""
    labels = [
        (name, x.index) for name, x in given.items() if isinstance(x, pd.Series | pd.DataFrame)
    ]
    for name, index in labels[1:]:
        if len(index) == len(labels[0][1]) and not index.equals(labels[0][1]):
            first = labels[0][0]
            raise ValueError(
                f"{first} and {name} have different row labels, or the same in different orders. "
                f"To pair them by label, pass {name}.loc[{first}.index]; to pair them by position, "
                f"pass {name}.to_numpy()."
            )


def _array(values: Any) -> Any:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        return (values.double() if values.dtype == torch.bfloat16 else values).numpy()
    return to_pandas(values) if is_table(values) else as_values(values)


def _column(values: Any, name: str, rows: int | None = None) -> pd.Series:
    values = _array(values)
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = pd.DataFrame(values).iloc[:, 0]
    if np.ndim(values) != 1 or rows not in (None, len(values)):
        each = "row" if rows is None else f"of the {rows:,} rows of time"
        found = repr(values) if np.ndim(values) == 0 else f"the shape {np.shape(values)}"
        raise ValueError(f"{name} must hold one value for each {each}; got {found}.")
    column = pd.Series(values)
    return column if name == "by" and column.name is not None else column.rename(name)


def _causes(event: pd.Series, cause: Any) -> NDArray[np.intp]:
    """0 for a censoring, 1 for the event that is predicted, and 2 for a competing one."""
    codes, labels = factorized(event)
    if cause is None and any(label not in (0, 1) for label in labels):
        raise ValueError(
            "event must be 1 or True for an event and 0 or False for censoring, but it holds "
            f"{listed(labels)}. For competing risks, say which of them is predicted as cause=."
        )
    if cause is not None and any(isinstance(label, str) for label in labels) and 0 not in labels:
        raise ValueError(f"Code the causes as numbers, with 0 for censoring; got {listed(labels)}.")
    if cause is not None and (cause == 0 or cause not in labels):
        raise ValueError(
            f"cause must be one of {listed(x for x in labels if x != 0)}; got {cause!r}."
        )
    own = 1 if cause is None else cause
    return np.array([0 if x == 0 else 1 if x == own else 2 for x in labels], np.intp)[codes]


def read_times(times: Any, name: str = "times") -> Array:
    """Distinct times, which may be infinite. Timedeltas are read in days."""
    values = _array(times)
    if isinstance(values, str) or np.ndim(values) > 1 or np.size(values) == 0:
        raise ValueError(f"{name} must be one time or a flat list of times, shared by all rows.")
    read = numbers(pd.Series(values if np.ndim(values) else np.atleast_1d(values), name=name))
    if not (read >= 0).all() or len(np.unique(read)) < len(read):
        raise ValueError(
            f"{name} must not be negative, missing or repeated; got {listed(read, 10)}."
        )
    return read


def one_time(survived: Any) -> float:
    start, *others = read_times(survived, "survived")
    if others or math.isinf(start):
        raise ValueError("survived must be one finite time: the landmark, which all rows share.")
    return float(start)


def at_risk(entry: Array, exit: Array, start: float | None, weights: Array) -> Any:
    """The mask of those at risk at a landmark. With none, everybody must be from time 0."""
    if start is None and (late := entry[weights > 0] > 0).any():
        raise ValueError(
            f"{late.sum():,} subjects enter late, and with delayed entry the metrics are defined "
            "only from a landmark time. Pass survived=s, to evaluate those at risk at s."
        )
    return (entry <= start) & (exit > start) if start else entry == 0


def read_risks(risk: Any, name: str, times: Array, outcomes: Outcomes, rows: int) -> Array:
    """Probabilities, (rows, times). Only those of the evaluated rows are checked."""
    risk = _array(risk)
    if isinstance(risk, pd.DataFrame) and {"estimate", "median", "mean"} & set(risk.columns):
        raise ValueError(
            f"{name} is a torchcure prediction. Use fit.evaluate, or pass probabilities of the "
            'event with a column for each time, such as 1 - survival["median"].unstack().'
        )
    is_by_time = isinstance(risk, pd.DataFrame) and risk.columns.dtype.kind == "f"
    if is_by_time and risk.shape[1] == len(times) and not np.allclose(risk.columns, times):
        raise ValueError(f"{name} is for the times {listed(risk.columns)}, not {listed(times)}.")
    is_pandas = isinstance(risk, pd.Series | pd.DataFrame)
    values = risk.to_numpy(float, na_value=np.nan) if is_pandas else np.asarray(risk, float)
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != (rows, len(times)):
        raise ValueError(
            f"{name} must have a row for each of the {rows:,} rows and a column for each of the "
            f"{len(times):,} times; got the shape {np.shape(risk)}."
        )
    used = values[outcomes.rows]
    if (is_bad := ~(np.abs(used - 0.5) <= 0.5 + _ROUNDING)).any():
        raise ValueError(
            f"{name} must hold probabilities of the event, from 0 to 1, but {is_bad.sum():,} "
            f"values are missing or outside that range, such as {listed(used[is_bad][:3])}. Turn a "
            "score or a hazard ratio into 1 - survival first."
        )
    if (used[:, times.argmax()] < used[:, times.argmin()] - _ROUNDING).mean() > 0.5:
        warn(
            DataWarning(
                f"Most rows of {name} fall with time. If they are survival, pass 1 - {name}."
            )
        )
    return values.clip(0, 1)


@contextmanager
def blamed(where: str) -> Iterator[None]:
    """Open an error with the subgroup, cause or fold that it is about."""
    try:
        yield
    except ValueError as error:
        if not where:
            raise
        raise ValueError(f"{where}: {error}") from error


def tabulate(
    outcomes: Outcomes, questions: Mapping[Any, Question], by: pd.Series | None, level: float
) -> pd.DataFrame:
    """The metrics by cause, subgroup, name and time. A cause of None is left out of the index."""
    width = special.ndtri((1 + check_number("level", level, 0, 1)) / 2)
    groups: dict[Any, Outcomes] = {None: outcomes}
    if by is not None and len(outcomes.rows):
        codes, labels = factorized(by.iloc[outcomes.rows])
        places = np.full(len(by), -1)
        places[outcomes.rows] = codes
        order = find_levels(by.iloc[outcomes.rows])
        groups = {label: outcomes.where(places == labels.index(label)) for label in order}
    rows, doubts = dict[Any, list[float]](), list[Warning]()
    for cause, question in questions.items():
        for label, group in groups.items():
            keys = {"cause": cause, "by": label}
            keys = {name: key for name, key in keys.items() if key is not None}
            where = " and ".join(
                f"cause {key!r}" if name == "cause" else f"{getattr(by, 'name', name)} = {key!r}"
                for name, key in keys.items()
            )
            with blamed(where and f"For {where}"), torch.enable_grad():
                found, own = _measure(group, question, width)
            rows |= {(*keys.values(), *key): row for key, row in found.items()}
            doubts += [DataWarning(f"For {where}: {x}") if where else x for x in own]
    warn(*doubts[:1])
    names = ["cause"] * (None not in questions) + ([] if by is None else [by.name])
    index = pd.MultiIndex.from_tuples(rows, names=[*names, "metric", "time"])
    return pd.DataFrame(list(rows.values()), _in_given_order(index), COLUMNS)


def _in_given_order(index: pd.MultiIndex) -> pd.MultiIndex:
    """The index with its levels as they occur, so that pandas takes it as sorted."""
    outer: Any = [index.get_level_values(k).factorize() for k in range(index.nlevels - 1)]
    codes, levels = zip(*outer, (index.codes[-1], index.levels[-1]), strict=True)
    return pd.MultiIndex(levels, codes, names=index.names)


def _measure(
    outcomes: Outcomes, question: Question, width: float
) -> tuple[dict[tuple[str, float], list[float]], list[Warning]]:
    """One group's rows of the table, and its warnings. `width` is in standard errors."""
    found: dict[str, dict[float, list[float]]] = {}
    for name, metric in METRICS.items():
        found |= {name: {}} | ({f"integrated_{name}": {}} if metric.is_integrated else {})
    # An estimate is followed by its influence function in one array, so that both add up alike.
    previous, areas, doubts = dict[str, tuple[float, Array]](), dict[str, Any](), list[Warning]()
    is_paired = len(question.risks) > 1
    for column in np.argsort(question.times):
        time, end = float(question.times[column]), float(question.ends[column])
        with blamed("An infinite time stands for the horizon of cure" * math.isinf(time)):
            status = outcomes.at(end, question.cause)
        doubts += outcomes.doubts(end, status)
        risks = [torch.from_numpy(x[outcomes.rows, column]) for x in question.risks]
        for name, metric in METRICS.items():
            if math.isinf(time) and not metric.uses_ranks:
                continue
            value, *others = (metric.function(status, risk) for risk in risks)
            value = value - sum(others)
            estimate = np.append(value.item(), outcomes.influence(value))
            scale = Metric(metric.function) if is_paired else metric
            found[name][time] = _interval(estimate, scale, width)
            if metric.is_integrated and name in previous:
                last, before = previous[name]
                areas[name] = areas.get(name, 0.0) + (time - last) * (before + estimate) / 2
                mean = areas[name] / (time - question.times.min())
                found[f"integrated_{name}"][time] = _interval(mean, scale, width)
            previous[name] = time, estimate
    return {(name, t): row for name, own in found.items() for t, row in own.items()}, doubts


def _interval(estimate: Array, metric: Metric, width: float) -> list[float]:
    """An estimate and its Wald interval, on the logit or log scale if the metric has bounds."""
    if not math.isfinite(value := float(estimate[0])):
        return [value, math.nan, math.nan]
    least, most = metric.least, metric.most
    value, errors = (
        min(max(value, least), most),
        np.array([-width, width]) * np.linalg.norm(estimate[1:]),
    )
    below, above = value - least, most - value
    if not min(below, above) > 0:
        ends = np.clip(value + errors, least, most)
    elif math.isfinite(below + above):
        logits = math.log(below / above) + errors * (1 / below + 1 / above)
        ends = least + (most - least) * special.expit(logits)
    elif math.isfinite(below):
        ends = least + below * np.exp(errors / below)
    elif math.isfinite(above):
        ends = most - above * np.exp(-errors / above)
    else:
        ends = value + errors
    return [value, min(ends[0], value), max(ends[1], value)]
