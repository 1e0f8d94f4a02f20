import numpy as np
import pytest

import torchcure as tc
from torchcure import simulation


@pytest.mark.parametrize(
    ("name", "rows", "events"),
    [("e1684", 284, 196), ("colon", 929, 452), ("melanoma", 205, 57), ("nwtco", 4028, 571)],
)
def test_cohorts(name, rows, events):
    data = getattr(tc.datasets, f"load_{name}")()
    assert (len(data), data["event"].sum()) == (rows, events)
    assert not data.isna().any(axis=None)
    assert tc.check_follow_up(data, time="time", event="event").looks_short == (name == "colon")


@pytest.mark.parametrize("time", [2.0, 6.0, 12.0])
def test_simulated_times_follow_the_model(time):
    coefficients = {"incidence": {"Intercept": 0.3, "w2": -0.6}, "latency": {"w2": 0.5}}
    data = simulation.simulate(100_000, **coefficients, seed=0)
    for w2, rows in data.groupby("w2"):
        theta = np.exp(0.3 - 0.6 * w2)
        latent = 1 - simulation.baseline_survival([time, 23]) ** np.exp(0.5 * w2)
        by_then, by_the_end = -np.expm1(-theta * latent)
        expected = -np.expm1(-theta) * by_then / by_the_end
        error = np.sqrt(expected * (1 - expected) / len(rows))
        assert (rows["time"] <= time).mean() == pytest.approx(expected, abs=4.5 * error)


@pytest.mark.parametrize("setting", [1, 2, 3, 4])
@pytest.mark.parametrize("cured", [15, 25, 40])
def test_scenarios_have_their_cure_rate_and_follow_up(setting, cured):
    truth = simulation.scenario(setting, cured)
    data = simulation.simulate(20_000, setting=setting, cured=cured, seed=0)
    log_theta = sum(value * data.get(term, 1) for term, value in truth.incidence.items())
    # The paper's percentages are round figures.
    assert 100 * np.exp(-np.exp(log_theta)).mean() == pytest.approx(cured, abs=2.5)
    assert data["time"].max() == pytest.approx(truth.horizon, abs=0.01)
    assert tc.check_follow_up(data, time="time", event="event").looks_short == (setting > 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 0}, "n must"),
        ({"setting": 5}, "1, 2, 3 or 4"),
        ({"latency": {"x": 1}}, "no term 'x'"),
    ],
)
def test_bad_simulations_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulation.simulate(**arguments)
