"""Rows with columns of every kind, and formulas over them."""

import numpy as np
import pandas as pd
from hypothesis import strategies as st

from torchcure.formulas.learning import Sample, learn_design, read_terms


def _rows(count=60):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "x": rng.normal(size=count),
            "y": rng.uniform(1, 9, count),
            "a b": rng.normal(5, 2, count),
            "k": rng.integers(-1, 2, count),
            "p": rng.random(count) < 0.5,
            "q": rng.random(count) < 0.5,
            "g": pd.Series(rng.choice(list("abc"), count), dtype=object),
            "o": pd.Categorical(rng.choice(["low", "high"], count), ["low", "mid", "high"], True),
        }
    )


ROWS = _rows()
LISTED = [
    *("x", "y", "`a b`", "g", "g", "C(k)", "Q('a b')", "{x + y}", "I(x**2)", "log(y)", "I(x > 0)"),
    *("C(g, contr.sum)", "C(g, Treatment('b'))", "C(k, contr.poly)", "C(g, contr.helmert)"),
    *("C(g, levels=['c', 'b', 'a'])", "C(g, [[1, 0], [0, 1], [-1, -2]])", "C(x > 0)"),
    *("scale(x)", "center(`a b`)", "standardize(log(y))", "poly(x, 2)", "poly(y, 2, raw=True)"),
    *("bs(y, df=4)", "bs(y, knots=[4], degree=1, include_intercept=True)", "np.clip(x, -1, 1)"),
    *("cr(y, df=3, constraints='center')", "cc(x, df=2, constraints='center')"),
    "scale(poly(y, 2, raw=True))",
]


def formulas(factors):
    forms = [
        "{} + {}",
        "{}:{}",
        "({}):({})",
        "{} * {}",
        "({}) / ({})",
        "{} %in% {}",
        "({} + {})**2",
    ]
    return st.recursive(
        factors,
        lambda inner: st.builds(str.format, st.sampled_from(forms), inner, inner),
        max_leaves=4,
    )


def learn(formula, rows=ROWS, weights=None, **scope):
    """The design and its matrix."""
    sample = Sample(rows, ["time"], {"pd": pd} | scope, weights)
    return learn_design(read_terms(formula, "latency", sample), sample)
