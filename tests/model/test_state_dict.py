import io
import json
from dataclasses import asdict
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.testing import assert_close

from torchcure.model.spec import Spec
from torchcure.nn.head import CureHead
from torchcure.nn.record import STATE_FORMAT
from torchcure.nn.regression import PromotionTimeCure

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
    tau = torch.full((len(model.layout.penalized),), 2.0).squeeze()
    assert_close(loaded.log_posterior(data, tau), model.log_posterior(data, tau), atol=0, rtol=0)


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
    saved = torch.load(SAVED / f"format_1/{name}_format_1.pt", weights_only=True)
    module = build()
    module.load_state_dict(saved["state_dict"])
    distribution = module(*saved["inputs"])
    assert_close(distribution.cure_probability, saved["cure_probability"])
    assert_close(distribution.survival(saved["times"]), saved["survival"])
    assert_close(distribution.hazard(saved["times"]), saved["hazard"])


def test_a_module_with_no_spec_takes_the_saved_one(spec, make_data):
    data = make_data()
    model = PromotionTimeCure.from_data(data, spec)
    nn.init.normal_(model.head.phi, std=0.3)
    for loaded in (PromotionTimeCure(1.0, 2, 1).double(), PromotionTimeCure.from_data(data)):
        phi, earlier_graph = loaded.head.phi, loaded.head.penalty()
        earlier_graph.backward()
        loaded.load_state_dict(PromotionTimeCure(2.0, 2, 1, Spec(knots=5)).state_dict())
        loaded.load_state_dict(model.state_dict())
        assert loaded.spec == loaded.layout.spec == spec
        assert loaded.head.phi is phi
        w = model.vector().detach()
        tau = torch.full((len(model.layout.penalized),), 2.0).squeeze()
        assert_close(loaded.log_posterior(data, tau, w), model.log_posterior(data, tau))
        loaded.log_posterior(data, tau).backward()
    head = CureHead.from_outcomes(data.time, data.event)
    head.load_state_dict(model.head.state_dict())
    assert head.spec == spec


def format_1(base=None, phi=None, **changes):
    """A state as the first release wrote it, when the default tail was zero."""
    base = base or Spec()
    fields = asdict(base) | {"tail": "zero"}
    del fields["tail_weight"]
    text = json.dumps({"format": 1, "horizon": 0.7, "cuts": None, "spec": fields} | changes)
    phi = torch.randn(base.basis_size) if phi is None else phi
    return {"phi": phi, "_extra_state": torch.tensor(list(text.encode()), dtype=torch.uint8)}


@pytest.mark.parametrize("spec", [None, Spec(knots=8), Spec.piecewise(4)])
@pytest.mark.parametrize("assign", [False, True])
def test_an_old_program_keeps_its_zero_tail_through_every_save(spec, assign):
    state = format_1(spec)
    for _ in range(3):
        head = CureHead(1.0, spec)
        head.load_state_dict(state, assign=assign)
        assert (head.spec.tail, head.horizon) == ("zero", 0.7)
        assert head(torch.zeros(1)).hazard(0.71) == 0
        state = through_torch(head.state_dict())


def test_format_1_loads_after_a_cast_and_onto_the_meta_device():
    state = {name: values.half() for name, values in format_1().items()}
    head = CureHead(1.0, device="meta")
    head.load_state_dict(state, assign=True)
    assert head.horizon == 0.7
    assert head(torch.zeros(1)).survival(0.5).isfinite()


PIECES = Spec.piecewise(3)


@pytest.mark.parametrize(
    "state",
    [
        format_1(horizon=-1),
        format_1(horizon=float("nan")),
        format_1(horizon=10**400),
        format_1(format="1"),
        format_1(spec=[]),
        format_1(spec={}),
        format_1(spec={"tail": "zero", "knots": 10**9}),
        format_1(spec={"tail": "zero", "colour": 1}),
        format_1(cuts=[0, 1]),
        format_1(PIECES, cuts=[0, 0.5, 1]),
        format_1(PIECES, cuts=[0, 0.6, 0.5, 1]),
        format_1(PIECES, cuts="0123"),
        format_1(phi=torch.zeros(5)),
        *(
            {"phi": torch.zeros(14), key: value}
            for key in ("record", "_extra_state")
            for value in (
                "text",
                torch.zeros(0),
                torch.zeros(1800),
                torch.zeros(2, 3),
                torch.full((1800,), torch.nan),
                torch.full((5000,), ord("[")),
                torch.zeros(10**6),
            )
        ),
    ],
)
def test_a_damaged_state_is_refused_and_changes_nothing(state):
    head = CureHead(3.0)
    with pytest.raises(ValueError, match=r"damaged|phi has shape"):
        head.load_state_dict(state)
    assert (head.horizon, head.spec, len(head.phi)) == (3.0, Spec(), 14)
