"""A design's record gives back the design, or is refused. Nothing in it is ever run."""

import contextlib
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import torchcure as tc
from tests.frames.formula_cases import LISTED, ROWS, formulas, learn
from tests.public.seeding import seeded
from tests.storage.altering import FORMAT_1, File
from torchcure._records import decode, encode
from torchcure.formulas import user_code
from torchcure.formulas.design import Design
from torchcure.legacy import format1_designs
from torchcure.storage.file import _refusing

# Odd designs that the release of format 1 saved, with the matrices that it made of their rows.
OLD = [
    case | {"rows": pd.DataFrame(saved["rows"])}
    for name in ("designs_format_1.json", "numpy_designs.json")
    for saved in [json.loads((FORMAT_1 / name).read_text("utf-8"))]
    for case in saved["designs"]
]
RICH = (
    "scale(x) * g + bs(y, df=4) + cr(y, df=3, constraints='center') + poly(x, 2) "
    "+ C(k, contr.sum) + I((o > 'low') & ~p) + 2:np.clip(x, a_min=0, a_max=1)"
)


def through_json(record):
    return json.loads(json.dumps(record))


def design_record(design):
    return encode(design, for_file=True)


@_refusing("Refused.")
def design_from(record):
    return decode(record, Design, from_file=True)


def format_1_design(record):
    return design_from(through_json(design_record(format1_designs.design_from(record))))


RECORD = through_json(design_record(learn(RICH)[0]))


@pytest.fixture(autouse=True)
def no_own_code(monkeypatch):
    """The only ways by which a tree can reach unlisted code. No `except Exception` hides this."""
    for name in user_code.USER_OPERATIONS:
        monkeypatch.setitem(
            user_code.USER_OPERATIONS, name, lambda *_, **__: pytest.fail("Code was run.")
        )
    monkeypatch.setattr(user_code.Snippet, "__init__", lambda *_: pytest.fail("Code was compiled."))


@seeded(20)
@given(formulas(st.sampled_from(LISTED)))
@example(RICH)
def test_a_record_gives_the_same_matrix(formula):
    design, matrix = learn(formula)
    loaded = design_from(through_json(design_record(design)))
    assert loaded == design
    assert loaded.matrix(ROWS).tobytes() == matrix.tobytes()


@pytest.mark.parametrize("case", OLD, ids=lambda case: case["record"]["formula"])
def test_an_odd_design_of_format_1_gives_its_matrix(case):
    design, matrix = format_1_design(case["record"]), np.array(case["matrix"])
    assert design.columns == case["record"]["columns"]
    assert design.matrix(case["rows"]).tobytes() == matrix.tobytes()
    # A matrix product rounds its last digit by its number of rows.
    np.testing.assert_allclose(design.matrix(case["rows"][2:3]), matrix[2:3], 1e-14)


def test_a_sum_over_the_rows_opens_with_a_warning(tmp_path):
    file, formula = File.read(FORMAT_1 / "laplace.fit"), "I(w1 / (w1 @ w1))"
    file.record["latency"].update(formula=formula, columns=[formula])
    fit = tc.load(file.write(tmp_path / "a.fit"))
    assert any("sums over all the rows" in str(warning) for warning in fit.warnings)
    assert fit.design_matrices({"w1": [3, 4], "w2": 0})[1].tolist() == [[3 / 25], [4 / 25]]


@pytest.mark.parametrize(
    "formula",
    [
        "scale(open('MARK', 'w').close()) ~ x",
        "x | scale(open('MARK', 'w').close()) ~ x",
        "scale(x, center=open('MARK', 'w').close())",
        "C(g, contr.treatment(base=open('MARK', 'w')))",
        "I(f\"{open('MARK', 'w')}\")",
        "Q(open('MARK', 'w'))",
        "bs(x, **{'df': open('MARK', 'w')})",
        "I(x + I([[0] * 999]) * 999)",
        "(x + k)**40",
        "np.save('MARK', x, dtype='f8')",
        "np.load('MARK', dtype=x)",
        "np.log(x, dtype=open('MARK', 'w'))",
        "np.log(x, dtype='(999999999,)f8')",
        "np.log(x, out=x)",
        "I(x @ [open('MARK', 'w')])",
        "I(x + [[1], [2]])",
    ],
)
def test_the_text_of_format_1_is_not_run(formula, tmp_path):
    record = OLD[7]["record"] | {"formula": formula.replace("MARK", str(tmp_path / "a"))}
    record["variables"] = record["variables"] | {"x": None}
    with pytest.raises(ValueError, match="must not run code"):
        format1_designs.design_from(record)
    assert not list(tmp_path.iterdir())


def places(value):
    """Each (container, key) inside a record."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


ODD = st.sampled_from(
    [
        *(None, True, 0, 1, -1, 3, 499, 10**9, 10**400, 0.5, 1e308, float("nan"), float("inf")),
        *("", "x", "g", "call", "snippet", "module", "C", "**", "*", "bs", "scale", "whole", "na"),
        *([], {}, [0], [[]], [0, 0], [[1, 2], [3]], ["a"], [None], {"dict": 1}, {"array": "x"}),
    ]
)


def altered(record, data):
    record = through_json(record)
    spots = list(places(record))
    for _ in range(data.draw(st.integers(1, 2))):
        (container, key), (other, name) = (data.draw(st.sampled_from(spots)) for _ in range(2))
        with contextlib.suppress(LookupError):
            if data.draw(st.integers(0, 5)) == 0:
                del container[key]
            else:
                container[key] = through_json(data.draw(ODD | st.just(other[name])))
    return record


def assert_sound_or_refused(read, record, rows):
    try:
        design = read(record)
        matrix = design.matrix(rows)
    except ValueError:
        return
    assert matrix.shape == (len(rows), len(design.columns))
    assert np.isfinite(matrix).all()
    np.testing.assert_allclose(design.matrix(rows[3:4]), matrix[3:4], atol=1e-12)


@seeded(120)
@given(st.data())
def test_an_altered_record_is_sound_or_refused(data):
    assert_sound_or_refused(design_from, altered(RECORD, data), ROWS)


@seeded(120)
@given(st.sampled_from(OLD), st.data())
def test_an_altered_record_of_format_1_is_sound_or_refused(case, data):
    assert_sound_or_refused(format_1_design, altered(case["record"], data), case["rows"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r["columns"].pop(), "columns must be those of its factors"),
        (lambda r: r["interactions"][0].update(factors=[99]), "must be of its factors"),
        (lambda r: r["factors"][0].update(kept=[1]), "must be among its 1"),
        (lambda r: r["factors"][0]["tree"].update(op="call"), "must not run code"),
        (lambda r: r["factors"][0]["tree"]["value"].pop("center"), "must hold center, scale"),
        (lambda r: r["factors"][2]["tree"]["value"].update(degree=10**6), "degree of bs"),
        (lambda r: r["factors"][2]["tree"]["value"]["knots"].reverse(), "state of bs"),
        (lambda r: r["factors"][5]["contrasts"].pop(), "a row per level"),
        (lambda r: r["variables"].update(g=["a", "a"]), "distinct labels"),
        (lambda r: r["variables"].pop("x"), "columns must be known"),
    ],
)
def test_a_bad_record_is_refused_with_the_reason(change, message):
    change(record := through_json(RECORD))
    with pytest.raises(ValueError, match=message):
        design_from(record)
