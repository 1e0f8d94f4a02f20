"""A head's state under what training code does to it: averaging, casting and writing in place."""

import copy
import io

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.func import functional_call, stack_module_state, vmap
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchcure as tc
from torchcure.nn.record import Record

pytestmark = pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")
LAST = 2.7000000001  # Every narrower float rounds it, and some of them down.
TIME = torch.tensor([0.3, 0.4, 0.9, 1.1, 2.0, LAST], dtype=torch.float64)
SPEC = tc.Spec.piecewise(3, tail="zero")
ETA = torch.tensor([0.5, -0.5])
HALVES = pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])


@pytest.fixture
def head():
    head = tc.CureHead.from_outcomes(TIME, torch.ones(6), SPEC)
    head.phi.data = torch.tensor([0.5, -0.25, 1.0])  # exact in every dtype
    return head


def assert_same(other, head):
    assert_close(other(ETA).hazard(TIME), head(ETA).hazard(TIME))
    assert (other(ETA).hazard(TIME) > 0).all()
    assert (other.horizon, other.spec) == (LAST, head.spec)


def test_the_state_is_floating_tensors_whose_shapes_only_the_spec_decides(head):
    state, blank = head.state_dict(), tc.CureHead(1.0, SPEC).state_dict()
    assert {name: x.shape for name, x in state.items()} == {k: x.shape for k, x in blank.items()}
    assert all(values.dtype == torch.float32 for values in state.values())
    assert {name for name, _ in head.named_buffers()} < set(state)


def test_the_longest_record_fits():
    long = 1.2345678901234567e-100
    names = ["tail_weight", "horizon", "ridge", "nu", "a", "b"]
    names += [f"{name}_sd" for name in ("level", "intercept", "incidence", "latency")]
    fields = dict.fromkeys(names, long) | {"intercept_mean": -long, "pinned_value": -long}
    spec = tc.Spec(knots=200, bins=10_000, monotone="increasing", standardize=False, **fields)
    assert Record(long, spec, None, long).digits().shape == Record(1.0, tc.Spec()).digits().shape
    spec = tc.Spec.piecewise(199, **fields | {"ridge": 0})
    assert len(Record(long, spec, (long,) * 200, long).digits()) == len(Record(1.0, spec).digits())


def test_to_empty_keeps_the_horizon_and_takes_a_new_one(head):
    with torch.device("meta"):
        empty = tc.CureHead(5.0, SPEC)
    for _ in range(2):
        nn.init.zeros_(empty.to_empty(device="cpu").phi)
        assert_close(empty(ETA).survival(TIME), tc.CureHead(5.0, SPEC)(ETA).survival(TIME))
    empty.load_state_dict(head.state_dict())
    assert_same(empty, head)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_distributed_checkpoints_load_in_place(head, tmp_path):
    dcp.save(head.state_dict(), checkpoint_id=tmp_path)
    other = tc.CureHead(1.0, SPEC)
    dcp.load(other.state_dict(), checkpoint_id=tmp_path)
    assert_same(other, head)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("use_buffers", [False, True])
@pytest.mark.parametrize("average", [None, get_ema_multi_avg_fn(0.99)])
def test_averaged_models(head, use_buffers, average, dtype):
    averaged = AveragedModel(head.to(dtype), multi_avg_fn=average, use_buffers=use_buffers)
    for _ in range(50):
        averaged.update_parameters(head)
    assert_same(averaged.module, head)


def test_a_moving_average_in_place(head):
    other = tc.CureHead(1.0, SPEC)
    pairs = list(zip(other.state_dict().values(), head.state_dict().values(), strict=True))
    for mean, values in pairs:
        mean.data.copy_(values)
        for _ in range(200):
            mean.copy_(0.9 * mean + 0.1 * values).lerp_(values, 0.001)
    assert_same(other, head)


def test_different_horizons_are_not_averaged(head):
    other = tc.CureHead(3.0, SPEC)
    mean = {name: (x + other.state_dict()[name]) / 2 for name, x in head.state_dict().items()}
    with pytest.raises(ValueError, match="same horizon and Spec can be averaged"):
        other.load_state_dict(mean)
    other.record.copy_(mean["record"])
    with pytest.raises(ValueError, match="same horizon and Spec can be averaged"):
        other.double().eval()(ETA)


@HALVES
@pytest.mark.parametrize("assign", [False, True])
def test_half_precision_keeps_the_horizon(head, dtype, assign):
    other = tc.CureHead(1.0)
    other.load_state_dict({k: x.to(dtype) for k, x in head.state_dict().items()}, assign=assign)
    assert_same(other, head)
    assert_same(copy.deepcopy(head).to(dtype), head)


@HALVES
def test_half_precision_keeps_the_centre_of_a_year_or_is_refused(dtype):
    year = 2003.3 + torch.arange(6.0)[:, None]
    model = tc.PromotionTimeCure.from_data(tc.CureData(TIME, torch.ones(6), year), SPEC)
    model.assign(torch.tensor([0.5, -0.25, 1.0, 0.0, 1.0]))
    halved = copy.deepcopy(model).to(dtype)
    assert_close(halved(year).survival(TIME), model(year).survival(TIME).float(), atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="too coarse"):
        model.load_state_dict({name: x.to(dtype) for name, x in model.state_dict().items()})


def test_compiled_code_never_uses_a_stale_horizon(head):
    torch.compiler.reset()
    other = tc.CureHead(1.0, SPEC)
    survival = torch.compile(lambda: other(ETA).survival(TIME), fullgraph=True, backend="eager")
    assert survival().isfinite().all()
    for name, values in other.state_dict().items():
        values.copy_(head.state_dict()[name])
    assert survival()[:, :3].isnan().all()
    other.eval()
    assert_close(survival(), head(ETA).survival(TIME))


def test_an_ensemble_on_a_meta_base():
    heads = [tc.CureHead(3.0) for _ in range(2)]
    nn.init.normal_(heads[0].phi)
    base = copy.deepcopy(heads[0]).to("meta")
    curves = vmap(lambda *state: functional_call(base, state, (ETA,)).survival(TIME))
    expected = torch.stack([head(ETA).survival(TIME) for head in heads])
    assert_close(curves(*stack_module_state(heads)), expected)


def test_a_head_that_was_loaded_in_inference_mode_can_be_trained(head):
    other = tc.CureHead(1.0, SPEC)
    with torch.inference_mode():
        other.load_state_dict(head.state_dict())
        other(ETA)
    other.loss(other(ETA), TIME[:2], torch.ones(2), dataset_size=2).backward()
    assert other.phi.grad.any()


def test_a_spec_loads_with_weights_only_and_is_checked():
    def reloaded(**fields):
        spec = tc.Spec(knots=8)
        vars(spec).update(fields)
        torch.save(spec, file := io.BytesIO())
        return torch.load(io.BytesIO(file.getvalue()), weights_only=True)

    assert reloaded() == tc.Spec(knots=8)
    for name, value in {"knots": 10**9, "tail": "fat", "colour": 1}.items():
        with pytest.raises(ValueError, match=name):
            reloaded(**{name: value})


class NoFloat64(TorchDispatchMode):
    """Treats the meta device as one that, like MPS, has no float64."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        tensors = [x for x in tree_leaves((args, result)) if isinstance(x, torch.Tensor)]
        assert not any(x.is_meta and x.dtype == torch.float64 for x in tensors), operation
        return result


def test_a_device_needs_no_float64(spec):
    with NoFloat64():
        with pytest.raises(AssertionError):
            torch.zeros(1, device="meta").double()
        for head in (tc.CureHead(8.0, spec, device="meta"), tc.CureHead(8.0, spec).to("meta")):
            time = torch.ones(3, device="meta")
            law, extras = head(time, time), {"entry": time, "upper": time, "background": time}
            head.loss(law, time.long(), time, dataset_size=3, weights=time, **extras).backward()
            law.survival([1.0, 2.0], "susceptible", survived=0.5), law.hazard(1), law.cure_given(1)
            law.quantile([0.5]), law.time_to_cure(), law.sample(torch.Generator())
