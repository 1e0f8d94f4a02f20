"""Each prediction with other causes takes every option that the others take."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import torchcure as tc
from torchcure.predictions import chunks

TIMES = [40.0, 6.0, 90.0]
NAMES = [
    "survival",
    "restricted_mean",
    "life_years_lost",
    "incidence",
    "loan survival",
    "loan incidence",
]


@pytest.fixture
def predict(request, net, causes):
    return {
        "survival": partial(net.survival, all_causes=True),
        "restricted_mean": partial(net.restricted_mean, all_causes=True, discount=0.03),
        "life_years_lost": net.life_years_lost,
        "incidence": net.cumulative_incidence,
        "loan survival": causes.survival,
        "loan incidence": causes.cumulative_incidence,
    }[request.param]


each = pytest.mark.parametrize("predict", NAMES, indirect=True)


@pytest.fixture
def rows(patients, loans):
    """The last two differ only in what the other cause reads."""
    rows = patients[:4].join(loans[["score", "size"]]).iloc[[0, 1, 2, 3, 3]]
    rows = rows.assign(sex=["male"] * 4 + ["female"], size=np.arange(5.0))
    return rows.assign(at=[50, 7, 0, 30, 30], seen=[3, 12, 0, 5, 5]).set_axis(list("abcde"))


@each
def test_a_band_is_that_of_the_draws_in_blocks_of_any_size(predict, rows, monkeypatch):
    draws = predict(rows, TIMES, draws=True, survived="seen")
    expected = np.quantile(draws.flatten(2)[0], [0.5, 0.1, 0.9], 0).T
    band = predict(rows, TIMES, level=0.8, survived="seen")
    np.testing.assert_allclose(band, expected, rtol=1e-9)
    assert band.index.get_level_values("time").tolist() == TIMES * (len(band) // 3)
    assert not np.allclose(band.loc["d"], band.loc["e"])
    monkeypatch.setattr(chunks, "_ELEMENTS", 40 * 4 * 3)
    small = predict(rows, TIMES, level=0.8, survived="seen")
    np.testing.assert_allclose(small, band, rtol=1e-4, atol=1e-4)


@each
def test_each_rows_own_times(predict, rows):
    together = predict(rows, "at", survived="seen", point=True)
    alone = [
        predict(rows.loc[[k]], row["at"], survived=row["seen"], point=True).droplevel("time")
        for k, row in rows.iterrows()
    ]
    pd.testing.assert_frame_equal(together, pd.concat(alone), rtol=1e-6)
    assert predict(rows, "at", draws=True).shape[2:].numel() == len(together)


@each
def test_no_rows(predict, rows):
    assert predict(rows[:0], TIMES).index.names == predict(rows, TIMES).index.names
    assert predict(rows[:0], "at", point=True).empty
    assert predict(rows[:0], TIMES, draws=True).shape[2] == 0
    with pytest.raises(ValueError, match=r"no column '(sex|size)'"):
        predict(rows[:0].drop(columns=["sex", "size"]), TIMES)


@each
def test_rows_that_only_the_other_cause_cannot_score(predict, rows):
    bad = rows.assign(
        sex=["male", "M", "male", "male", "female"],
        year=[2001.5, 2002, "soon", None, 2003.25],
        size=[0, np.nan, "big", np.inf, 4],
    )
    with pytest.raises(ValueError, match=r"lacks sex = 'M'|'size'"):
        predict(bad, TIMES)
    with pytest.warns(tc.DataWarning, match="3 of 5 rows cannot be scored"):
        found = predict(bad, TIMES, errors="coerce")
    assert found.loc[["b", "c", "d"]].isna().all(axis=None)
    good = rows.loc[["a", "e"]].assign(year=[2001.5, 2003.25])
    np.testing.assert_allclose(found.loc[["a", "e"]], predict(good, TIMES))


def test_the_labels_of_an_incidence(net, rows):
    found = net.cumulative_incidence(rows[:1], [6, 12])
    assert found.index.names == [None, "cause", "time"]
    assert found.index.tolist() == [("a", x, t) for x in ("excess", "background") for t in (6, 12)]
    assert net.cumulative_incidence(rows, TIMES, draws=True).shape == (1, 40, 5, 2, 3)


def test_years_lost_are_for_life_by_default(net, rows):
    np.testing.assert_allclose(net.life_years_lost(rows), net.life_years_lost(rows, np.inf))
    assert net.life_years_lost(rows).index.equals(rows.index)


@pytest.mark.parametrize("among", ["population", "susceptible"])
@pytest.mark.parametrize("name", ["survival", "restricted_mean"])
def test_an_average_is_taken_within_each_draw(net, rows, name, among):
    options = {"all_causes": True, "draws": True, "survived": "seen"}
    options |= {"discount": 0.03} if name == "restricted_mean" else {}

    def mean(cohort):
        uncured = 1 - net.cure_probability(cohort, survived="seen", draws=True).unsqueeze(-1)
        weights = uncured if among == "susceptible" else torch.ones_like(uncured)
        values = getattr(net, name)(cohort, TIMES, among, **options)
        return (weights * values).sum(2) / weights.sum(2)

    one, other = rows.assign(late=1), rows.assign(late=0)
    found = getattr(net, f"average_{name}")(one, TIMES, among, versus=other, **options)
    torch.testing.assert_close(found, mean(one) - mean(other))


@pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")
def test_what_needs_a_life_table_says_so(fit_patients, patients, causes, rows):
    with pytest.raises(ValueError, match="column 'rate' has a rate only at"):
        fit_patients(patients.assign(rate=0.002), background="rate").life_years_lost(rows)
    with pytest.warns(tc.DataWarning, match="after the horizon"):
        net = fit_patients(background=None)
    with pytest.raises(ValueError, match=r"all_causes=True needs a life table.*fit_causes"):
        net.survival(rows, 1, all_causes=True)
    with pytest.raises(ValueError, match="ask the object that fit_causes returned"):
        causes.fits["default"].cumulative_incidence(rows, 1)


def test_doubtful_discounts(causes, rows):
    fit = causes.fits["default"]
    for discount in (3.5, -0.01, "3%", None, np.nan):
        with pytest.raises(ValueError, match=r"such as 0\.035"):
            fit.restricted_mean(rows, 10, discount=discount)
    with pytest.warns(tc.DataWarning, match="per unit of 'months'"):
        fit.restricted_mean(rows, 10, discount=0.5)
    with pytest.raises(ValueError, match="finite, unless there is a discount"):
        fit.average_restricted_mean(rows, np.inf)


@pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")
def test_a_table_in_which_nobody_dies(fit_patients, rows):
    table = tc.LifeTable({"age": [0], "mx": [0.0]}, age="age", rate="mx")
    with pytest.warns(tc.DataWarning, match="after the horizon"):  # Nothing explains late deaths.
        fit = fit_patients(background=table.link(age="age", unit="months"))
    shares = fit.cumulative_incidence(rows, np.inf, draws=True)[..., 0]
    torch.testing.assert_close(shares[..., 0], 1 - fit.cure_probability(rows, draws=True))
    with pytest.raises(ValueError, match="a life has no end"):
        fit.life_years_lost(rows)
