"""Groups under sampling weights, whose noise can pass for variation between the groups."""

import numpy as np
import pandas as pd
import pytest

import torchcure as tc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def cohort(rng, n, log_theta, sd):
    centre = rng.integers(30, size=n)
    causes = rng.poisson(np.exp(log_theta + rng.normal(0, sd, 30)[centre]))
    onset = np.where(causes > 0, 2 * np.sqrt(rng.exponential(size=n) / causes.clip(1)), np.inf)
    leaves = rng.uniform(7, 12, n)
    return pd.DataFrame(
        {"time": np.minimum(onset, leaves), "event": onset <= leaves, "centre": centre}
    )


def is_warned(data):
    options = {"sampling_weights": "weight", "method": "laplace", "draws": 500, "seed": 0}
    fit = tc.fit(data, time="time", event="event", incidence="(1 | centre)", **options)
    return any("sd of (1 | centre) is overstated" in str(x) for x in fit.warnings)


def test_a_case_cohort_sample_of_equal_centres_is_warned_of():
    rng = np.random.default_rng(0)
    data = cohort(rng, 100_000, -5.8, 0.0)
    drawn = data[data["event"] | (rng.random(len(data)) < 1 / 400)]
    assert is_warned(drawn.assign(weight=np.where(drawn["event"], 1.0, 400.0)))


@pytest.mark.parametrize("sd", [0.0, 0.5])
def test_a_surveys_weights_are_not(sd):
    rng = np.random.default_rng(0)
    assert not is_warned(cohort(rng, 1000, 0.0, sd).assign(weight=rng.uniform(1, 5, 1000)))
