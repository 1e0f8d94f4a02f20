"""A formula means what it says, for any rows, or is refused with advice."""

import contextlib
import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from formulaic.transforms import stateful_transform
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import torchcure as tc
from tests.frames.formula_cases import LISTED, ROWS, formulas, learn
from tests.public.seeding import seeded

OWN = [
    *("x.clip(0)", "np.tanh(x)", "pd.cut(x, [-9, 0, 9])", "g.isin(['a'])", "I(x > limit)"),
    *("y.apply(lambda v: v**0.5)", "I(np.array([x**2 for x in x]))", "poly(y, 2)[:, 1]"),
    *("bs(y, knots=y.quantile([0.3, 0.6]))", "bs(y, **options)", "I(x * np.ones(len(x)))"),
    *(
        "I(poly(x, 2) @ [1, 2])",
        "bent(x, by=2)",
        "from_first(x)",
        "C(np.where(x > 0, 'up', 'down'))",
        "hashed(g, levels=2)",
    ),
]


def bent(x, by=1):
    return np.tanh(by * x)


@stateful_transform
def from_first(x, _state=None):
    return x - _state.setdefault("first", x.iloc[0])


SCOPE = {"limit": 0.3, "options": {"df": 4}, "bent": bent, "from_first": from_first}


@seeded(30)
@given(formulas(st.sampled_from(LISTED + OWN)))
@example(" + ".join(LISTED))
@example(" + ".join(OWN))
@example("I([x**2 for x in x])")  # Formulaic cannot put a list in an interaction.
@example("(x + y + g)**2 - x:g + 2.5:`a b` + [x + y]:C(k) - 0")
def test_columns_are_those_of_formulaic(formula):
    context = SCOPE | {"pd": pd}
    expected = formulaic.model_matrix(formula, ROWS, context=context, na_action="ignore").iloc[
        :, 1:
    ]
    design, matrix = learn(formula, **SCOPE)
    assert design.columns == list(expected.columns)
    assert_allclose(matrix, expected.to_numpy(float), rtol=1e-12, atol=1e-14)


ALONE = ["scale({})", "center({})", "np.abs({})", "({} * {})", "({} > {}) * 1.0", "poly({})[:, 0]"]
AMONG = ["({} - np.mean({}))", "pd.Series({}).rank()", "np.cumsum({})", "({} / np.max({}))"]
expressions = st.recursive(
    st.sampled_from(["x", "y", "`a b`"]),
    lambda inner: st.builds(str.format, st.sampled_from(3 * ALONE + AMONG), inner, inner),
    max_leaves=4,
)


@seeded(30)
@given(formulas(expressions.map("I({})".format) | st.sampled_from(LISTED)))
@example("I(scale(x) * (scale(x) > 0)) + scale(scale(`a b`) * `a b`)")
def test_a_row_is_read_as_within_any_frame_or_the_formula_is_refused(formula):
    try:
        design, matrix = learn(formula)
    except ValueError:
        # An exact comparison of equal things is constant, and cannot be scaled.
        assert any(word in formula for word in ("mean", "rank", "cumsum", "max", ") * 1.0"))
        return
    for rows in ([0], [17], [ROWS["x"].argmax()], [5, 5, 3], range(59, 20, -1), []):
        assert_allclose(design.matrix(ROWS.iloc[rows]), matrix[rows], atol=1e-12)


@pytest.mark.parametrize(
    "formula",
    [
        *("I(x > x.quantile(0.9))", "x.rank()", "x.cumsum()", "x.shift().fillna(0)", "lag(x)"),
        *("pd.qcut(x, 3)", "pd.cut(x, 3)", "I(x - np.mean(x))", "I(x / x.max())", "I(x * len(x))"),
        *("I(array)", "I(x * array)", "I(x * series)", "I(x.index)", "I(x + x.duplicated())"),
        *(
            "scale(x.groupby(k).transform('mean'))",
            "I(x + [1] * 60)",
            "I(x / (x @ x))",
            "trimmed(x)",
            "nudged(x)",
        ),
    ],
)
def test_a_term_that_looks_at_other_rows_is_refused(formula):
    scope = {
        "array": ROWS["y"].to_numpy(),
        "series": ROWS["y"],
        "trimmed": lambda x: np.minimum(x, np.mean(x) + 6 * np.std(x)),  # No fitted row is.
        "nudged": lambda x: x + 0.01 * (x.rank() == 23),
    }
    with pytest.raises(ValueError, match="stands alone"):
        learn(formula, **scope)


def test_one_odd_row_is_found_among_many():
    rows = pd.DataFrame({"x": np.random.default_rng(0).normal(size=20_000)})
    with pytest.raises(ValueError, match="stands alone"):
        learn("nudged(x)", rows, nudged=lambda x: x + 0.01 * (x.rank() == 7_777))


def test_own_objects_are_kept_as_they_were_and_pickle():
    scores = {"a": 1.0, "b": 5.0, "c": 2.0}
    design, matrix = learn(" + ".join([*OWN, "g.map(scores)"]), **SCOPE, scores=scores)
    scores["a"] = 0.0
    assert_array_equal(pickle.loads(pickle.dumps(design)).matrix(ROWS), matrix)


@pytest.mark.parametrize(
    "formula",
    [
        *("scale(x)", "center(x)", "standardize(x)", "scale(x, center=False)", "poly(x, 3)"),
        *("bs(y, df=7)", "bs(y, df=5, lower_bound=2, upper_bound=8, extrapolation='clip')"),
        *("cr(y, df=4, constraints='center')", "cc(y, df=4, constraints='center')"),
        *("scale(scale(x) ** 2)", "scale(bs(y, df=4))"),
    ],
)
def test_a_weight_is_a_repeated_row(formula):
    counts = 1 + 5 * (ROWS["x"] > 0.5) + 3 * (ROWS["y"] > 6)
    _, matrix = learn(formula, weights=counts.to_numpy(float))
    repeated, _ = learn(formula, ROWS.loc[ROWS.index.repeat(counts)])
    assert_allclose(matrix, repeated.matrix(ROWS), atol=1e-10)
    assert not np.allclose(matrix, learn(formula)[1])
    for size in (1e12, 1 / counts.sum()):
        assert np.isfinite(learn(formula, weights=size * counts.to_numpy(float))[1]).all()


@pytest.mark.parametrize(
    "name",
    [0, 1, "class", "C", "I", "np", "pd", "scale", "T", "a-b", "a+b", "µg", "it's", "x:y", "."],
)
def test_any_name_is_a_column_of_its_own(name):
    rows = ROWS[["x", "y", "g"]].assign(a_b=ROWS["x"] ** 2, μg=ROWS["x"] ** 3)
    rows[name] = ROWS["a b"]
    formula = "`{0}` + scale(`{0}`) + scale(a_b) + scale(μg) + C(g) + I(np.abs(`{0}`)) + x:y"
    design, matrix = learn(formula.format(name), rows)
    assert_array_equal(matrix, learn(formula.format("z"), rows.assign(z=rows[name]))[1])
    assert len(set(design.columns)) == 8
    assert learn(".", rows)[0].columns[-1] == str(name)


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("(1 + x) * y", ["x", "y", "x:y"]),
        ("(1 + x):y", ["y", "x:y"]),
        ("I(band == '[0, 5)')", ["I(band == '[0, 5)')"]),
        ("(x + y + k)**20", ["x", "y", "k", "x:y", "x:k", "y:k", "x:y:k"]),
    ],
)
def test_formulas_that_formulaics_own_parser_cannot_read(formula, columns):
    rows = ROWS.assign(band=np.where(ROWS["y"] < 5, "[0, 5)", "[5, 9)"))
    assert learn(formula, rows)[0].columns == columns


def test_bare_names_that_a_function_shares_are_columns():
    rows = ROWS.assign(C=ROWS["y"], np=ROWS["y"], pd=ROWS["y"], **{"ph.ecog": ROWS["x"]})
    got = learn("C + C(g) + np.log(np) + np.clip(3) + pd.cut(pd, [0, 4, 9]) + scale(ph.ecog)", rows)
    expected = learn("y + C(g) + np.log(y) + y.clip(3) + pd.cut(y, [0, 4, 9]) + scale(x)")
    assert_array_equal(got[1], expected[1])


def test_a_number_that_names_a_column(trial, quick_fit):
    with pytest.warns(tc.DataWarning, match="backticks: `1`"):
        quick_fit(trial.rename(columns={"w2": 1}), incidence="w1 + 1")
    with pytest.raises(ValueError, match="'0' appears 2 times"):
        learn(".", ROWS.rename(columns={"x": 0, "y": "0"}))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I(o >= 'mid')", ROWS["o"] == "high"),
        ("I('high' > o)", ROWS["o"] == "low"),
        ("I(p & ~q)", ROWS["p"] & ~ROWS["q"]),
        ("C(p) + I(~p | (x > 0))", ~ROWS["p"] | (ROWS["x"] > 0)),
        ("y.apply(lambda v: np.log(v))", np.log(ROWS["y"])),
        ("bs(y, knots=[6, 3])", learn("bs(y, knots=[3, 6])")[1][:, -1]),
        ("exp10(x)", 10 ** ROWS["x"]),
        ("2:g:x", 2 * ROWS["x"] * (ROWS["g"] == "c")),
    ],
)
def test_comparisons_logic_and_arithmetic(formula, expected):
    design, _ = learn(formula)
    assert_allclose(design.matrix(ROWS.astype({"o": object}))[:, -1], expected)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        (". - xx", "subtracts 'xx'.*Did you mean 'x'"),
        ("x + y-group", "backticks: `y-group`"),
        ("x - y", r"I\(a - b\)"),
        ("factor(g)", r"C\(g\)"),
        ("as.factor(g)", r"C\(g\)"),
        ("relevel(factor(g), ref='b')", "contr.treatment"),
        ("ns(x, 3)", r"cr\(x"),
        ("pspline(x)", r"cr\(x"),
        ("strata(g)", "a term of its own"),
        ("cluster(g)", r"C\(g\)"),
        ("I(2 * offset(x))", "term of its own"),
        ("Surv(x, p) ~ y", "time= and event="),
        ("poly(x, 2, raw=TRUE)", "Write True"),
        ("ifelse(p, 1, 0)", "np.where"),
        ("I(g %in% c('a'))", "isin"),
        ("I(x^2)", r"I\(x\*\*2\)"),
        ("I(!p)", "parentheses"),
        ("I(p and q)", "parentheses"),
        ("I(p & k == 0)", "parentheses"),
        ("I(x > 0 & y > 1)", "parentheses"),
        ("I(g > 'a')", "ordered=True"),
        ("scale(x, center=y)", "not one for each row"),
        ("C(class)", "backticks"),
        ("unknown(x)", "no function 'unknown'"),
        ("pd.cut(x, [0, 1, 2])", "has no level in"),
        ("C(y > 0) + x", "is constant"),
        ("(x + y)**40", "40 factors"),
        ("bs(y, df=10**9)", "limit is 500"),
        ("C(g, levels=range(10**9))", "limit is 501"),
        ("I(x + 9**9**9)", "OverflowError"),
        pytest.param("(" * 3_000 + "x" + ")" * 3_000, "too deeply", id="parentheses"),
        pytest.param("I(" + "-" * 5_000 + "x)", "too deeply|not a Python", id="signs"),
        pytest.param("*".join(f"I(x + {k})" for k in range(40)), "limit is 500", id="products"),
    ],
)
def test_a_refusal_says_what_to_write(formula, advice):
    with pytest.raises(ValueError, match=advice):
        learn(formula, ROWS.assign(**{"y-group": 1}))


def test_a_sum_of_conditions_warns_and_its_remedy_counts(trial, quick_fit):
    with pytest.warns(tc.DataWarning, match="means 'or'"):
        quick_fit(trial, incidence="I((w1 > 0) + (w2 > 0))")
    assert learn("I(1 * (x > 0) + 1 * (y > 0))")[1].max() == 2


def test_the_outcome_may_be_subtracted_from_a_dot():
    assert learn(". - time - y", ROWS[["x", "y"]].assign(time=1))[0].columns == ["x"]


PIECES = [
    *"xygk012.+-*/:^|~()[]{}`'\", =\\",
    "**",
    "%in%",
    "C(",
    "I(",
    "scale(",
    "bs(",
    "df",
    "np.",
]


@seeded(400)
@given(st.lists(st.sampled_from(PIECES) | st.characters(), max_size=12).map("".join))
def test_any_text_is_read_or_refused(text):
    with contextlib.suppress(ValueError):
        design, matrix = learn(text)
        assert matrix.shape == (len(ROWS), len(design.columns))


@pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")
@pytest.mark.parametrize("formula", ["site * w2", "C(w2):site", "site * scale(w2)"])
def test_an_interaction_cell_with_no_event_warns(trial, quick_fit, formula):
    trial.loc[(trial["site"] == "south") & (trial["w2"] == 1), "event"] = 0
    with pytest.warns(tc.DataWarning, match=r"no event where it is \(('south', 1|1, 'south')\)"):
        quick_fit(trial, incidence=formula)
    assert not quick_fit(trial, incidence="site + w2").warnings


def test_a_cell_with_no_effect_of_its_own_does_not_warn(trial, quick_fit):
    trial = trial.assign(north=trial["site"] == "north")
    trial.loc[trial["north"] & (trial["w2"] == 0), "event"] = 0
    assert tc.DataWarning not in map(type, quick_fit(trial, incidence="north:w2").warnings)


@pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")
def test_only_a_mixture_warns_of_a_group_with_nothing_but_events(trial, quick_fit):
    trial = trial.assign(late=(trial["event"] == 1) & (trial.index % 4 == 0))
    with pytest.warns(tc.DataWarning, match="'late' has nothing but events"):
        quick_fit(trial, incidence="late", spec=tc.Spec(family="mixture"))
    assert tc.DataWarning not in map(type, quick_fit(trial, incidence="late").warnings)


@pytest.mark.parametrize(
    "twin", ["Zoe\u0308 A", "Zo\u00eb\u00a0A", "Zo\u00eb A\u200b", "\uff3ao\u00eb A"]
)
def test_labels_that_differ_only_in_unicode_form_warn(trial, quick_fit, twin):
    with pytest.warns(tc.DataWarning, match="'site'.*Unicode"):
        quick_fit(trial.replace({"north": "Zo\u00eb A", "west": twin}), incidence="site")
