import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchcure.model.data import CureData


def test_lists_arrays_and_columns_become_rows():
    data = CureData([0.1, 2], np.array([[1], [0]]), [3, 4], weights=np.array([2.0, 1.0])[::-1])
    assert data.time.tolist() == [0.1, 2.0]
    assert data.event.tolist() == [True, False]
    assert data.weights.tolist() == [1.0, 2.0]
    assert_close(data.incidence, torch.tensor([[3.0], [4.0]]).double())
    assert data.latency.shape == (2, 0)


def test_indexing_takes_every_column(make_data):
    data = make_data(10, "entry", "weights")
    part = data[torch.tensor([7, 2])]
    assert len(part) == 2
    assert part.upper is None
    for name in ("time", "event", "incidence", "latency", "entry", "weights"):
        assert_close(getattr(part, name), getattr(data, name)[[7, 2]])


@pytest.mark.parametrize(
    ("name", "bad"),
    [
        ("time", -1),
        ("time", math.inf),
        ("time", math.nan),
        ("event", 2),
        ("event", 0.5),
        ("entry", 1.5),
        ("upper", 0.5),
        ("weights", -1),
        ("background", math.nan),
        ("incidence", math.nan),
        ("latency", math.inf),
    ],
)
def test_a_bad_value_is_named_with_its_row(name, bad):
    with pytest.raises(ValueError, match=rf"{name} must.*rows \[1\]"):
        CureData(**{"time": [1, 1, 1], "event": [1, 1, 1], name: [1, bad, 1]})


@pytest.mark.parametrize("name", ["event", "incidence", "latency", "entry"])
def test_a_short_column_is_refused(name):
    with pytest.raises(ValueError, match=name):
        CureData(**{"time": [1, 1, 1], "event": [1, 1, 1], name: [1]})
