"""Which columns of a design are of lower order than which."""

import numpy as np
import pandas as pd
import pytest

from torchcure.formulas.learning import Sample, learn_design, read_terms

rng = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": rng.uniform(1, 9, 60), "z": rng.normal(size=60)})
FRAME = FRAME.assign(arm=rng.integers(2, size=60), g=rng.choice(list("abc"), 60))
RAW = "poly(x, 3, raw=True)"


def lower(formula):
    sample = Sample(FRAME, (), {})
    design, _ = learn_design(read_terms(formula, "incidence", sample), sample)
    pairs = zip(design.columns, design.lower_order(), strict=True)
    return {name: {design.columns[k] for k in own} for name, own in pairs}


@pytest.mark.parametrize(
    ("formula", "column", "expected"),
    [
        ("arm * x + z", "arm:x", {"arm", "x"}),
        ("I(arm * x) + arm + x", "I(arm * x)", {"arm", "x"}),
        ("g + g:x", "g[a]:x", {"g[T.b]", "g[T.c]"}),
        ("I(x**2) + x", "I(x ** 2)", {"x"}),
        ("I((x - 3)**3) + np.square(x) + x", "I((x - 3) ** 3)", {"x", "np.square(x)"}),
        ("I(x**2) + x.pow(3)", "x.pow(3)", {"I(x ** 2)"}),
        ("arm:I(x**2) + arm:x", "arm:I(x ** 2)", {"arm:x"}),
        ("I(x**2):z + x:I(z**2)", "x:I(z ** 2)", set()),
        (RAW, f"{RAW}[2]", {f"{RAW}[0]", f"{RAW}[1]"}),
        (f"g:{RAW}", f"g[b]:{RAW}[1]", {f"g[{k}]:{RAW}[0]" for k in "abc"}),
        ("log(x) + x", "log(x)", {"x"}),
        ("I(log(x)**2) + log(x)", "I(log(x) ** 2)", {"log(x)"}),
        ("log(x) + np.sqrt(x)", "np.sqrt(x)", {"log(x)"}),
    ],
)
def test_a_column_is_above_the_simpler_ones_of_its_variables(formula, column, expected):
    assert lower(formula)[column] == expected


def test_main_effects_and_the_columns_of_one_basis_have_none():
    assert not any(lower("bs(x, df=5) + g + C(arm) + z").values())


def test_the_relation_is_transitive_and_has_no_cycles():
    below = lower(f"(g + log(x) + {RAW} + I(x > 3) + bs(z, df=4))**2 + arm:x:z")
    assert any(below.values())
    for name, own in below.items():
        assert name not in own
        assert all(below[other] <= own for other in own)
