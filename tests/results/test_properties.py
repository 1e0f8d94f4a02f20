"""What the default fit must not depend on, and that it is always a number."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchcure as tc
from torchcure.inference.coordinates import Coordinates
from torchcure.results.fit import state_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
seeded = settings(derandomize=True, deadline=None, max_examples=15, database=None)
seeds, powers = st.integers(0, 10_000), st.floats(-9, 9)


def assert_same_law(one, other):
    """The same mode, and the same normal approximation around it, in standardised parameters."""
    laws = []
    for fit in (one, other):
        frame = Coordinates(**state_of(fit).run.sampler.coordinates)
        root = frame.basis * frame.precision(frame.log_tau).rsqrt().mT
        laws.append((fit.model.vector(), frame.log_tau, root.mT @ root))
    torch.testing.assert_close(*laws, atol=1e-4, rtol=1e-3)


@seeded
@given(seeds, powers)
def test_the_time_unit(quick_fit, seed, power):
    data = tc.simulation.simulate(150, seed=seed)
    assert_same_law(quick_fit(data), quick_fit(data.assign(time=data["time"] * 10**power)))


@seeded
@given(seeds)
def test_the_order_of_rows(quick_fit, seed):
    data = tc.simulation.simulate(150, seed=seed)
    assert_same_law(quick_fit(data), quick_fit(data.sample(frac=1, random_state=seed)))


@seeded
@given(seeds, powers, st.floats(-1e6, 1e6))
def test_a_covariates_location_and_scale(quick_fit, seed, power, shift):
    data = tc.simulation.simulate(150, seed=seed)
    moved = data.assign(w1=(data["w1"] + shift) * 10**power)
    one, other = quick_fit(data), quick_fit(moved)
    assert_same_law(one, other)
    slopes = [fit.model.coefficients()["latency"].item() for fit in (one, other)]
    assert slopes[0] == pytest.approx(slopes[1] * 10**power, abs=1e-4)


def test_chains_in_years_and_in_seconds(trial, quick_fit, assert_same_posterior):
    seconds = trial.assign(time=trial["time"] * 3.15e7)[::-1]
    one, other = (quick_fit(d, method="mcmc", seed=s) for s, d in enumerate((trial, seconds)))
    assert_same_posterior(one.summary(), other.summary())


awkward_rows = st.lists(
    st.tuples(
        st.one_of(st.sampled_from([0.0, 1.0, 12.0]), st.floats(1e-12, 1e12)),
        st.booleans(),
        st.one_of(st.sampled_from([0.0, 1.0]), st.floats(-1e9, 1e9, width=32)),
    ),
    min_size=3,
    max_size=25,
)
SPECS = [tc.Spec(), tc.Spec(tail="open"), tc.Spec(family="mixture"), tc.Spec.piecewise(1)]


@settings(seeded, max_examples=32)
@given(awkward_rows, st.sampled_from(SPECS), st.sampled_from(["laplace", "mcmc"]))
def test_no_accepted_input_gives_a_nan(quick_fit, rows, spec, method):
    data = pd.DataFrame(
        [(1.0, True, 0.0), (2.0, False, 1.0), *rows], columns=["time", "event", "w1"]
    )
    options = {"spec": spec, "method": method, "chains": 4, "warmup": 10, "draws": 10}
    fit = quick_fit(data, incidence="w1", **options)
    times = [0, fit.horizon / 2, fit.horizon, np.inf]
    results = [fit.summary().iloc[:, :5], fit.cure_probability(survived=1.0), fit.quantile(data)]
    results += [fit.survival(data, times, among) for among in ("population", "susceptible")]
    results += [fit.hazard(data, times), fit.log_score(), fit.residuals()]
    results += [fit.survival(data, times, point=True)]
    assert [np.isnan(result).any(axis=None) for result in results] == [False] * len(results)
