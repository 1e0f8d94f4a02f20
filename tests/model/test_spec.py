import json
from dataclasses import FrozenInstanceError, asdict

import numpy as np
import pytest

from torchcure.model.spec import Spec, check_spec


def test_basis_sizes():
    assert Spec().basis_size == Spec.paper().basis_size == 14
    assert Spec.piecewise(5).basis_size == 5


def test_presets_take_changes():
    spec = Spec.paper(25, knots=8, tail="zero")
    assert (spec.horizon, spec.knots, spec.tail, spec.bins) == (25.0, 8, "zero", 300)
    assert Spec.piecewise(3, spacing="linear").spacing == "linear"


def test_json_round_trip(spec):
    restored = Spec(**json.loads(json.dumps(asdict(spec))))
    assert restored == spec
    assert hash(restored) == hash(spec)


def test_numpy_numbers_become_plain():
    spec = Spec(knots=np.int64(7), horizon=np.float32(2.5))
    assert (type(spec.knots), type(spec.horizon)) == (int, float)


def test_is_frozen():
    with pytest.raises(FrozenInstanceError):
        Spec().knots = 3


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("tail", "closed"),
        ("family", None),
        ("standardize", 1),
        ("knots", 1),
        ("knots", 7.5),
        ("penalty_order", 0),
        ("horizon", 0),
        ("horizon", float("inf")),
        ("ridge", -1.0),
        ("nu", float("nan")),
        ("latency_sd", None),
        ("intercept_mean", "0"),
        ("bins", 2),
    ],
)
def test_a_bad_value_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        Spec(**{name: value})


@pytest.mark.parametrize(
    "fields",
    [
        {"baseline": "piecewise", "tail": "pinned"},
        {"baseline": "piecewise", "monotone": "increasing"},
        {"baseline": "piecewise", "bins": 100},
        {"spacing": "quantile"},
        {"monotone": "increasing", "tail": "pinned"},
    ],
)
def test_conflicts_are_refused(fields):
    with pytest.raises(ValueError, match="cannot be combined"):
        Spec(**fields)


def test_only_a_spec_is_a_spec():
    assert check_spec(None) == Spec()
    with pytest.raises(TypeError, match="must be a Spec"):
        check_spec(Spec.paper)
