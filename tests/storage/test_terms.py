"""Groups, smooths, ridges and offsets come back from a file, or are refused with the reason."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from torch.testing import assert_close

import torchcure as tc
from tests.frames.term_cases import EVERY, ROWS, WIDE, features
from tests.public.seeding import seeded
from tests.storage.altering import File
from tests.storage.test_design_records import altered

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SMALL = {"spec": tc.Spec(knots=4), "chains": 2, "draws": 2}
TURNED = {"incidence": "s(age, k=4) + (w1 || site:ward) + ridge(prefix='g') + offset(w2)"}


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "mcmc", "warmup": 4}, {"method": "mcmc", "warmup": 4, "kernel": "univariate"}],
    ids=["laplace", "block", "univariate"],
)
def test_every_kind_of_term(quick_fit, tmp_path, options):
    fit = quick_fit(ROWS, **EVERY, **SMALL, **options)
    fit.save(tmp_path / "a.fit")
    loaded, new = tc.load(tmp_path / "a.fit"), ROWS[:3].assign(site=["a", "y", "z"], age=99)
    assert loaded.model.layout.others == fit.model.layout.others
    assert torch.equal(loaded.model.vector(), fit.model.vector())
    for each in (fit, loaded):
        each.extend(2, ROWS)
    for other in (loaded, pickle.loads(pickle.dumps(fit))):
        assert_close(other.draws, fit.draws, atol=0, rtol=0)
        assert_frame_equal(other.survival(new, 2), fit.survival(new, 2), check_exact=True)
        assert_frame_equal(other.effects("1 | site:ward"), fit.effects("1 | site:ward"))


def test_saved_rows_keep_a_groups_labels(quick_fit, tmp_path):
    """`ward` is also read as numbers, and the label "z" has no weight."""
    rows = ROWS.assign(count=np.sign(ROWS.index), site=ROWS["site"].where(ROWS.index > 0, "z"))
    terms = {"incidence": "ward + (1 | ward) + (1 | site)", "latency": "C(ward) + (1 | flag)"}
    fit = quick_fit(rows.assign(flag=rows["w2"] > 0), weights="count", **terms, **SMALL)
    fit.save(tmp_path / "a.fit", include_data=True)
    loaded = tc.load(tmp_path / "a.fit")
    assert_frame_equal(loaded.extend(2).cure_probability(), fit.extend(2).cure_probability())


def test_a_term_with_the_callers_code_is_not_saved(quick_fit, tmp_path):
    with pytest.raises(ValueError, match=r"uses 'np.tanh\(w1\)'.*must not run code"):
        quick_fit(ROWS, incidence="ridge(w2, np.tanh(w1))", **SMALL).save(tmp_path / "a.fit")


@pytest.fixture(scope="module")
def saved(quick_fit, tmp_path_factory):
    fit, path = quick_fit(WIDE, **TURNED, **SMALL), tmp_path_factory.mktemp("terms") / "a.fit"
    fit.save(path, include_data=True)
    return fit, path


def test_a_turned_ridge(saved):
    (fit, path), new = saved, WIDE[:2].assign(**features(2, 300, "g", seed=5))
    loaded = tc.load(path)
    assert_frame_equal(loaded.cure_probability(new), fit.cure_probability(new), check_exact=True)
    assert loaded.extend(2).draws["incidence:ridge"].shape == (2, 4, 300)


def terms_of(file):
    return file.record[0]["schema"]["incidence"]["extras"]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda r, t: r[0].update({"$type": "spline"}), "'spline', which is not known"),
        (lambda r, t: r[0].update(high=r[0]["low"]), "in order"),
        (lambda r, t: t["0/mixing"].fill_(np.nan), "value of A smooth's mixing"),
        (lambda r, t: r[1]["labels"].update(ward=[1, 1.0, 2]), "labels of 'ward' must be distinct"),
        (lambda r, t: r[1]["labels"]["ward"].pop(), "among its labels"),
        (lambda r, t: t["1/cells"].zero_(), "cells must be distinct"),
        (lambda r, t: r[2].update(slope=None), "terms must be those of its formulas"),
        (lambda r, t: r[3]["plain"].pop(), "ridge's centre must be of shape"),
        (lambda r, t: t["3/rotation"].mul_(1.001), "must be orthonormal"),
        (lambda r, t: r[4]["x"]["factors"][0]["tree"].update(op="call"), "must not run code"),
        (lambda r, t: r.pop(), "terms must be those of its formulas"),
    ],
)
def test_a_bad_term(saved, tmp_path, change, reason):
    file = File.read(saved[1])
    change(terms_of(file), {k.partition("extras/")[2]: x for k, x in file.tensors.items()})
    with pytest.raises(ValueError, match=reason):
        tc.load(file.write(tmp_path / "a.fit"))


@seeded(40)
@given(st.sampled_from([0, 1, 2, 4]), st.data())
def test_an_altered_term_is_sound_or_refused(saved, position, data):
    file = File.read(saved[1])
    terms_of(file)[position] = altered(terms_of(file)[position], data)
    try:
        cure = tc.load(file.write(saved[1].with_name("b.fit"))).cure_probability(WIDE[:2])
    except ValueError:
        return
    assert np.isfinite(cure.to_numpy()).all()
