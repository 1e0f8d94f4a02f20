import pytest
import torch
from lifelines import KaplanMeierFitter, NelsonAalenFitter
from torch.testing import assert_close

from torchcure.empirical.curves import kaplan_meier, nelson_aalen, risk_table, turnbull


@pytest.fixture
def rows():
    """Whole-number times, so that events, censorings and entries tie with one another."""
    generator = torch.Generator().manual_seed(0)
    entry = torch.randint(0, 6, (200,), generator=generator).double()
    time = entry + torch.randint(2, 20, (200,), generator=generator)
    event = torch.rand(200, generator=generator) < 0.6
    weights = torch.randint(1, 4, (200,), generator=generator).double()
    return time, event, entry, weights


@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_estimates_equal_lifelines(rows, delayed, weighted):
    time, event, entry, weights = rows
    options = {"entry": entry} if delayed else {}
    options |= {"weights": weights} if weighted else {}
    arrays = {name: column.numpy() for name, column in options.items()}

    times, survival = kaplan_meier(time, event, **options)
    peer = KaplanMeierFitter().fit(time.numpy(), event.numpy(), **arrays)
    assert_close(times, time[event].unique())
    assert_close(survival.numpy(), peer.survival_function_at_times(times.numpy()).to_numpy())

    times, hazard = nelson_aalen(time, event, **options)
    peer = NelsonAalenFitter(nelson_aalen_smoothing=False)
    peer.fit(time.numpy(), event.numpy(), **arrays)
    assert_close(hazard.numpy(), peer.cumulative_hazard_at_times(times.numpy()).to_numpy())


def test_who_is_at_risk():
    time = torch.tensor([0.0, 2, 2, 3, 5])
    event = torch.tensor([True, True, False, True, False])
    table = risk_table(time, event, entry=torch.tensor([0.0, 0, 1, 2, 3]))
    assert table.times.tolist() == [0, 2, 3]
    assert table.events.tolist() == [1, 1, 1]
    assert table.at_risk.tolist() == [2, 2, 1]


def test_weights_drop_and_repeat_rows(rows):
    time, event, entry, weights = rows
    counts = weights.long() * (time != time[event].max())
    repeated = [column.repeat_interleave(counts) for column in (time, event, entry)]
    assert_close(risk_table(time, event, entry, counts), risk_table(*repeated))


def test_splitting_rows_changes_nothing(rows):
    time, event, entry, weights = rows
    split = risk_table(
        torch.cat([entry + 1, time]),
        torch.cat([torch.zeros_like(event), event]),
        torch.cat([entry, entry + 1]),
        weights.repeat(2),
    )
    assert_close(split, risk_table(*rows))


def test_no_events_give_empty_curves():
    times, survival = kaplan_meier(torch.ones(3), torch.zeros(3, dtype=torch.bool))
    assert times.shape == survival.shape == (0,)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_results_follow_the_dtype_of_time(rows, dtype):
    time, *others = rows
    assert {column.dtype for column in risk_table(time.to(dtype), *others)} == {dtype}


def test_bad_rows_are_refused(rows):
    time, event, entry, _ = rows
    with pytest.raises(ValueError, match="boolean"):
        risk_table(time, event.long())
    with pytest.raises(ValueError, match="entry must be shaped like time"):
        risk_table(time, event, entry[1:])


def test_turnbull_is_kaplan_meier_for_exact_or_whole_times(rows):
    time, event, entry, weights = rows
    times, survival = kaplan_meier(*rows)
    for lower in (time, time - event.double()):
        _, ends, heights = turnbull(lower, time, event, entry, weights)
        assert_close(heights[torch.searchsorted(ends, times)], survival, atol=1e-6, rtol=0)


def test_turnbull_equals_lifelines(rows):
    time, event, entry, weights = (column[:60] for column in rows)
    # No two ends tie, since lifelines takes an interval to hold both of its own.
    lower, upper = entry + (time - entry) * 0.6 + 0.01, time + 0.005
    _, ends, survival = turnbull(lower, upper, event, None, weights)
    ends_or_never = upper.where(event, torch.inf)
    repeated = (x.repeat_interleave(weights.long()).numpy() for x in (lower, ends_or_never))
    peer = KaplanMeierFitter().fit_interval_censoring(*repeated, tol=1e-7).survival_function_
    assert survival.numpy() == pytest.approx(peer.loc[ends.numpy()].min(axis=1), abs=2e-3)


def test_turnbull_with_late_entry_has_the_most_likelihood(rows):
    time, event, entry, weights = rows
    lower = torch.where(event, entry + (time - entry) // 2, time)
    grid = torch.arange(0.0, 26).double()

    def log_likelihood(survival):
        at_entry, before, after = (survival[x.long()] for x in (entry, lower, time))
        return weights @ ((before - after * event) / at_entry).log()

    _, ends, heights = turnbull(lower, time, event, entry, weights)
    ours = torch.cat([torch.ones(1), heights])[torch.searchsorted(ends, grid, right=True)]
    free = torch.full_like(grid, 0.2, requires_grad=True)
    optimizer = torch.optim.LBFGS([free], max_iter=500, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        (value := -log_likelihood((-free.square().cumsum(0)).exp())).backward()
        return value

    optimizer.step(loss)
    assert float(log_likelihood(ours)) == pytest.approx(-loss().item(), abs=1e-3)
