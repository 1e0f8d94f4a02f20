"""Batches with no rows, or with rows that cannot be scored."""

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

import torchcure as tc
from torchcure.frames.schema import Schema

ROWS = tc.simulation.simulate(300, cured=40, seed=1).assign(
    site=list("abc") * 100,
    ward=list("pqrst") * 60,
    code=np.arange(300) % 4,
    dose=np.linspace(1, 2, 300),
    size=np.random.default_rng(5).uniform(1, 3, 300),
    seen=0.5,
    end=4.0,
)
CALLS = {
    "cure": lambda fit, new, **more: fit.cure_probability(new, survived="seen", **more),
    "survival": lambda fit, new, **more: fit.survival(new, [1, 2], survived="seen", **more),
    "hazard": lambda fit, new, **more: fit.hazard(new, "end", **more),
    "ratio": lambda fit, new, **more: fit.hazard_ratio(new, ROWS[:1], [1, 2], **more),
    "mean": lambda fit, new, **more: fit.restricted_mean(new, "end", survived="seen", **more),
    "quantile": lambda fit, new, **more: fit.quantile(new, [0.1, 0.2], survived=1, **more),
    "time_to_cure": lambda fit, new, **more: fit.time_to_cure(new, 0.5, **more),
}
FAULTS = [
    ("w1", np.nan, "'w1' is missing"),
    ("w1", "n/a", "'w1' holds text"),
    ("w1", -np.inf, "'w1' is infinite"),
    ("site", "z", "'site' has an unseen level"),
    ("site", None, "'site' is missing"),
    ("ward", None, "'ward' is missing"),
    ("code", 7, "has an unseen level"),
    ("dose", 2.5, "outside a spline's range"),
    ("size", -1.0, "'np.log(size)' is not finite"),
    ("seen", -1.0, "'seen' is negative"),
    ("seen", "soon", "'seen' holds text"),
    ("end", np.nan, "'end' is missing"),
    ("end", np.inf, "'end' is too late"),
]
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
every_form = pytest.mark.parametrize("form", [{}, {"point": True}, {"draws": True}], ids=str)
pytestmark = pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")


@pytest.fixture(scope="module")
def fit(quick_fit):
    incidence = "w1 + site + C(code) + bs(dose, df=3) + (1 | ward)"
    return quick_fit(ROWS, incidence=incidence, latency="np.log(size)", chains=2, draws=10)


def spoilt(faults, repeats=1):
    """Three good rows, and then a row for each fault."""
    rows = ROWS[:3].to_dict("records")
    rows += [rows[0] | {name: value} for name, value, _ in faults]
    return pd.DataFrame(rows * repeats)


@every_call
@every_form
def test_no_rows_give_an_empty_result(fit, call, form):
    full = call(fit, ROWS[:2], **form)
    for errors in ("raise", "coerce"):
        empty = call(fit, ROWS[:0], errors=errors, **form)
        if "draws" in form:
            assert empty.shape == full[:, :, :0].shape
        else:
            assert_frame_equal(empty, full[:0])


def test_no_rows_still_need_their_columns(fit):
    with pytest.raises(ValueError, match="no column 'dose'"):
        fit.cure_probability(ROWS[:0].drop(columns="dose"))


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault[2])
def test_each_fault_raises_or_is_counted(fit, fault):
    new = spoilt([fault])
    with pytest.raises(ValueError, match=f"{fault[0]}|finite"):
        CALLS["mean"](fit, new)
    with pytest.warns(tc.DataWarning) as said:
        answer = CALLS["mean"](fit, new, errors="coerce")
    (warning,) = said
    assert "1 of 4 rows" in str(warning.message)
    assert f"{fault[2]} in 1." in str(warning.message)
    assert warning.filename == __file__
    assert_frame_equal(answer, CALLS["mean"](fit, ROWS[:3]).reindex(range(4)))


@every_call
@every_form
def test_bad_rows_are_nan_and_the_others_unchanged(fit, call, form):
    new = spoilt(FAULTS[:9]).astype({"w1": str})
    for rows, good in ((new, 3), (new[3:], 0)):
        with pytest.warns(tc.DataWarning, match=f"9 of {len(rows)} rows") as said:
            answer = call(fit, rows, errors="coerce", **form)
        assert len(said) == 1
        values, expected = (
            np.asarray(x.movedim(2, 0) if "draws" in form else x).ravel()
            for x in (answer, call(fit, ROWS[:good], **form))
        )
        assert values[: len(expected)] == pytest.approx(expected)
        assert np.isnan(values[len(expected) :]).all()


def test_the_tries_do_not_grow_with_the_rows(fit, monkeypatch):
    covariates, tries = Schema.covariates, []
    monkeypatch.setattr(Schema, "covariates", lambda *x: tries.append(1) or covariates(*x))
    with pytest.warns(tc.DataWarning, match="6,500 of 8,000 rows.*'seen' is negative in 500"):
        CALLS["mean"](fit, spoilt(FAULTS, 500), errors="coerce", point=True)
    assert len(tries) < 10


def test_what_is_wrong_with_the_whole_call_still_raises(fit):
    with pytest.raises(ValueError, match="no column 'dose'"):
        fit.cure_probability(ROWS.drop(columns="dose"), errors="coerce")
    with pytest.raises(ValueError, match="must not be negative"):
        fit.cure_probability(ROWS, survived=-1, errors="coerce")
    with pytest.raises(ValueError, match="errors must be one of"):
        fit.cure_probability(ROWS, errors="ignore")


def test_a_bad_reference_row_spoils_its_own_pair(fit):
    with pytest.warns(tc.DataWarning, match="1 of 4 rows"):
        ratio = fit.hazard_ratio(ROWS[:4], spoilt(FAULTS[3:4]), 1, errors="coerce", point=True)
    np.testing.assert_allclose(ratio["estimate"], [1, 1, 1, np.nan])


def test_a_contrast_loses_a_row_on_both_sides(fit):
    one, other = spoilt(FAULTS[:1]), ROWS[:4].assign(site="b")
    with pytest.warns(
        tc.DataWarning, match="1 of 4 rows cannot be scored, and are left out"
    ) as said:
        contrast = fit.average_cure(other, versus=one, errors="coerce")
    assert len(said) == 1
    assert_frame_equal(contrast, fit.average_cure(other[:3], versus=one[:3]))


@every_call
@every_form
def test_finite_inputs_never_give_nan_unannounced(trial, quick_fit, call, form):
    fit = quick_fit(trial.assign(w1=trial["w1"] / 100, w2=trial["w2"] / 100), draws=20)
    for w1, w2 in ((1e3, 0), (-1e3, 0), (1e300, 0), (1e308, 1e308), (1e308, -1e308)):
        new = pd.DataFrame({"w1": [0, w1], "w2": [0, w2], "seen": 1.0, "end": 1e5})
        try:
            assert not np.isnan(np.asarray(call(fit, new, **form))).any()
        except tc.FollowUpWarning:
            continue
        except ValueError as error:
            assert "overflows in 1 rows (first labels: 1)" in str(error)
            with pytest.warns(tc.DataWarning, match="the prediction overflows in 1"):
                values = torch.tensor(np.asarray(call(fit, new, errors="coerce", **form)))
            assert values.isnan().sum() == values.numel() / 2
