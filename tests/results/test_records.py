"""Predictions and scores for discrete times, spells of one subject and sampling weights."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchcure as tc
from torchcure.results.fit import state_of

ROWS = tc.simulation.simulate(300, seed=0).assign(
    id=lambda f: [f"s{k}" for k in f.index], end=lambda f: f["event"] * (1 + f.index % 2)
)
BILLED = ROWS.assign(time=np.ceil(ROWS["time"] / 2) * 2)
NEW, DRAWS, STEPS = ROWS[:3], {"draws": True}, torch.arange(0.0, 22, 2).double()
# The first hundred subjects have three spells each, and the rows are in no order.
SPELLS = pd.concat(
    [ROWS[100:].assign(start=0.0)]
    + [
        ROWS[:100]
        .assign(start=lambda f, k=k: f["time"] * k / 3)
        .assign(
            time=lambda f, k=k: f["time"] * (k + 1) / 3,
            event=lambda f, k=k: f["event"] * (k == 2),
            end=lambda f, k=k: f["end"] * (k == 2),
        )
        for k in range(3)
    ]
).sample(frac=1, random_state=0)
BY_SUBJECT = {"entry": "start", "subject": "id"}


def fit_causes(data, **options):
    model = {"time": "time", "cause": "end", "censored": 0, "incidence": "w1 + w2"}
    return tc.fit_causes(
        data, **model, method="laplace", draws=20, seed=0, progress=False, **options
    )


def reading(fit, **changes):
    """The same draws, with the outcomes read in another way."""
    state = state_of(fit)
    outcomes = replace(state.schema.outcomes, **changes)
    return tc.Fit(replace(state, schema=replace(state.schema, outcomes=outcomes)))


@pytest.fixture(scope="module")
def billed(quick_fit):
    return quick_fit(BILLED, rounding="discrete", draws=20)


@pytest.fixture(scope="module")
def spelt(quick_fit):
    return quick_fit(SPELLS, **BY_SUBJECT, draws=20)


@pytest.mark.parametrize("among", ["population", "susceptible"])
def test_in_discrete_time_every_prediction_follows_from_survival_at_the_steps(billed, among):
    def ask(name, times, **options):
        return getattr(billed, name)(NEW, times, among, **DRAWS, **options)

    curve = reading(billed, direction="up").survival(NEW, STEPS, among, **DRAWS)
    assert_close(ask("survival", STEPS + 1.9), curve)
    assert_close(ask("survival", 7, survived=3)[..., 0], curve[..., 3] / curve[..., 1])
    hazard = (1 - curve[..., 1:] / curve[..., :-1]) / 2
    assert_close(ask("hazard", STEPS[1:]), hazard)
    assert_close(ask("hazard", STEPS[1:] - 1.5), hazard)
    ratio = billed.hazard_ratio(NEW, NEW[:1], STEPS[1:], among, **DRAWS)
    assert_close(ratio, hazard / hazard[:, :, :1])
    mean = ask("average_survival", STEPS)
    assert_close(ask("average_hazard", STEPS[1:]), (1 - mean[..., 1:] / mean[..., :-1]) / 2)
    for rate in (0.0, 0.1):
        sums = (2 * curve * (1 + rate) ** -STEPS).cumsum(-1)
        assert_close(ask("restricted_mean", STEPS + 2, discount=rate), sums)
    rest = (curve[..., 1] + 2 * curve[..., 2] + 0.5 * curve[..., 3]) / curve[..., 1]
    assert_close(ask("restricted_mean", 6.5, survived=3)[..., 0], rest)
    assert_close(ask("quantile", 0.1)[..., 0], STEPS[(curve > 0.9).sum(-1)])


def test_in_discrete_time_a_long_sum_and_a_drawn_time_keep_to_the_steps(billed):
    steps = torch.arange(0.0, 25_000, 2).double()
    with pytest.warns(tc.FollowUpWarning):
        terms = 2 * billed.survival(NEW, steps, point=True).to_numpy().reshape(3, -1)
    total = billed.restricted_mean(NEW, np.inf, discount=0.001, point=True)["estimate"]
    assert total.to_numpy() == pytest.approx(terms @ 1.001 ** -steps.numpy(), rel=1e-5)
    drawn = reading(billed, direction="up").sample_times(NEW, seed=0)
    assert torch.equal(billed.sample_times(NEW, seed=0), (drawn / 2).ceil() * 2)
    assert (billed.time_to_cure(NEW, 0.5, **DRAWS) % 2 == 0).all()


def test_rounded_causes_are_scored_by_their_incidence_within_the_step():
    causes = fit_causes(BILLED, rounding="discrete")
    incidence = causes.cumulative_incidence(NEW[:1], STEPS[:4] + 1, **DRAWS)[0, :, 0]
    left = causes.survival(NEW[:1], 6, **DRAWS).mean()
    ends = NEW.iloc[[0] * 7].assign(time=[2, 4, 6, 2, 4, 6, 6], end=[1, 1, 1, 2, 2, 2, 0])
    chances = np.exp(causes.log_score(ends).to_numpy()) * ([2] * 6 + [1])
    assert chances == pytest.approx(
        [*incidence.diff().mean(0).flatten().tolist(), left.item()], rel=2e-3
    )
    assert chances.sum() == pytest.approx(1)


def test_exact_causes_are_scored_by_their_density():
    causes, held_out = fit_causes(ROWS), ROWS[:40].set_index("id")
    density = 1.0
    for cause, fit in causes.fits.items():
        hazard = fit.hazard(held_out, "time", **DRAWS) ** torch.tensor(
            held_out["end"].eq(cause).to_numpy()
        )
        density = density * (hazard * fit.survival(held_out, "time", **DRAWS)).mean((0, 1))
    expected = pd.Series(density.log().numpy(), held_out.index, name="log_score")
    pd.testing.assert_series_equal(causes.log_score(held_out), expected)


@pytest.mark.parametrize("elements", [2**19, 40])
def test_cutting_a_subject_into_spells_changes_no_score_or_average(spelt, monkeypatch, elements):
    monkeypatch.setattr("torchcure.predictions.chunks._ELEMENTS", elements)
    whole, spells = reading(spelt, entry=None, subject=None), SPELLS.loc[[0, 101, 1, 102, 2]]
    spells = spells.sample(frac=1, random_state=0)
    rows = ROWS.set_index("id").loc[spells["id"].unique()]
    for name in ("log_score", "cpo", "waic"):
        pd.testing.assert_series_equal(getattr(spelt, name)(spells), getattr(whole, name)(rows))
    assert spelt.lpml(spells) == pytest.approx(whole.lpml(rows))
    assert_close(spelt.log_likelihood(spells), whole.log_likelihood(rows))
    for cohort in (spells, spells[["id", "w1", "w2"]]):
        assert_close(spelt.average_cure(cohort, **DRAWS), whole.average_cure(rows, **DRAWS))
    assert len(spelt.residuals(spells)) == len(spells)


def test_an_average_takes_each_subject_as_in_its_first_spell(spelt):
    expected = spelt.average_cure(ROWS, **DRAWS)
    assert_close(spelt.average_cure(**DRAWS), expected)
    assert_close(
        spelt.average_cure(SPELLS.assign(w1=SPELLS["w1"] + SPELLS["start"]), **DRAWS), expected
    )


HISTORY = pd.DataFrame(
    {
        "id": ["b", "a", "b", "b"],
        "start": [5.0, 0, 0, 2],
        "w1": [1.0, 0.3, -1, 0],
        "w2": [0, 1, 1, 0],
    }
)


def test_a_history_has_each_spells_hazard_in_turn(spelt):
    options, grid = {"history": True} | DRAWS, torch.arange(1801).double() / 200
    spell = torch.tensor([2, 3, 0])[torch.bucketize(grid[1:], torch.tensor([2.0, 5.0]).double())]
    gains = spelt.survival(HISTORY, grid, **DRAWS).log().diff()
    gains = torch.stack([gains[:, :, spell, torch.arange(1800)], gains[:, :, 1]], 2)
    curve = torch.nn.functional.pad(gains.cumsum(-1), (1, 0)).exp()
    assert_close(spelt.survival(HISTORY, grid, **options), curve)
    area = spelt.restricted_mean(HISTORY, 9, survived=3, **options)[..., 0]
    expected = torch.trapezoid(curve[..., 600:], grid[600:]) / curve[..., 600]
    assert_close(area, expected, rtol=1e-4, atol=0)
    hazards = spelt.hazard(HISTORY, [1, 3, 7], **DRAWS)[:, :, [2, 3, 0], [0, 1, 2]]
    assert_close(spelt.hazard(HISTORY, [1, 3, 7], **options)[:, :, 0], hazards)
    cured = curve[..., -1] * spelt.cure_probability(HISTORY[:2], survived=9, **DRAWS)
    assert_close(spelt.cure_probability(HISTORY, **options), cured)
    assert_close(spelt.average_cure(HISTORY, **options), cured.mean(-1))
    now = spelt.cure_probability(HISTORY, survived="start", history=True)
    assert now.index.equals(pd.Index(["b", "a"], name="id"))
    assert np.allclose(now, spelt.cure_probability(HISTORY[:2], survived="start"))


def test_a_history_holds_for_every_cause():
    causes, options = fit_causes(SPELLS, **BY_SUBJECT), {"history": True} | DRAWS
    first, second = (x.survival(HISTORY, [1, 7], **options) for x in causes.fits.values())
    # A rival's draws are paired with the first cause's one place on.
    assert_close(causes.survival(HISTORY, [1, 7], **options), first * second.roll(-1, 1))
    until, after = (
        causes.cumulative_incidence(HISTORY[k : k + 1], t, survived=s, **DRAWS)
        for k, s, t in ((2, 0, 2), (3, 2, 4))
    )
    found = causes.cumulative_incidence(HISTORY, 4, **options)[:, :, :1]
    assert_close(found, until + (1 - until.sum(3, keepdim=True)) * after, rtol=0, atol=1e-4)
    assert len(causes.log_score()) == len(ROWS)


def test_a_bad_history_is_refused_or_coerced(spelt, billed):
    with pytest.raises(ValueError, match="needs a fit with subject= and entry="):
        billed.cure_probability(HISTORY, history=True)
    with pytest.raises(ValueError, match="'start' is repeated within one 'id'"):
        spelt.cure_probability(HISTORY.assign(start=0), history=True)
    with pytest.raises(ValueError, match="among must be 'population'"):
        spelt.survival(HISTORY, 1, "susceptible", history=True)
    with pytest.warns(tc.DataWarning, match="1 of 2 rows.*an earlier spell"):
        found = spelt.cure_probability(HISTORY.replace(-1, np.nan), history=True, errors="coerce")
    assert found["median"].isna().tolist() == [True, False]
    assert spelt.survival(HISTORY[:0], [1, 2], history=True).empty


def test_sampling_weights_weigh_an_average_and_their_scale_changes_no_score(quick_fit):
    data = ROWS.assign(survey=500.0 * (1 + ROWS.index % 3))
    fit = quick_fit(data, sampling_weights="survey", draws=20)
    cured, weights = fit.cure_probability(**DRAWS), torch.tensor(data["survey"].to_numpy())
    assert_close(fit.average_cure(**DRAWS), cured @ weights / weights.sum())
    pd.testing.assert_series_equal(fit.waic(data.assign(survey=data["survey"] / 7)), fit.waic())
    with pytest.warns(tc.DataWarning, match="Only one of cohort and versus has column 'survey'"):
        fit.average_cure(data, versus=ROWS)
