import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchcure as tc
from experiments.shapes_coverage import LEAVING, subscriptions
from torchcure.empirical.horizons import step_cuts

STEPS = tc.Spec(baseline="steps")
pytestmark = pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")


def test_a_renewal_gets_its_jump_and_its_neighbours_none(plain_fit):
    data = subscriptions(np.random.default_rng(0), 5000)
    fit = plain_fit(data, spec=STEPS, method="mcmc", chains=16, warmup=60, draws=120)
    survival = fit.survival({"any": 0}, [10, 11, 12, 13], draws=True).flatten(0, 2)
    leaving, truth = (1 - survival[:, 1:] / survival[:, :-1]).numpy(), LEAVING[10:13]
    binomial = np.sqrt(truth * (1 - truth) / [(data["time"] >= t).sum() for t in (11, 12, 13)])
    assert (np.abs(leaving.mean(0) - truth) < 4 * binomial).all()
    assert_allclose(leaving.std(0) / binomial, 1, atol=0.25)


@pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")
def test_a_step_that_nobody_outlasts(plain_fit):
    months = np.ceil(np.random.default_rng(0).exponential(50, 3000)).clip(max=36)
    fit = plain_fit(pd.DataFrame({"time": months, "event": 1}), spec=STEPS)
    before, after = fit.survival({"any": 0}, [35, 36])["median"]
    assert abs(before - (months > 35).mean()) < 0.02
    assert after < 0.005


def test_on_smooth_data_the_spline_is_back(plain_fit):
    data, new = tc.simulation.simulate(600, seed=0), tc.simulation.simulate(600, seed=1)
    gaps = plain_fit(data, spec=STEPS).log_score(new) - plain_fit(data).log_score(new)
    assert abs(gaps.mean()) < 4 * gaps.sem() < 0.03


def test_steps_are_the_grids_or_else_hold_equal_numbers_and_set_a_crowd_apart():
    months, ones = torch.arange(1, 25).double() / 24, torch.ones(600).double()
    assert_allclose(step_cuts(months - 1 / 24, months, ones[:24]), np.linspace(0, 1, 25))
    days = torch.cat([torch.linspace(1, 1000, 500).round(), torch.full((100,), 365.0)]).double()
    cuts = np.array(step_cuts((days - 1) / 1000, days / 1000, ones))
    assert np.isclose(cuts[:, None], [0.364, 0.365]).any(0).all()
    assert np.sort(np.histogram(days / 1000 - 1e-9, cuts)[0])[-2] <= 11


def test_a_head_learns_a_jump_and_its_state_carries_the_steps():
    data = subscriptions(np.random.default_rng(0))
    upper, event = torch.tensor(data["time"].to_numpy()), torch.tensor(data["event"].to_numpy())
    time = upper - event.double()
    head = tc.CureHead.from_outcomes(time, event, STEPS, upper=upper, dtype=torch.float64)
    bias = torch.tensor(head.initial_log_theta, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS(
        [bias, *head.parameters()], max_iter=150, line_search_fn="strong_wolfe"
    )

    def loss():
        optimizer.zero_grad()
        law = head(bias.expand(len(time)))
        (value := head.loss(law, time, event, upper=upper, dataset_size=len(time))).backward()
        return value

    optimizer.step(loss)
    twin = tc.CureHead(1.0, dtype=torch.float64)
    twin.load_state_dict(head.state_dict())
    leaving = 1 - twin(bias[None]).survival(12.0, survived=11.0).item()
    assert abs(leaving - LEAVING[11]) < 4 * (0.25 * 0.75 / 1200) ** 0.5
