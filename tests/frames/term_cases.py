"""Rows for groups, smooths, ridges and offsets, and a formula with one of each kind."""

import numpy as np
import pandas as pd

import torchcure as tc
from torchcure.checks.covariates import doubtful_terms, labels_alike
from torchcure.frames.outcomes import OutcomeColumns
from torchcure.frames.problem import Problem
from torchcure.frames.schema import learn_schema


def _rows(count=240):
    rng, data = np.random.default_rng(0), tc.simulation.simulate(count, cured=40, seed=1)
    data = data[["time", "event", "w1", "w2"]].assign(
        age=rng.uniform(20, 80, count),
        site=rng.choice(list("abcde"), count),
        ward=rng.integers(1, 4, count),
        pair=np.arange(count) // 2,
    )
    return data.join(features(count, 6, "e_"))


def features(rows, columns, prefix, seed=1):
    """Columns in units of their own, and far from 0."""
    rng = np.random.default_rng(seed)
    values = rng.normal(3, 1, (rows, columns)) * (1 + np.arange(columns) % 7)
    return pd.DataFrame(values).add_prefix(prefix)


ROWS = _rows()
# More columns than its 60 rows and the sketch have room for.
WIDE = ROWS[:60].join(features(60, 300, "g"))
EVERY = {
    "incidence": "w1 + s(age, k=6) + (1 | site/ward) + ridge(prefix='e_') + offset(w2 / 10)",
    "latency": "(0 + w1 | site) + (1 | pair) + s(log(age), k=5) + ridge(e_0, exp(w1)) + offset(w2)",
}


def read(incidence, rows=ROWS, latency=None, weights=None, **scope):
    """The schema, the rows as tensors, and the warnings."""
    columns = OutcomeColumns.named(rows, "time", "event", None, weights, None)
    schema, data, sample, formulas = learn_schema(rows, columns, incidence, latency, scope)
    problem = Problem(rows, sample, formulas, schema, None, data, data, data, None, None)
    return schema, data, [*labels_alike(problem), *doubtful_terms(problem)]
