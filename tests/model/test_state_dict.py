import io
import json
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.testing import assert_close

from torchcure.model.head import STATE_FORMAT, CureHead
from torchcure.model.regression import PromotionTimeCure
from torchcure.model.spec import Spec

SAVED = Path(__file__).parents[1] / "saved"
TIMES = [0.3, 1.0, 2.5, 50.0]


def through_torch(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def through_safetensors(state):
    return safetensors.torch.load(safetensors.torch.save(state))


@pytest.mark.parametrize("store", [through_torch, through_safetensors])
def test_horizon_cuts_and_scaling_travel_with_the_weights(spec, make_data, store):
    data = make_data()
    model = PromotionTimeCure.from_data(data, spec)
    for parameter in model.parameters():
        nn.init.normal_(parameter, std=0.3)
    loaded = PromotionTimeCure(1.0, 2, 1, spec, dtype=torch.float64)
    loaded.load_state_dict(store(model.state_dict()))
    assert loaded.head.horizon == model.head.horizon
    assert_close(loaded.log_posterior(data, 2.0), model.log_posterior(data, 2.0), atol=0, rtol=0)


def test_loads_by_assignment_into_a_head_on_the_meta_device(make_head):
    head, eta = make_head(), torch.randn(3)
    with torch.device("meta"):
        loaded = CureHead(1.0)
    loaded.load_state_dict(head.state_dict(), assign=True)
    assert_close(loaded(eta).survival(TIMES), head(eta).survival(TIMES))
    assert_close(loaded.penalty(), head.penalty())


def test_another_spec_is_refused():
    with pytest.raises(ValueError, match="saved with tail='open'"):
        CureHead(1.0, Spec()).load_state_dict(CureHead(1.0, Spec(tail="open")).state_dict())


def test_a_later_format_is_refused():
    state = CureHead(1.0).state_dict()
    text = json.dumps({"format": STATE_FORMAT + 1})
    state["_extra_state"] = torch.tensor(list(text.encode()), dtype=torch.uint8)
    with pytest.raises(ValueError, match="Upgrade torchcure"):
        CureHead(1.0).load_state_dict(state)


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("head", lambda: CureHead(1.0)),
        ("regression", lambda: PromotionTimeCure(1.0, 2, 1, Spec.piecewise(4)).double()),
    ],
)
def test_format_1_still_loads_and_predicts_the_same(name, build):
    saved = torch.load(SAVED / f"{name}_format_1.pt", weights_only=True)
    module = build()
    module.load_state_dict(saved["state_dict"])
    distribution = module(*saved["inputs"])
    assert_close(distribution.cure_probability, saved["cure_probability"])
    assert_close(distribution.survival(saved["times"]), saved["survival"])
    assert_close(distribution.hazard(saved["times"]), saved["hazard"])
