"""Means, labelled draws, contrasts and waning."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchcure as tc

pytestmark = pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")
ROWS = tc.simulation.simulate(400, seed=2)
ROWS = ROWS.assign(end=ROWS["event"] * (1 + ROWS.index % 2))
TREATED, CONTROLS = ROWS[:3].assign(w2=1), ROWS[:3].assign(w2=0)


@pytest.fixture(scope="module")
def fit(quick_fit):
    return quick_fit(ROWS, chains=2, draws=50)


@pytest.fixture(scope="module")
def causes():
    model = {"incidence": "w1 + w2", "method": "laplace", "draws": 30, "seed": 0}
    return tc.fit_causes(ROWS, time="time", cause="end", censored=0, **model)


@pytest.fixture(params=range(7))
def predict(request, fit, causes):
    return [
        lambda **options: fit.survival(TREATED, [2, 5], **options),
        lambda **options: fit.cure_probability(TREATED, **options),
        lambda **options: fit.time_to_cure(TREATED, **options),
        lambda **options: fit.baseline_hazard([2, 5], **options),
        lambda **options: fit.average_cure(TREATED, versus=CONTROLS, **options),
        lambda **options: causes.cumulative_incidence(TREATED, [2, 5], **options),
        lambda **options: causes.average_cumulative_incidence(TREATED, [2, 5], **options),
    ][request.param]


def test_labelled_draws_and_their_mean(predict):
    band, draws, frame = predict(), predict(draws=True), predict(draws="frame")
    assert frame.index.equals(band.index)
    assert np.array_equal(frame.T, draws.reshape(draws.shape[:2].numel(), -1))
    expected = band.assign(median=frame.mean(axis=1)).rename(columns={"median": "mean"})
    pd.testing.assert_frame_equal(predict(centre="mean"), expected)


def test_draws_heed_max_draws(predict):
    frame = predict(draws="frame", max_draws=11)
    assert frame.shape[1] == 11
    assert predict(draws=True, max_draws=11).shape[:2] == (1, 11)
    assert np.allclose(frame.median(axis=1), predict(max_draws=11)["median"])
    with pytest.warns(tc.DataWarning, match=r"max_draws is 1,000.*extend"):
        assert predict(draws="frame", max_draws=1_000).shape == predict(draws="frame").shape


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"centre": "mode"}, "centre"),
        ({"centre": "mean", "point": True}, "centre of a band"),
        ({"draws": "table"}, "draws"),
        ({"contrast": "odds"}, "contrast"),
        ({"contrast": "ratio"}, "needs versus"),
    ],
)
def test_options_that_mean_nothing_are_refused(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.average_cure(TREATED, **options)


@pytest.fixture(params=["cure", "survival", "hazard", "restricted_mean", "cumulative_incidence"])
def average(request, causes):
    times = [] if request.param == "cure" else [[2.0, 6.0, 12.0]]
    method = getattr(causes, f"average_{request.param}")
    return lambda cohort, **options: method(cohort, *times, draws=True, **options)


def test_contrasts_are_within_each_draw(average):
    treated, controls = average(TREATED), average(CONTROLS)
    assert_close(average(TREATED, versus=CONTROLS), treated - controls)
    assert_close(average(TREATED, versus=CONTROLS, contrast="ratio"), treated / controls)
    assert_close(average(TREATED, versus=CONTROLS, contrast="none"), treated)


def test_an_effect_that_wanes_at_once_or_never(average):
    for waning, cohort in (((0, 0), CONTROLS), ((1e4, 1e4), TREATED)):
        waned = average(TREATED, versus=CONTROLS, waning=waning, contrast="none")
        assert_close(waned, average(cohort), atol=1e-5, rtol=0)


def test_every_cause_wanes(causes):
    """One row's waned incidences, against sums of its two fits' waned hazards."""
    times = torch.linspace(0, 12, 2401).double()
    middles = (times[1:] + times[:-1]) / 2
    given = {"versus": CONTROLS[:1], "waning": (3, 8), "contrast": "none", "point": True}
    hazards = []
    for fit in causes.fits.values():
        own, other = (fit.to_module()(*fit.design_matrices(x[:1])) for x in (TREATED, CONTROLS))
        ratio = (own.hazard(3.0) / other.hazard(3.0)) ** ((8 - middles) / 5).clamp(0, 1)
        hazards.append(torch.where(middles < 3, own.hazard(middles), ratio * other.hazard(middles)))
    hazards, step = torch.cat(hazards), 12 / len(middles)
    alive = (-step * (hazards.sum(0).cumsum(0) - hazards.sum(0) / 2)).exp()
    found = causes.average_cumulative_incidence(TREATED[:1], 12, **given)["estimate"]
    assert found.tolist() == pytest.approx((step * hazards @ alive).tolist(), abs=1e-4)
    found = causes.average_hazard(TREATED[:1], middles[::400], **given)["estimate"]
    assert found.tolist() == pytest.approx(hazards.sum(0)[::400].tolist())


def test_a_ratio_of_no_risk_to_no_risk_is_nan(causes):
    ratio = causes.average_cumulative_incidence(TREATED, [0, 5], versus=CONTROLS, contrast="ratio")
    assert ratio["median"].isna().tolist() == [True, False, True, False]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["lognormal", "loglogistic"])
def test_waning_from_time_0_needs_a_hazard_ratio_there(name):
    options = {"time": "time", "event": "event", "method": "laplace", "draws": 100, "seed": 0}
    spec = tc.Spec.parametric(name, "mixture")
    fit = tc.fit(tc.simulation.simulate(300, seed=0), latency="w2", spec=spec, **options)

    def gain(start):
        arms = {"cohort": {"w2": 1}, "versus": {"w2": 0}}
        return fit.average_survival(times=8.0, waning=(start, 5.0), **arms)["median"].item()

    if name == "loglogistic":
        at_first, soon = fit.hazard_ratio({"w2": 1}, {"w2": 0}, [0.0, 1e-6])["median"]
        assert at_first == pytest.approx(soon, rel=1e-3)
        assert gain(0.0) == pytest.approx(gain(1e-4), abs=1e-3)
    else:
        assert gain(1.0) != 0
        with pytest.raises(ValueError, match="start later"):
            gain(0.0)
