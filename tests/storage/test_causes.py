"""A life table and competing events come back from a file, or are refused with the reason."""

import math
import pickle

import pytest
from pandas.testing import assert_frame_equal

import torchcure as tc
from tests.saved.samples import RATES, read_rows
from tests.storage.altering import File, put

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
    assert not any("frame/" in name for name in File.read(tmp_path / "a.fit").tensors)
    loaded = tc.load(tmp_path / "a.fit")
    with pytest.raises(ValueError, match="saved without its data"):
        loaded.cure_probability()
    assert_frame_equal(loaded.cure_probability(ROWS), causes.cure_probability())


LINK, RATES_AT = "0.schema.outcomes.link", "fits/0/schema/outcomes/link/population/rates"


@pytest.mark.parametrize(
    ("name", "place", "value", "reason"),
    [
        ("life_table", f"{LINK}.unit", "hours", "link.unit must be one of"),
        ("life_table", f"{LINK}.population.strata", [["F"], ["F"]], "strata must be distinct"),
        ("life_table", f"{LINK}.population.strata", [["F"]], "hazards must be of shape"),
        ("life_table", f"{LINK}.population.end", 2001, "after the last year"),
        ("life_table", LINK, None, "has no place in the tensors"),
        ("life_table", "0.schema.outcomes.background", "rate", "null with a life table"),
        ("life_table", f"{RATES_AT}/ages", lambda x: x.flip(0), "must be rising"),
        ("life_table", f"{RATES_AT}/hazards", lambda x: -x, "Each value of rates.hazards"),
        ("life_table", f"{RATES_AT}/hazards", lambda x: x * math.nan, "Each value"),
        ("causes", "1.schema.outcomes.status.cause", "open", "one of several causes"),
        ("causes", "1.schema.outcomes.status.censored", ["open", "lost"], "one fit for each cause"),
        ("causes", "1.schema.outcomes.step", 2, "fits of the same outcomes"),
        ("causes", "fits/1/run/trace/w", lambda x: x * math.inf, "Each value of trace.w"),
        ("causes", "fits/1/frame/columns/whole", lambda x: x + 1, "fits of the same rows"),
    ],
)
def test_a_file_that_contradicts_itself(sample, tmp_path, name, place, value, reason):
    file = File.read(sample(name))
    put(file.tensors if "/" in place else file.record, place, value)
    with pytest.raises(ValueError, match=reason):
        tc.load(file.write(tmp_path / "a.fit"))
