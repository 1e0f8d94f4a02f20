import numpy as np
import pytest
import torch

import torchcure as tc
from torchcure.empirical.grids import Grid, find_grid

MONTH = 365.25 / 12
RECORDS = {
    "whole": (lambda k: k, 1),
    "years": (lambda k: k / 12, 1 / 12),
    "float32": (lambda k: np.float32(k / 12), 1 / 12),
    "two decimals": (lambda k: np.round(k / 12, 2), 1 / 12),
    "four decimals": (lambda k: np.round(k / 12, 4), 1 / 12),
    "days": (lambda k: np.round(k * MONTH), MONTH),
    "tiny unit": (lambda k: k * np.pi * 1e-9, np.pi * 1e-9),
    "seconds": (lambda k: k * 86_400.0, 86_400),
}


def grid(time, weights=None):
    time = torch.as_tensor(time).double()
    found = find_grid(time, torch.ones_like(time, dtype=bool), weights)
    return found and found[:2]


def months(n, shape=0.8, seed=0):
    return np.ceil(10 * np.random.default_rng(seed).weibull(shape, n))


@pytest.mark.parametrize("record", RECORDS)
@pytest.mark.parametrize(("direction", "back"), [("up", 0), ("down", 1), ("middle", 0.5)])
def test_each_kind_of_grid_is_found_however_it_is_held(record, direction, back):
    write, step = RECORDS[record]
    for n, shape in ((100, 1.0), (3000, 0.7)):
        k = months(n, shape)
        time = torch.as_tensor(write(k - back)).double()
        found = grid(time)
        assert found == (pytest.approx(step, rel=1e-3), direction)
        _, upper, _ = Grid(*found).intervals(time, torch.ones(n, dtype=bool))
        assert np.allclose(upper / found[0], k)


def test_a_few_rows_off_the_grid_do_not_move_it():
    time = months(2000)
    time[:80] = np.random.default_rng(1).uniform(0, 60, 80)
    time[80:100], time[100:103] = 0.5, 0
    assert grid(time) == (1, "up")


@pytest.mark.parametrize("start", [0, 88])
@pytest.mark.parametrize("n", [100, 1000, 10_000])
def test_a_burst_of_events_is_no_point_of_a_coarse_grid(start, n):
    rng = np.random.default_rng(0)
    for _ in range(5):
        burst, rest = start + rng.exponential(2, n), rng.uniform(0, 365, n)
        assert grid(np.ceil(np.where(rng.random(n) < 0.95, burst, rest))) == (1, "up")


@pytest.mark.parametrize("unit", [1, 1 / 12])
@pytest.mark.parametrize("small", [0.01, 0.5])
def test_a_small_time_in_place_of_zero_is_a_first_step_rounded_down(small, unit):
    assert grid(unit * np.maximum(months(2000) - 1, small)) == (pytest.approx(unit), "down")


def test_an_early_visit_is_no_stand_in_for_zero():
    assert grid(np.repeat([3, 6, 12, 18, 24, 30, 36], 30)) == (3, "up")


def test_calendar_months_are_a_grid():
    k = months(2000).astype(int)
    start = np.datetime64("2001-01") + np.arange(2000) % 48
    days = ((start + k).astype("M8[D]") - start.astype("M8[D]")).astype(float)
    assert grid(days) == (pytest.approx(MONTH, rel=1e-3), "up")


@pytest.mark.parametrize("times", [[1, 2], [1, 2, 3], [10, 11, 12], range(30, 35), [2, 5, 9]])
def test_a_few_whole_times_have_steps_of_one(times):
    assert grid(np.repeat(times, 20)) == (1, "up")


def test_one_crowded_time_does_not_choose_the_step():
    assert grid(np.r_[np.full(5000, 12), months(150)]) == (1, "up")


def test_times_stay_exact_if_untied_or_fine_or_merely_repeated():
    rng = np.random.default_rng(0)
    assert grid(np.arange(1, 50)) is None
    assert grid(np.ceil(rng.uniform(0, 1500, 20_000))) is None
    for n in (6, 10, 30, 1000):
        assert grid(np.repeat(rng.exponential(size=n), 5)) is None


def test_weights_count_as_repeated_rows():
    times, counts = np.unique(np.r_[months(500), 2.37], return_counts=True)
    assert grid(times) is None
    assert grid(times, torch.tensor(counts)) == grid(times.repeat(counts)) == (1, "up")


def test_intervals_mind_entry_and_leave_censorings():
    time = torch.tensor([0.3, 0.3, 0.234, 0.234, 0.205, 0], dtype=torch.float64)
    entry = torch.tensor([0, 0.25, 0, 0.1, 0.202, 0], dtype=torch.float64)
    event = torch.tensor([1, 1, 1, 0, 1, 1]).bool()
    lower, upper, _ = Grid(0.1, "up").intervals(time, event, entry)
    assert lower.tolist() == [0.2, 0.25, 0.2, 0.234, 0.202, 0]
    assert upper.tolist() == [0.3, 0.3, 0.3, 0.234, 0.3, 0.1]


@pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")
@pytest.mark.parametrize("back", [0, 0.5, 1])
def test_a_head_shows_how_to_pass_rounded_times(back):
    k, event = torch.tensor(months(300)), torch.arange(300) % 3 > 0
    names = {"time": k - back, "event": event}
    with pytest.warns(tc.DataWarning, match="look rounded to steps of 1") as seen:
        tc.CureHead.from_outcomes(**names)
    advice = str(seen[0].message).split("log_prob: ")[1].split(". If")[0]
    lower, upper = (eval(x, None, names) for x in advice.split(" in place of time, and upper="))
    assert torch.equal(lower, torch.where(event, k - 1, k - back))
    assert torch.equal(upper, k)
    tc.CureHead.from_outcomes(lower, event, upper=upper)


@pytest.mark.parametrize("whole", [torch.ceil, torch.floor])
def test_a_head_takes_whole_days_over_years_as_exact(whole):
    data = tc.simulation.simulate(1_000, seed=0)
    days, event = whole(30 * torch.tensor(data["time"])), torch.tensor(data["event"] == 1)
    assert find_grid(days, event).step == 1
    assert tc.CureHead.from_outcomes(days, event).horizon > 365  # A warning would be an error.
