import math

import pytest
import torch
from torch.testing import assert_close

from torchcure.model.data import CureData
from torchcure.model.spec import Spec
from torchcure.nn.start import choose_start, moments, subject_columns

TIME, EVENT = [1.0, 2.0, 3.0, 9.0], [1, 0, 1, 0]


@pytest.mark.parametrize(
    ("spec", "horizon"),
    [(Spec(), 3), (Spec(tail="open"), 9), (Spec.paper(), 9), (Spec(horizon=5), 5)],
)
def test_horizon(spec, horizon):
    assert choose_start(CureData(TIME, EVENT), spec).horizon == horizon


def test_horizon_covers_intervals_and_ignores_weightless_rows():
    assert choose_start(CureData(TIME, EVENT, upper=[4, 99, 3, 99]), Spec()).horizon == 4
    assert choose_start(CureData(TIME, EVENT, weights=[1, 1, 0, 1]), Spec()).horizon == 1


def test_starting_values():
    start = choose_start(CureData(TIME, EVENT), Spec())
    assert math.exp(start.log_theta) == pytest.approx(1 / 4 + 1 / 2)
    assert math.exp(start.log_hazard) == pytest.approx(3 / 2)


def test_no_event_is_refused():
    with pytest.raises(ValueError, match="at least one event"):
        choose_start(CureData(TIME, [0, 0, 0, 0]), Spec())


def test_quantile_cuts_share_the_events_equally():
    data = CureData([1, 2, 3, 5, 8, 10], [1] * 6)
    assert choose_start(data, Spec.piecewise(3)).cuts == pytest.approx([0, 0.2, 0.5, 1])
    with pytest.raises(ValueError, match="fewer intervals"):
        choose_start(data, Spec.piecewise(12))


def test_moments_count_subjects_however_their_rows_are_laid_out():
    x = torch.tensor([1.0, 1.0, 4.0]).double()
    expected = (x.mean(0, keepdim=True), x.std(0, correction=0, keepdim=True))
    weighted = CureData([2, 3], [1, 0], [1, 4], weights=[2, 1])
    split = CureData([2, 2, 1, 3], [1, 1, 0, 0], [1, 1, 4, 4], entry=[0, 0, 0, 1])
    assert_close(moments(*subject_columns(weighted), None), expected)
    assert_close(moments(*subject_columns(split), None), expected)


@pytest.mark.parametrize("rows", [3, 100_000])
def test_a_constant_column_keeps_its_scale(rows):
    constants = torch.tensor([0.0, 0.1, 1e6 / 3], dtype=torch.float64)
    data = CureData(torch.ones(rows), torch.ones(rows), constants.expand(rows, 3))
    centre, spread = moments(*subject_columns(data), None)
    assert spread.tolist() == [1, 1, 1]
    assert_close(centre, constants)


@pytest.mark.parametrize(
    ("changes", "horizon"),
    [
        ({}, 4),  # The censoring at 4 counts, and the event at 4 does not.
        ({"weights": [50] + [1] * 12 + [0]}, 3),
        ({"weights": [50] + [1] * 12 + [3]}, 5),
        ({"entry": [0] * 13 + [4]}, 3),
        ({"upper": [1, 2, 3, 4, 4, 6] + [9] * 8}, 4),
        ({"weights": [1] * 14}, 5),  # A small cohort needs fewer.
        ({"weights": [0.1] * 14}, 5),  # Too few subjects: the last event.
        # The last row is one sampled subject, however many it stands for.
        ({"weights": [50] + [1] * 12 + [3], "importance": [1] * 13 + [3]}, 1),
    ],
)
def test_a_thin_tails_horizon_is_the_last_event_that_ten_outlast(changes, horizon):
    changes = {"weights": [50] + [1] * 13} | changes
    data = CureData([1, 2, 3, 4, 4, 5] + [9] * 8, [1, 1, 1, 1, 0, 1] + [0] * 8, **changes)
    assert choose_start(data, Spec()).horizon == horizon
