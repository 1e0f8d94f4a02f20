"""How groups, smooths, ridges and offsets are read, and the columns that they make."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline
from sklearn.linear_model import Ridge

from tests.frames.term_cases import EVERY, ROWS, WIDE, features, read
from tests.public.seeding import seeded


def names(formula, rows=ROWS, **scope):
    design = read(formula, rows, **scope)[0].incidence
    return design.columns, [extra.name for extra in design.extras]


def extra_of(formula, rows=ROWS, **options):
    (extra,) = read(formula, rows, **options)[0].incidence.extras
    return extra


@pytest.mark.parametrize(
    ("formula", "fixed", "others"),
    [
        ("w1 + (1|site) + (1 | ward)", ["w1"], ["1 | site", "1 | ward"]),
        ("(0 + w1 | site) + (w1 - 1 | site) + (-1 + w1 || site)", [], ["w1 | site"]),
        ("(1 + w1 || site)", [], ["1 | site", "w1 | site"]),
        ("(w1 + log(age) || site) + (1 | site)", [], ["1 | site", "w1 | site", "log(age) | site"]),
        ("(1 | site/ward) + (1 | ward:site)", [], ["1 | site", "1 | site:ward"]),
        ("(1 | C(ward)) + (1 | `ward`)", [], ["1 | ward"]),
        ("s(age) + w1 + age + s(age, k=10)", ["age", "w1"], ["s(age)"]),
        ("w2 * age + s(age, k=size)", ["w2", "age", "w2:age"], ["s(age)"]),
        ("s(log(age)) + log( age )", ["log(age)"], ["s(log(age))"]),
        ("s(age / 10, k=size + 1)", ["age / 10"], ["s(age / 10)"]),
        ("ridge(w1, w2) + ridge(w2, w1)", [], ["ridge"]),
        ("ridge(w1, log(age)) + ridge(prefix=start)", [], ["ridge1", "ridge2"]),
        ("offset(w1) + offset(w1) + offset(log(age))", [], ["offset(w1)", "offset(log(age))"]),
        (
            ". - pair - site + (w1 || site:ward) + ridge(prefix='e_') + offset(w2) + s(age)",
            ["w1", "age"],
            ["1 | site:ward", "w1 | site:ward", "ridge", "offset(w2)", "s(age)"],
        ),
    ],
)
def test_each_spelling_has_its_names(formula, fixed, others):
    assert names(formula, size=5, start="e_") == (fixed, others)


def test_a_function_of_the_callers_keeps_its_meaning_and_a_variable_hides_nothing():
    formula = "s(age) + ridge(w1) + offset(w2)"
    own = dict.fromkeys(("s", "ridge", "offset"), np.tanh) | {"s": np.sqrt}
    assert names(formula, **own) == (formula.split(" + "), [])
    mere = {"s": "text", "ridge": Ridge(), "offset": 3}
    assert names(formula, **mere) == (["age"], ["s(age)", "ridge", "offset(w2)"])


def test_columns_may_have_the_names_of_terms():
    rows = ROWS.rename(columns={"age": "s", "w1": "ridge", "w2": "offset", "e_0": "a b"})
    assert names("s + ridge + offset", rows) == (["s", "ridge", "offset"], [])
    found = names("s(s) + ridge(ridge) + offset(offset) + s(`a b`)", rows)
    assert found == (["s", "a b"], ["s(s)", "ridge", "offset(offset)", "s(a b)"])


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("(1 + w1 | site)", r"Write \(1 \+ w1 \|\| site\)"),
        ("(w1 | site)", r"Write \(w1 \|\| site\)"),
        ("(0 + w1 + w2 | site)", "cannot be correlated"),
        ("(0 | site)", r"Write \(1 \| g\)"),
        ("(1 | 1)", r"Write \(1 \| g\)"),
        ("(1 | )", "each side of the bar"),
        ("(1 | site | ward)", "it needs one"),
        ("1 + w1 || site", "goes in parentheses"),
        ("(1 | log(age))", "A group is a column"),
        ("(1 | sight)", "Did you mean 'site'"),
        ("(1 | one)", "'one' has one level"),
        ("(1 | gaps)", "'gaps' is missing in 1 row"),
        ("(1 | event)", "'event' is the outcome"),
        ("(0 + site | ward)", "one column for its slope"),
        ("(0 + one | site)", "'one' is constant"),
        ("w1:(1 | site)", "part of an interaction"),
        ("w2 * s(age)", r"'s\(age\)' cannot be part of an interaction"),
        ("(w1 + ridge(w2))**2", "part of an interaction"),
        ("log(s(age))", "term of its own"),
        ("(0 + s(age) | site)", "term of its own"),
        ("strata(site)", "belongs in latency"),
        ("cluster(site)", r"\(1 \| site\)"),
        ("frailty(site)", r"\(1 \| site\)"),
        ("frailty.gaussian(site)", r"\(1 \| site\)"),
        ("pspline(age)", r"s\(age\)"),
        ("s(w2)", "'w2' has too few: 2. Enter w2 as it is"),
        ("s(pair % 6)", r"Write s\(pair % 6, k=6\)"),
        ("s(site)", "column 'site' holds text"),
        ("s(poly(age, 2))", "one column of numbers"),
        ("s(age, w1)", "of one column"),
        ("s(age, bs='cr')", "no bs=. It takes only k= and by="),
        *(
            (f"s(age, k={k})", "k must be a whole number from 4 to 100")
            for k in (3, 101, 5.5, True)
        ),
        ("s(age) + s(age, k=5)", "also there with k=10"),
        ("s(age - age.mean())", "stands alone"),
        ("s(time)", "'time' is the outcome"),
        ("ridge()", r"Write ridge\(a, b"),
        ("ridge(w1, site)", "column 'site' holds text"),
        ("ridge(w1, C(ward))", "gives labels"),
        ("ridge(w1 + w2)", "Put commas"),
        ("ridge(w1, gaps)", "'gaps' is missing in 1 row"),
        ("ridge(w1, w3)", "no column 'w3'"),
        ("ridge(w1, time)", "'time' is the outcome"),
        ("ridge(w1, theta=1)", "no theta="),
        ("ridge(one)", "is constant"),
        ("ridge(prefix='x_')", "No column begins with 'x_'"),
        ("ridge(prefix='e')", "also matches 'event'"),
        ("ridge(prefix=e_)", "Text needs quotes"),
        ("ridge(prefix=1)", "prefix must be text"),
        ("offset(site)", "column 'site' holds text"),
        ("offset(log(w2))", "not finite"),
        (" + ".join(f"s(age + {k})" for k in range(21)), "has 21 groups, .* limit is 20"),
    ],
    ids=lambda text: text[:30],
)
def test_a_refusal_names_its_cause(formula, reason):
    with pytest.raises(ValueError, match=reason):
        read(formula, ROWS.assign(one=1, gaps=ROWS["ward"].where(ROWS.index > 0)))


PIECES = [*"()|+-:/,.10*`", "||", "s(", "ridge(", "offset(", "k=", "prefix=", "'e_'", "age", "site"]


@seeded(200)
@given(
    st.sampled_from(["({})", "(1 | {})", "({} | site)", "s({})", "ridge({})", "offset(age){}"]),
    st.lists(st.sampled_from(PIECES), max_size=5).map("".join),
)
def test_any_text_is_read_or_refused(form, text):
    try:
        schema, data, _ = read(form.format(text))
    except ValueError:
        return
    assert_allclose(schema.incidence.matrix(ROWS[3:4]), data.incidence[3:4], atol=1e-12)


def tall(count):
    return ROWS[["time", "event"]].sample(count, replace=True, random_state=0, ignore_index=True)


@pytest.mark.parametrize(
    ("formula", "rows", "reason"),
    [
        ("pair", lambda: ROWS[1:].astype({"pair": "category"}), r"\(1 \| pair\)"),
        ("C(code)", lambda: tall(3_000).assign(code=np.arange(3_000) % 1_099), r"\(1 \| code\)"),
        ("C(a):C(b)", lambda: ROWS.assign(a=ROWS.index % 30, b=ROWS.index // 8), r"\(1 \| a:b\)"),
        (".", lambda: tall(60).join(features(60, 100, "emb_")), r"ridge\(prefix='emb_'\)"),
        (".", lambda: tall(60).join(features(60, 600, "emb_")), r"ridge\(prefix='emb_'\)"),
        ("w1 + w2 + age", lambda: ROWS[:3], r"ridge\(w1, w2, \.\.\.\)"),
        ("ridge(prefix='g')", lambda: tall(9).join(features(9, 20_001, "g")), "limit is 20,000"),
        ("(1 | g)", lambda: tall(200_001).assign(g=np.arange(200_001)), "limit is 200,000"),
    ],
)
def test_a_refusal_for_size_says_what_to_write(formula, rows, reason):
    with pytest.raises(ValueError, match=reason):
        read(formula, rows())


def test_dense_coefficients_are_counted_over_both_parts():
    rows, formula = tall(1_200).join(features(1_200, 1_300, "g")), "ridge(prefix='g')"
    with pytest.raises(ValueError, match=r"has 2,529 coefficients.*limit is 2,500"):
        read(formula, rows, formula)


def test_only_a_group_of_single_rows_warns():
    rows = ROWS.assign(id=ROWS.index, count=2, site=ROWS["site"].where(ROWS["event"] == 1, "z"))
    assert not read("(1 | site) + (1 | pair)", rows)[2]
    assert not read("(1 | id)", rows, weights="count")[2]
    (warning,) = read("(1 | id)", rows)[2]
    assert "'(1 | id)' has one row for each level" in str(warning)


def test_shared_covariates_leave_out_offsets_and_name_a_ridge_once():
    terms = "s(age) + (1 | site) + ridge(prefix='e_') + offset(w2)"
    assert read(terms, latency=terms)[0].shared == ["age", "site", "ridge"]


@pytest.mark.parametrize("k", [4, 10, 30])
def test_a_smooth_has_the_prior_of_its_definition(k):
    """A basis is fixed only up to a rotation, so ZZ' is compared."""
    x, smooth = ROWS["age"].to_numpy(), extra_of(f"s(age, k={k})")
    knots = x.min() + np.ptp(x) / (k - 3) * np.arange(-3, k + 1)
    basis = BSpline(knots, np.eye(k), 3)(x)
    differences = np.diff(np.eye(k), 2, axis=0)
    values, vectors = np.linalg.eigh(differences.T @ differences)
    z, line = basis @ vectors[:, 2:] / np.sqrt(values[2:]), np.vander(x, 2)
    z -= line @ np.linalg.lstsq(line, z)[0]
    z /= np.sqrt((z**2).sum(1).mean())
    found = smooth.matrix(ROWS)
    assert found.shape == (len(x), k - 2)
    assert_allclose(found @ found.T, z @ z.T, atol=1e-8)


def test_a_smooth_goes_on_along_its_tangent():
    smooth = extra_of("s(age)")
    for end, away in ((smooth.low, -1), (smooth.high, 1)):
        inside, edge, far = smooth.at(end + away * np.array([-1e-5, 0, 50]))
        assert_allclose((far - edge) / 50, (edge - inside) / 1e-5, atol=1e-6)


def standardised(rows, new, prefix):
    x = rows.filter(regex=f"^{prefix}")
    return ((new[x.columns] - x.mean()) / x.std(ddof=0) / np.sqrt(x.shape[1])).to_numpy()


def test_a_ridge_is_standardised_and_a_constant_column_counts_for_nothing():
    rows = ROWS.assign(e_6=0.1)
    found = extra_of("ridge(prefix='e_')", rows).matrix(rows.assign(e_6=5).convert_dtypes())
    assert_allclose(found[:, :6], standardised(ROWS, ROWS, "e_"))
    assert not found[:, 6].any()


def test_a_wide_ridge_keeps_each_rows_prior_variance_and_its_covariance_with_the_fitted():
    ridge, new = extra_of("ridge(prefix='g')", WIDE), features(20, 300, "g", seed=2)
    z, z_new = ridge.matrix(WIDE), ridge.matrix(new)
    x, x_new = standardised(WIDE, WIDE, "g"), standardised(WIDE, new, "g")
    assert z.shape == (60, 59 + 64)
    assert not z[:, -64:].any()
    assert_allclose(np.vstack([z, z_new]) @ z.T, np.vstack([x, x_new]) @ x.T, atol=1e-12)
    assert_allclose((z_new**2).sum(1), (x_new**2).sum(1))
    assert_allclose(ridge.matrix(new[3:4]), z_new[3:4], atol=1e-12)


def test_a_weight_counts_as_repeated_rows():
    rows = ROWS.assign(count=np.arange(240) % 4, site=ROWS["site"].where(ROWS.index > 0, "z"))
    weighted, repeated = (
        read(EVERY["incidence"], frame, EVERY["latency"], weights)[0]
        for frame, weights in ((rows, "count"), (rows.loc[rows.index.repeat(rows["count"])], None))
    )
    assert list(weighted.others) == list(repeated.others)
    for one, other in zip(weighted.covariates(rows), repeated.covariates(rows), strict=True):
        assert_allclose(one, other, atol=1e-10)


@pytest.mark.parametrize(
    "labels",
    [
        ["b", "a", "c"],
        [2**62 + 1, 2**62, -5],
        [0.5, 7.0, np.inf],
        [True, False, True],
        ["a", 7, 0.5],
        pd.Categorical(["lo", "hi", "lo"], ["lo", "unused", "hi"]),
    ],
    ids=str,
)
def test_a_groups_codes_lead_back_to_its_labels(labels):
    rows = ROWS.assign(g=pd.Series(labels).take(np.arange(240) % 3).array)
    group = extra_of("(1 | g)", rows)
    assert len(group.levels) == rows["g"].nunique()
    codes = group.matrix(rows)[::-1, 0].astype(int)
    assert [group.levels[code][0] for code in codes] == rows["g"].tolist()[::-1]


def test_a_new_label_has_one_code_in_any_frame_dtype_and_process():
    group = extra_of("(1 | ward)")
    codes = group.matrix(pd.DataFrame({"ward": [7, 2, 8, 7]}))[:, 0]
    assert codes[1] == 1
    assert codes[0] == codes[3] != codes[2] < 0
    for dtype in ("float32", "Int64", "category", object):
        assert_array_equal(
            group.matrix(pd.DataFrame({"ward": [8, 7]}, dtype=dtype))[:, 0], codes[2:]
        )
    # Pinned, since a saved fit must give a new group the same draws wherever it is loaded.
    assert group.matrix(pd.DataFrame({"ward": ["new"]})).item() == -70357383277367


def test_a_new_crossing_of_known_labels_is_a_new_group():
    group = extra_of("(1 | site:ward)", ROWS.query("site != 'a' or ward != 1"))
    codes = group.matrix(pd.DataFrame({"site": ["a", "a", "z"], "ward": [1, 2, 1]}))[:, 0]
    assert codes[1] == 0 > codes[0] != codes[2] < 0


@pytest.mark.parametrize(
    ("fitted", "new"),
    [(7, "7"), ("7", 7.0), (pd.Timestamp("2020-03-01"), "2020-03-01")],
)
def test_a_known_label_of_another_type_is_no_new_group(fitted, new):
    group = extra_of("(1 | g)", ROWS.assign(g=[fitted, 99] * 120))
    with pytest.raises(ValueError, match="would be taken for a new group"):
        group.matrix(pd.DataFrame({"g": [new]}))


def test_a_fixed_effect_refuses_a_new_level_that_a_group_would_take():
    schema = read("(1 | site)", latency="site")[0]
    with pytest.raises(ValueError, match="never saw: 'z'"):
        schema.covariates(ROWS.assign(site="z"))
