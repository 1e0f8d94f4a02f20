"""Delayed entry, weights, intervals and background mortality, through the front door."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from torch.testing import assert_close

import torchcure as tc
from torchcure.results.fit import state_of

INTERVALS = {"time": ("lower", "upper"), "event": None}
SPECS = [tc.Spec(), tc.Spec(family="mixture", tail="open"), tc.Spec.piecewise(4)]
each_spec = pytest.mark.parametrize("spec", SPECS)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assert_same_model(one, other, offset=0.0, tolerance=1e-7):
    """Equal log-posteriors, up to a known constant, at a spread of parameters."""
    states = [state_of(fit) for fit in (one, other)]
    w = states[0].run.w.flatten(0, 1)
    values = [x.run.model.log_posterior(x.schema.read(x.frame), 3.0, w) for x in states]
    assert_close(values[0], values[1] + offset, atol=tolerance, rtol=0)
    assert_close(one.model.coefficients(), other.model.coefficients(), atol=1e-3, rtol=0)


@each_spec
def test_splitting_follow_up_changes_nothing(trial, quick_fit, spec):
    cut = trial["time"] * np.random.default_rng(0).random(len(trial))
    split = pd.concat([trial.assign(entry=0.0, time=cut, event=0), trial.assign(entry=cut)])
    assert_same_model(quick_fit(trial, spec=spec), quick_fit(split, entry="entry", spec=spec))


@each_spec
def test_weights_repeat_and_drop_rows(trial, quick_fit, spec):
    data = trial.assign(count=trial.index % 3)
    weighted = quick_fit(data, weights="count", spec=spec)
    repeated = quick_fit(data.loc[data.index.repeat(data["count"])], spec=spec)
    assert_same_model(weighted, repeated)
    repeated = tc.Fit(replace(state_of(repeated), run=state_of(weighted).run))
    assert weighted.lpml() == pytest.approx(repeated.lpml())
    assert weighted.waic().to_numpy() == pytest.approx(repeated.waic().to_numpy())
    assert_close(weighted.average_cure(draws=True), repeated.average_cure(draws=True))


@pytest.mark.parametrize(
    ("spec", "width", "open_end"), [(SPECS[0], 0.0, np.inf), *((x, 1e-7, np.nan) for x in SPECS)]
)
def test_narrow_intervals_give_the_exact_fit(trial, quick_fit, spec, width, open_end):
    event = trial["event"] == 1
    data = trial.assign(
        lower=trial["time"] - width * event, upper=trial["time"].where(event, open_end)
    )
    spec = tc.Spec.piecewise(4, spacing="sqrt") if spec.baseline == "piecewise" else spec
    narrow, exact = quick_fit(data, spec=spec, **INTERVALS), quick_fit(trial, spec=spec)
    # The quadrature's slope is the hazard only to about 1e-4, for each of some 120 events.
    offset = event.sum() * np.log(width) if width else 0.0
    assert_same_model(narrow, exact, offset, tolerance=0.02 if width else 1e-7)


@each_spec
def test_zero_background_changes_nothing(trial, quick_fit, spec):
    fit = quick_fit(trial.assign(rate=0.0), background="rate", spec=spec)
    assert_same_model(fit, quick_fit(trial, spec=spec))


def test_left_censoring_and_the_default_horizon(trial, quick_fit):
    lower = np.floor(trial["time"] / 4) * 4
    data = trial.assign(lower=lower, upper=(lower + 4).where(trial["event"] == 1))
    fit = quick_fit(data, **INTERVALS)
    assert fit.horizon == data["upper"].max()
    first = data[(data["lower"] == 0) & data["upper"].notna()]
    expected = 1 - fit.survival(first, 4, draws=True)[..., 0]
    assert_close(fit.log_likelihood(first).exp(), expected)


def test_with_a_background_events_may_follow_the_horizon(trial, quick_fit):
    data = trial.assign(rate=0.01)
    fit = quick_fit(data, background="rate", spec=tc.Spec(horizon=10, tail="zero"))
    assert not any(isinstance(warning, tc.DataWarning) for warning in fit.warnings)
    late = data.query("event == 1 and time > 10")
    assert_close(fit.log_likelihood(late).exp(), 0.01 * fit.cure_probability(late, draws=True))
    with pytest.warns(tc.DataWarning, match=f"{len(late)} events fall after the horizon"):
        quick_fit(data, spec=tc.Spec(horizon=10, tail="zero"))


@pytest.mark.parametrize(("direction", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_every_draw_of_a_monotone_hazard_is_monotone(trial, quick_fit, direction, sign):
    options = {"method": "mcmc", "chains": 4, "warmup": 20, "draws": 20}
    fit = quick_fit(trial, spec=tc.Spec(monotone=direction), **options)
    hazard = fit.baseline_hazard(np.linspace(0, fit.horizon, 50), draws=True)
    assert (sign * hazard.log().diff() > -1e-12).all()


@pytest.mark.parametrize(
    "options",
    [
        {"entry": "entry", "weights": "count", "background": "rate"},
        INTERVALS | {"entry": "entry", "weights": "count", "spec": tc.Spec(family="mixture")},
        {"spec": tc.Spec.piecewise(3, tail="open"), "kernel": "univariate"},
        {"spec": tc.Spec(monotone="increasing"), "entry": "entry"},
    ],
)
def test_each_design_is_sampled_checked_saved_and_extended(trial, quick_fit, tmp_path, options):
    data = trial.assign(entry=trial["time"] / 5, count=1 + trial["w2"], rate=0.002)
    data = data.assign(lower=data["time"], upper=(data["time"] + 1).where(data["event"] == 1))
    fit = quick_fit(data, method="mcmc", chains=4, warmup=10, draws=10, **options)
    fit.save(tmp_path / "fit")
    loaded = tc.load(tmp_path / "fit")
    assert loaded.lpml(data) == fit.lpml()
    assert np.isfinite(loaded.residuals(data)).all(axis=None)
    assert loaded.survival(data[["w1", "w2"]], 3).equals(fit.survival(None, 3))
    assert_close(loaded.extend(3, data).draws, fit.extend(3).draws, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (INTERVALS | {"event": "event"}, "cannot be combined.*entry='lower', time='upper'"),
        (INTERVALS | {"spec": tc.Spec.paper()}, "Interval censoring cannot be combined"),
        ({"time": ("upper", "lower"), "event": None}, "'lower' is earlier than 'upper'"),
        ({"entry": "upper"}, "'upper' is later than 'time'"),
        ({"entry": "lower"}, "'lower' equals the time of the event"),
        ({"weights": "w1"}, "'w1' is negative"),
        ({"background": "w1"}, "'w1' is negative"),
        ({"entry": "half", "spec": tc.Spec(horizon=2, tail="zero")}, "enter after the horizon"),
    ],
)
def test_what_cannot_work_is_refused_by_name(trial, quick_fit, options, message):
    data = trial.assign(lower=trial["time"], upper=trial["time"] + 1, half=trial["time"] / 2)
    with pytest.raises(ValueError, match=message):
        quick_fit(data, **options)


def test_an_open_tails_prior_leaves_out_background_deaths(quick_fit):
    data = tc.simulation.simulate(20_000, setting=4, incidence={"Intercept": -1.2}, seed=0)
    other = np.random.default_rng(0).exponential(10, len(data))
    dying = data.assign(time=np.minimum(data["time"], other), rate=0.1)
    dying["event"] |= other < data["time"]
    spec = tc.Spec(tail="open")
    rows = tc.CureData(dying["time"], dying["event"], background=dying["rate"])
    means = [
        tc.PromotionTimeCure.from_data(x, spec).prior_mean.item()
        for x in (rows, tc.CureData(data["time"], data["event"]))
    ]
    # The Nelson-Aalen estimate of about 1.3 has an sd of 0.012, on an excess of 0.22.
    assert means[0] == pytest.approx(means[1], abs=4.5 * 0.012 / 0.22)


def test_rows_with_entry_times_are_not_taken_for_a_cohort(trial, quick_fit):
    fit = quick_fit(trial.assign(entry=trial["time"] / 2), entry="entry")
    with pytest.raises(ValueError, match="one row for each subject"):
        fit.average_cure()
    assert len(fit.average_cure(trial)) == 1
