"""Format 3 as tables: each name in a file, the attribute that it fills, and what it may be.

The names on the left belong to the format, and stay when an attribute is renamed. A new field
takes a line here, and in format2.py the value that older fits get.
"""

import re
from typing import Any

import torch

from torchcure.empirical.follow_up import FollowUp
from torchcure.exceptions import DataWarning, FollowUpWarning, MisfitWarning
from torchcure.formulas.design import Design
from torchcure.frames.outcomes import OutcomeColumns
from torchcure.frames.state import Census
from torchcure.frames.status import MOST_CAUSES
from torchcure.lifetables.link import OLDEST, PER_YEAR
from torchcure.model.layout import Layout
from torchcure.model.spec import Spec
from torchcure.posterior.options import MAX_CHAINS, Plan
from torchcure.storage.designs import ONLY_LISTED, UnlistedFormulaError, design_from
from torchcure.storage.labels import index_from
from torchcure.storage.rules import (
    LARGEST,
    Record,
    Rule,
    Slot,
    count,
    expect,
    flag,
    label,
    list_of,
    number,
    one_of,
    optional,
    positive,
    text,
)

# A Spec checks its own choices and limits.
SPEC = Record(Spec, {
    "family":         ("family",         text),
    "tail":           ("tail",           text),
    "tail_weight":    ("tail_weight",    optional(positive)),
    "cure_by":        ("cure_by",        optional(positive)),
    "horizon":        ("horizon",        optional(positive)),
    "baseline":       ("baseline",       text),
    "knots":          ("knots",          count()),
    "spacing":        ("spacing",        text),
    "monotone":       ("monotone",       optional(text)),
    "time_scale":     ("time_scale",     text),
    "bins":           ("bins",           optional(count())),
    "standardize":    ("standardize",    flag),
    "pinned_value":   ("pinned_value",   number()),
    "penalty_order":  ("penalty_order",  count()),
    "ridge":          ("ridge",          number(0)),
    "level_sd":       ("level_sd",       positive),
    "nu":             ("nu",             positive),
    "a":              ("a",              positive),
    "b":              ("b",              positive),
    "intercept_mean": ("intercept_mean", optional(number())),
    "intercept_sd":   ("intercept_sd",   optional(positive)),
    "incidence_sd":   ("incidence_sd",   positive),
    "latency_sd":     ("latency_sd",     positive),
})  # fmt: skip
PLAN = Record(Plan, {
    "method": ("method", one_of("mcmc", "laplace")),
    "kernel": ("kernel", one_of("block", "roaming", "univariate")),
    "chains": ("chains", count(1, MAX_CHAINS)),
    "warmup": ("warmup", count()),
    "draws":  ("draws",  count(1)),
    "seed":   ("seed",   count()),
    "dtype":  ("dtype",  one_of("float64", "float32")),
})  # fmt: skip
_DIRECTIONS = ("up", "down", "middle", "nearest", "discrete")
OUTCOMES = Record(OutcomeColumns, {
    "time":              ("time",              text),
    "event":             ("event",             optional(text)),
    "upper":             ("upper",             optional(text)),
    "entry":             ("entry",             optional(text)),
    "weights":           ("weights",           optional(text)),
    "sampling_weights":  ("sampling_weights",  optional(text)),
    "subject":           ("subject",           optional(text)),
    "background":        ("background",        optional(text)),
    "in_days":           ("in_days",           flag),
    "step":              ("step",              optional(number(1e-300))),
    "direction":         ("direction",         one_of(*_DIRECTIONS)),
    "rounds_censorings": ("rounds_censorings", flag),
    "study_end":         ("study_end",         optional(number(0))),
})  # fmt: skip
STATUS = Record(dict, {
    "cause":    ("cause",    label),
    "causes":   ("causes",   list_of(label, MOST_CAUSES)),
    "censored": ("censored", list_of(label)),
})  # fmt: skip
LIFE_TABLE = Record(dict, {
    "age":        ("age",        text),
    "year":       ("year",       optional(text)),
    "unit":       ("unit",       one_of(*PER_YEAR)),
    "multiplier": ("multiplier", positive),
    "by":         ("by",         list_of(text, 100)),
    "strata":     ("strata",     list_of(list_of(label, 100), 10**6)),
    "end":        ("end",        optional(number(0, 1e6))),
})  # fmt: skip
CENSUS = Record(Census, {"rows": ("rows", count(1)), "events": ("events", count(1))})
FOLLOW_UP = Record(FollowUp, {
    "late_share":               ("late_share",               number(0, 1 + 1e-9)),
    "followed_past_last_event": ("followed_past_last_event", number(0)),
    "last_event":               ("last_event",               number(0)),
    "last_time":                ("last_time",                number(0)),
    "maller_zhou_p":            ("maller_zhou_p",            number(0, 1)),
    "is_excess":                ("is_excess",                flag),
    "rests_on_one_event":       ("rests_on_one_event",       flag),
})  # fmt: skip

WARNINGS = {"data": DataWarning, "follow_up": FollowUpWarning, "misfit": MisfitWarning}
WARNING = Record(lambda kind, message: WARNINGS[kind](message), {
    "kind":    ("kind",    one_of(*WARNINGS)),
    "message": ("message", text),
})  # fmt: skip


def _digest(name: str, value: Any) -> Any:
    expect(re.fullmatch("[0-9a-f]{64}", text(name, value)), name, "a SHA-256 in hex", value)
    return value


def _design(name: str, record: Any) -> Design:
    if isinstance(record, dict) and "formula" in record:
        raise UnlistedFormulaError(f"The {name} design holds a formula as text. {ONLY_LISTED}")
    return design_from(record)


RECORD: dict[str, Rule] = {
    "spec":       SPEC,
    "horizon":    positive,
    "cuts":       optional(list_of(number(0, 1))),
    "clock":      optional(list_of(number(0), 2)),
    "terms":      list_of(lambda _, record: record, 1_000),  # `terms.take` reads each.
    "plan":       PLAN,
    "digest":     _digest,
    "partial":    flag,
    "doubts":     list_of(text, 100),
    "outcomes":   OUTCOMES,
    "status":     optional(STATUS),
    "life_table": optional(LIFE_TABLE),
    "incidence":  _design,
    "latency":    _design,
    "external":   count(),  # the number of rows that outside counts make
    "census":     CENSUS,
    "follow_up":  FOLLOW_UP,
    "warnings":   list_of(WARNING),
    "labels":     optional(index_from),
    "subjects":   optional(index_from),
}  # fmt: skip
# A file of competing events has this as its one name: the record of each cause's fit.
CAUSES = list_of(lambda _, record: record, MOST_CAUSES)


def axes(layout: Layout, chains: int, draws: int, external: int) -> dict[str, int]:
    """The sizes that the tensors' axes name."""
    weights, fixed = len(layout.penalized), sum(term.size for term in layout.fixed)
    diagonal = sum(term.size for term in layout.penalized[1:] if term.size > _MOST_DENSE)
    return {
        "chain": chains,
        "draw": draws,
        "d": layout.size,
        "J": weights,
        "d+J": layout.size + weights,
        "core": layout.core,
        "fringe": layout.size - layout.core,
        "dense": layout.size + weights - diagonal,
        "d+J|0": layout.size + weights if diagonal else 0,
        "external": external,
        "p": layout.widths[0],
        "q": layout.widths[1],
        "column": sum(layout.widths),
        "fixed": fixed,
        "summary": fixed + sum(x.is_penalized for x in layout.others),
    }


_TINY = 1 / LARGEST
# exp(log τ) must be a float64 above 0.
_LOG_TAU = (-700.0, 700.0)
_MOST_STEPS = 256
# The tuning is diagonal within a term that has more coefficients than this.
_MOST_DENSE = 100

# A tensor with no values is left out.
MODE = {"mode": Slot("mode", "d")}
BUFFERS = {
    "centre":     Slot("centre",     "column"),
    "spread":     Slot("spread",     "column", _TINY),
    "prior_mean": Slot("prior_mean", "fixed"),
    "prior_sd":   Slot("prior_sd",   "fixed", _TINY),
}  # fmt: skip
TRACE = {
    "w":          Slot("w",          "chain draw d"),
    "log_tau":    Slot("log_tau",    "chain draw J", *_LOG_TAU),
    "delta":      Slot("delta",      "chain draw J", 0),
    "acceptance": Slot("acceptance", "chain draw", 0, 1),
    "divergent":  Slot("divergent",  "chain draw", 0, 1, torch.bool),
}  # fmt: skip
RATES = {
    "hazards": Slot("hazards", "strata years ages", 0, 1e6),
    "years":   Slot("years",   "years", 0, 1e6),
    "ages":    Slot("ages",    "ages", 0, OLDEST),
}  # fmt: skip
EXTERNAL = {
    "time":      Slot("time",      "external", 0),
    "event":     Slot("event",     "external", 0, 1, torch.bool),
    "entry":     Slot("entry",     "external", 0),
    "upper":     Slot("upper",     "external", 0),
    "weights":   Slot("weights",   "external", 0),
    "incidence": Slot("incidence", "external p"),
    "latency":   Slot("latency",   "external q"),
}  # fmt: skip
BACKGROUND = {"background": Slot("background", "external", 0)}
SANDWICH = {"centre": Slot("centre", "core"), "stretch": Slot("stretch", "core d")}
DIAGNOSTICS = {"rhat": Slot("rhat", "summary", 0)}  # 0 where it is not finite, or not yet known
COORDINATES = {
    "origin":   Slot("origin",   "1 1 d"),
    "basis":    Slot("basis",    "1 core core"),
    "inverse":  Slot("inverse",  "1 core core"),
    "coupling": Slot("coupling", "1 core core"),
    "follow":   Slot("follow",   "1 core fringe"),
    "q0":       Slot("q0",       "1 1 d", 0),
    "lam":      Slot("lam",      "1 J d", 0),
    "b":        Slot("b",        "1 1 d"),
    "log_tau":  Slot("log_tau",  "1 1 J", *_LOG_TAU),
}  # fmt: skip
TUNINGS: dict[str, dict[str, Slot]] = {
    "laplace": {},
    "univariate": {"scale": Slot("scale", "1 1 d", _TINY)},
    "block": {
        "shift":     Slot("shift",     "1 1 d+J"),
        "scale":     Slot("scale",     "1 dense dense"),
        "unscale":   Slot("unscale",   "1 dense dense"),
        "spread":    Slot("spread",    "1 1 d+J|0", _TINY),
        "step_size": Slot("step_size", "1 1 1", _TINY, 10),
        "steps":     Slot("steps",     "1 1 1", 1, _MOST_STEPS),
    },
}  # fmt: skip
TUNINGS["roaming"] = TUNINGS["block"]


def groups(plan: Plan, outcomes: OutcomeColumns) -> dict[str, dict[str, Slot]]:
    """Every tensor but those of the rows, the terms and a life table.

    Its name in the file is "group/name".
    """
    tuning = TUNINGS["laplace" if plan.method == "laplace" else plan.kernel]
    return {
        "model": MODE | BUFFERS,
        "trace": TRACE,
        "diagnostics": DIAGNOSTICS,
        "coordinates": COORDINATES,
        "tuning": tuning,
        "sandwich": {} if outcomes.sampling_weights is None else SANDWICH,
        "external": EXTERNAL | (BACKGROUND if outcomes.has_background else {}),
    }
