"""Recovering the truth under each study design and model family, and the cost of ignoring a design.

All data have w1 ~ N(0, 1) to one decimal, w2 ~ Bernoulli(1/2), and the paper's coefficients for
40% cured. They are drawn here, with no code from the package.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import torchcure as tc
from experiments.recovery import estimates, fit_replicates, performance
from experiments.runner import Run, Tables, in_batches, seed_for

ROWS, BATCH, SCALE, END = 400, 50, 9.03, 30.0
TRUTH = {
    ("incidence", "Intercept"): 0.3,
    ("incidence", "w1"): 1.0,
    ("incidence", "w2"): -0.75,
    ("latency", "w1"): 0.4,
    ("latency", "w2"): -0.4,
}
B0, B1, B2, G1, G2 = TRUTH.values()
PLAIN = {"time": "time", "event": "event"}


def weibull(cumulative: np.ndarray, shape: float = 2) -> np.ndarray:
    """The time at which H0 reaches each level. For any shape, H0(END) is the paper's."""
    return END * (cumulative / (END / SCALE) ** 2) ** (1 / shape)


def stepwise(cumulative: np.ndarray) -> np.ndarray:
    """The same for a hazard that is constant on each fifth of [0, END]."""
    levels = END / 5 * np.cumsum([0, 0.05, 0.25, 0.1, 0.5, 0.9])
    return np.interp(cumulative, levels, np.linspace(0, END, 6), right=np.inf)


def subjects(
    rng: Generator, n: int, family: str = "promotion", baseline: Callable = weibull
) -> pd.DataFrame:
    """Covariates, and an event time that is infinite for the cured."""
    w1, w2 = rng.standard_normal(n).round(1), rng.integers(2, size=n)
    theta, risk = np.exp(B0 + B1 * w1 + B2 * w2), np.exp(G1 * w1 + G2 * w2)
    causes = rng.poisson(theta) if family == "promotion" else rng.random(n) < theta / (1 + theta)
    with np.errstate(divide="ignore"):
        cumulative = rng.exponential(size=n) / (causes * risk)
    return pd.DataFrame({"w1": w1, "w2": w2, "onset": baseline(cumulative)})


def censored(rng: Generator, data: pd.DataFrame) -> pd.DataFrame:
    leaves = rng.uniform(0.8 * END, 1.2 * END, len(data))
    return data.assign(time=np.minimum(data["onset"], leaves), event=data["onset"] <= leaves)


def delayed_entry(rng: Generator) -> pd.DataFrame:
    """Three in four enter late, and are seen only if they are still event-free."""
    data = censored(rng, subjects(rng, 3 * ROWS))
    data["entry"] = rng.uniform(-3, 9, len(data)).clip(min=0)
    return data[data["entry"] < data["time"]].head(ROWS)


def time_varying(rng: Generator) -> pd.DataFrame:
    """w2 turns from 0 to 1 at a random time, and from then on the hazard is that of w2 = 1."""
    w1, switch = rng.standard_normal(ROWS).round(1), rng.uniform(-8, 12, ROWS).clip(min=0)
    # Half never switch: without them the data would show no plateau for w2 = 0.
    switch[ROWS // 2 :] = np.inf

    def onset(w2: int, start: np.ndarray) -> np.ndarray:
        theta, risk = np.exp(B0 + B1 * w1 + B2 * w2), np.exp(G1 * w1 + G2 * w2)
        left = np.exp(-risk * (start / SCALE) ** 2) - rng.exponential(size=ROWS) / theta
        with np.errstate(divide="ignore"):
            return SCALE * np.sqrt(-np.log(left.clip(min=0)) / risk)

    first = onset(0, np.zeros(ROWS))
    early = first <= switch
    data = pd.DataFrame({"w1": w1, "onset": np.where(early, first, onset(1, switch))})
    data = censored(rng, data)
    before = data.assign(entry=0.0, time=np.minimum(data["time"], switch), w2=0)
    before["event"] &= early
    return pd.concat([before[switch > 0], data.assign(entry=switch, w2=1)[~early]])


def case_weights(rng: Generator) -> pd.DataFrame:
    """A table of counts, in which the subjects censored at the end share a few rows."""
    data = subjects(rng, ROWS)
    data = data.assign(time=data["onset"].clip(upper=END), event=data["onset"] <= END)
    return data.groupby(["w1", "w2", "time", "event"]).size().reset_index(name="count")


def intervals(rng: Generator) -> pd.DataFrame:
    """Visits come every 2 time units if w2 = 0, and every 6 if w2 = 1. `time` is the detection."""
    data = subjects(rng, ROWS)
    gap = np.where(data["w2"] == 1, 6.0, 2.0)
    offset = gap * rng.random(ROWS)
    last_visit = offset + gap * np.ceil((END - offset) / gap)
    found = offset + gap * np.ceil((data["onset"] - offset) / gap)
    event = found <= last_visit
    return data.assign(
        lower=np.where(event, (found - gap).clip(lower=0), last_visit),
        upper=found.where(event),
        time=np.minimum(found, last_visit),
        event=event,
    )


def background(rng: Generator) -> pd.DataFrame:
    """Deaths from other causes, at a Gompertz rate that rises with w1."""
    data = subjects(rng, ROWS)
    initial, growth = 0.005 * np.exp(0.5 * data["w1"]), 0.05
    other = np.log1p(growth * rng.exponential(size=ROWS) / initial) / growth
    data = censored(rng, data.assign(onset=np.minimum(data["onset"], other)))
    return data.assign(expected=initial * np.exp(growth * data["time"]))


def rounded(rng: Generator) -> pd.DataFrame:
    """Times are rounded up to whole numbers, under a hazard that is highest at first."""
    data = subjects(rng, ROWS, baseline=partial(weibull, shape=0.7))
    step_end = np.ceil(data["onset"])
    return data.assign(time=step_end.clip(upper=END), event=step_end <= END)


def straggler(rng: Generator) -> pd.DataFrame:
    """The subject who is followed longest has an event that the mechanism would not give."""
    data = plain(rng)
    data.loc[data["time"].idxmax(), "event"] = True
    return data


def plain(rng: Generator, **mechanism: Any) -> pd.DataFrame:
    return censored(rng, subjects(rng, ROWS, **mechanism))


# A design's data, the arguments that allow for it, and those that ignore it.
DESIGNS: dict[str, tuple[Callable[[Generator], pd.DataFrame], dict, dict | None]] = {
    "delayed entry": (delayed_entry, PLAIN | {"entry": "entry"}, PLAIN),
    "time-varying": (time_varying, PLAIN | {"entry": "entry"}, None),
    "weights": (case_weights, PLAIN | {"weights": "count"}, PLAIN),
    "intervals": (intervals, {"time": ("lower", "upper")}, PLAIN),
    "rounded times": (rounded, PLAIN, PLAIN | {"rounding": None}),
    "straggler": (straggler, PLAIN, PLAIN | {"spec": tc.Spec(tail="zero")}),
    "background": (
        background,
        PLAIN | {"background": "expected", "spec": tc.Spec(horizon=25)},
        PLAIN,
    ),
    "background, later horizon": (
        background,
        PLAIN | {"background": "expected", "spec": tc.Spec(horizon=33)},
        None,
    ),
    "mixture": (
        partial(plain, family="mixture"),
        PLAIN | {"spec": tc.Spec(family="mixture")},
        None,
    ),
    "piecewise": (
        partial(plain, baseline=stepwise),
        PLAIN | {"spec": tc.Spec.piecewise(5, spacing="linear", horizon=END)},
        None,
    ),
    "increasing": (plain, PLAIN | {"spec": tc.Spec(monotone="increasing")}, None),
    "decreasing": (
        partial(plain, baseline=partial(weibull, shape=0.7)),
        PLAIN | {"spec": tc.Spec(monotone="decreasing")},
        None,
    ),
}


def fit_batch(design: str, replicates: range) -> Tables:
    draw, *analyses = DESIGNS[design]
    frames = [draw(np.random.default_rng(seed_for(design, index))) for index in replicates]
    tables = [
        estimates(fit, TRUTH).assign(design=design, analysis=analysis)
        for analysis, options in zip(("modelled", "ignored"), analyses, strict=True)
        if options is not None
        for fit in fit_replicates(
            frames,
            seed_for(design, analysis, replicates.start),
            draws=160,
            refit=analysis == "modelled",  # A wrong model can take minutes, to no purpose.
            incidence="w1 + w2",
            latency="w1 + w2",
            **options,
        )
    ]
    return {"estimates": pd.concat(tables)}


def main() -> None:
    run = Run.from_command_line("designs", __doc__)
    designs, replicates = (["weights"], 2) if run.quick else (DESIGNS, 200)
    tasks = in_batches(fit_batch, designs, replicates, BATCH)
    if tables := run.complete(tasks):
        run.publish("designs", performance(tables["estimates"], ["design", "analysis"]))


if __name__ == "__main__":
    main()
