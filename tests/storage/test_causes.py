"""A life table and competing events come back from a file, or are refused with the reason."""

import math
import pickle

import pytest
from pandas.testing import assert_frame_equal

import torchcure as tc
from tests.saved.samples import RATES, read_rows
from tests.storage.altering import File

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS = read_rows()


@pytest.mark.parametrize(
    ("sexes", "incidence"),
    [("FM", "w1"), ((True, False), "w1"), ((2, 1), "age + sex"), ((2, 1), "(1 | sex)")],
    ids=str,
)
def test_saved_rows_keep_their_places_in_the_table(quick_fit, tmp_path, sexes, incidence):
    rates, rows = (
        x.assign(sex=x["sex"].map(dict(zip("FM", sexes, strict=True)))) for x in (RATES, ROWS)
    )
    table = tc.LifeTable(rates, age="age", year="year", rate="mx", by="sex")
    link = table.link(age="age", year="day", unit="months")
    fit = quick_fit(rows, incidence=incidence, background=link, draws=10)
    fit.save(tmp_path / "a.fit", include_data=True)
    for other in (tc.load(tmp_path / "a.fit"), pickle.loads(pickle.dumps(fit))):
        assert str(other) == str(fit)
        assert_frame_equal(other.life_years_lost(None, 9), fit.life_years_lost(rows, 9))
        other.extend(1)


def test_one_causes_fit_can_be_saved_alone(sample, tmp_path):
    fit = tc.load(sample("causes", 2)).fits["b"]
    fit.save(tmp_path / "a.fit")
    assert tc.load(tmp_path / "a.fit").lpml(ROWS) == fit.lpml()


def test_competing_events_hold_no_row_unless_asked(sample, tmp_path):
    causes = tc.load(sample("causes", 2))
    causes.save(tmp_path / "a.fit")
    assert not any("data/" in name for name in File.read(tmp_path / "a.fit").tensors)
    loaded = tc.load(tmp_path / "a.fit")
    with pytest.raises(ValueError, match="saved without its data"):
        loaded.cure_probability()
    assert_frame_equal(loaded.cure_probability(ROWS), causes.cure_probability())


def put(holder, place, value):
    *outer, last = (int(key) if key.isdigit() else key for key in place.split("."))
    for key in outer:
        holder = holder[key]
    holder[last] = value(holder[last]) if callable(value) else value


@pytest.mark.parametrize(
    ("name", "place", "value", "reason"),
    [
        ("life_table", "life_table.unit", "hours", "life_table.unit must be one of"),
        ("life_table", "life_table.strata", [["F"], ["F"]], "strata must be distinct"),
        ("life_table", "life_table.strata", [["F"]], "hazards must be of shape"),
        ("life_table", "life_table.end", 2001, "after the last year"),
        ("life_table", "life_table", None, "has no place in the tensors"),
        ("life_table", "outcomes.background", "rate", "null with a life table"),
        ("life_table", "life_table/ages", lambda x: x.flip(0), "must be rising"),
        ("life_table", "life_table/hazards", lambda x: -x, "Each value of life_table/hazards"),
        ("life_table", "life_table/hazards", lambda x: x * math.nan, "Each value"),
        ("causes", "causes", lambda x: x[:1], "has no place in the tensors"),
        ("causes", "causes", lambda x: x * 20, "at most 20"),
        ("causes", "causes.1.status.cause", "open", "one of several causes"),
        ("causes", "causes.1.status.censored", ["open", "lost"], "one fit for each cause"),
        ("causes", "causes.1.outcomes.step", 2, "fits of the same outcomes"),
        ("causes", "causes.1.spec.incidence_sd", 1.0, "priors are not those of its spec"),
        ("causes", "causes/1/trace/w", lambda x: x * math.inf, "Each value of trace/w"),
        ("causes", "causes/1/data/whole", lambda x: x + 1, "fits of the same rows"),
    ],
)
def test_a_file_that_contradicts_itself(sample, tmp_path, name, place, value, reason):
    file = File.read(sample(name, 2))
    put(file.tensors if "/" in place else file.record, place, value)
    with pytest.raises(ValueError, match=reason):
        tc.load(file.write(tmp_path / "a.fit"))
