"""`CureHead` under torch's own machinery: moving, copying, compiling and `torch.func`."""

import copy
import math
import pickle

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck
from torch.func import functional_call, grad, vmap
from torch.testing import assert_close

from torchcure.model.spec import Spec

TIME = torch.tensor([0.0, 1.0, 3.0, 8.0, 9.0, 20.0]).double()
EVENT = torch.tensor([1, 1, 0, 1, 1, 0])


class Network(nn.Module):
    def __init__(self, head):
        super().__init__()
        self.encoder, self.head = nn.Linear(3, 2, dtype=head.phi.dtype), head

    def forward(self, x, time, event):
        log_theta, log_risk = self.encoder(x).unbind(-1)
        distribution = self.head(log_theta, log_risk * (self.head.spec.tail != "forecast"))
        return self.head.loss(distribution, time, event, dataset_size=50)


def test_to_moves_every_buffer(spec, make_head):
    head = make_head(spec, dtype=torch.float32)
    assert {buffer.dtype for buffer in head.double().buffers()} == {torch.float64}
    assert {buffer.device.type for buffer in head.to("meta").buffers()} == {"meta"}
    rows = head(torch.zeros(6, device="meta")).log_prob(TIME.to("meta"), EVENT.to("meta"))
    assert rows.shape == (6,)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_rounds_only_the_parameters(spec, make_head, dtype):
    head, eta = make_head(spec).to(dtype), torch.randn(6).to(dtype)
    peer = copy.deepcopy(head).float()
    assert_close(head(eta).log_prob(TIME, EVENT), peer(eta).log_prob(TIME, EVENT))
    assert_close(head.penalty(), peer.penalty())


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_is_equal_and_independent(make_head, duplicate):
    head, eta = make_head(), torch.randn(6)
    expected = head(eta).survival(TIME)
    twin = duplicate(head)
    nn.init.zeros_(head.float().phi)
    assert_close(twin(eta).survival(TIME), expected, atol=0, rtol=0)


@pytest.mark.parametrize("spec", [Spec(), Spec(baseline="steps", tail="forecast")])
def test_compiles_to_one_graph(spec, make_head):
    torch.compiler.reset()
    network, x = Network(make_head(spec, dtype=torch.float32)), torch.randn(6, 3)
    compiled = torch.compile(network, fullgraph=True, backend="aot_eager")
    losses = [module(x, TIME, EVENT) for module in (compiled, network)]
    assert_close(*losses)
    assert_close(*(torch.autograd.grad(loss, list(network.parameters())) for loss in losses))
    for bad in (-1.0, math.nan, math.inf):
        assert compiled(x, TIME.index_fill(0, torch.tensor(2), bad), EVENT).isnan()


def test_compiled_code_takes_other_batch_sizes_and_settings(make_head):
    torch.compiler.reset()
    head = make_head()

    def evaluate(eta, time, event, size, tau):
        distribution = head(eta)
        loss = head.loss(distribution, time, event, dataset_size=size, tau=tau, entry=time / 4)
        return loss, distribution.survival([1.0, 9.0], "susceptible"), distribution.hazard(2.0)

    compiled = torch.compile(evaluate, fullgraph=True, backend="eager")
    for n, size, tau in ((6, 50, 1.5), (4, 60, 2.5)):
        arguments = torch.randn(n), TIME[:n], EVENT[:n], size, tau
        assert_close(compiled(*arguments), evaluate(*arguments))


def test_vmap_of_grad_gives_each_rows_gradient(spec, make_head):
    network, x = Network(make_head(spec)), torch.randn(6, 3).double()
    parameters = dict(network.named_parameters())
    by_row = vmap(grad(lambda values, *row: functional_call(network, values, row)), (None, 0, 0, 0))
    gradients = by_row(parameters, x, TIME, EVENT)
    for row in range(6):
        loss = network(x[[row]], TIME[[row]], EVENT[[row]])
        expected = torch.autograd.grad(loss, list(parameters.values()))
        assert_close(tuple(gradient[row] for gradient in gradients.values()), expected)


def test_vmap_over_an_ensemble(make_head):
    networks, x = [Network(make_head()) for _ in range(3)], torch.randn(6, 3).double()
    for network in networks:
        nn.init.normal_(network.head.phi)
    parameters, _ = torch.func.stack_module_state(networks)
    losses = vmap(lambda values: functional_call(networks[0], values, (x, TIME, EVENT)))(parameters)
    assert_close(losses, torch.stack([network(x, TIME, EVENT) for network in networks]))


def predictions(distribution):
    return (
        distribution.cure_probability,
        distribution.cure_given(2.0),
        distribution.survival(TIME),
        distribution.survival(TIME, "susceptible", survived=0.5),
        distribution.hazard(TIME),
        distribution.quantile(0.1, "susceptible"),
        distribution.time_to_cure(0.6),
    )


@pytest.mark.parametrize("spec", [Spec(), Spec(family="mixture", tail="open")])
def test_predictions_are_differentiable_and_vmap(spec, make_head):
    head = make_head(spec)
    eta = torch.tensor([0.3, -0.1], dtype=torch.float64, requires_grad=True)
    log_risk = torch.tensor([0.2, -0.4], dtype=torch.float64, requires_grad=True)

    def predict(eta, log_risk, phi):
        return predictions(functional_call(head, {"phi": phi}, (eta, log_risk)))

    assert gradcheck(predict, (eta, log_risk, head.phi))
    mapped = vmap(predict, (0, 0, None))(eta, log_risk, head.phi)
    assert_close(mapped, predict(eta, log_risk, head.phi))
