"""`sample_networks` takes networks as people build them, and leaves each exactly as it was."""

import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

import torchcure as tc
from tests.pretend_device import GPU, PretendDevice

pytestmark = [
    pytest.mark.filterwarnings("ignore:The Laplace approximation is doubtful"),
    pytest.mark.filterwarnings("ignore:.*(weight_norm|torch.jit.script).* is deprecated"),
]
FRAME = tc.simulation.simulate(80, seed=0)
X = torch.tensor(FRAME[["w1", "w2"]].to_numpy("float32"))
OUTCOMES = FRAME["time"], FRAME["event"]
QUICK = {"method": "laplace", "draws": 20, "seed": 0, "progress": False}


@pytest.fixture(autouse=True)
def seeded(seeded_torch):
    """Every test here starts from the same initial weights."""


def headed(*layers):
    return nn.Sequential(*layers, nn.Tanh(), nn.Linear(2, 1), tc.CureHead(20.0))


def sample(network, inputs=X):
    return tc.sample_networks(network, inputs, *OUTCOMES, **QUICK)


def drawn(network, inputs=X):
    return sample(network, inputs).distribution(inputs).log_theta


def state_of(network):
    """Every attribute of every layer by identity, and every tensor's values and gradient."""
    objects, values = [], []
    for layer in network.modules():
        for x in [*vars(layer).values(), *layer.parameters(False), *layer.buffers(False)]:
            objects += [x, *(x if isinstance(x, list) else ())]
            if isinstance(x, torch.Tensor):
                objects += [x.requires_grad, x.grad if x.is_leaf else None]
                values.append(x.detach().clone())
    return objects, values


def assert_unchanged(network, before):
    objects, values = state_of(network)
    assert list(map(id, objects)) == list(map(id, before[0]))
    assert_close(values, before[1], rtol=0, atol=0)


class Calls(nn.Module):
    """Applies a layer twice, the second time by some other route."""

    def __init__(self, route):
        super().__init__()
        self.layer = nn.Linear(2, 2)
        self.again = route(self)

    def forward(self, x):
        return self.again(self.layer(x).tanh())


class Counts(nn.Linear):
    def __init__(self):
        super().__init__(2, 2)
        self.register_buffer("calls", torch.zeros(()))
        self.lock, self.sizes = threading.Lock(), []

    def forward(self, x):
        with self.lock:
            self.calls += 1
            self.sizes.append(len(x))
            self.last = super().forward(x)
        return self.last


class Lookup(nn.Embedding):
    def forward(self, x):
        return super().forward((x[:, 0] > 0).long() + 2 * x[:, 1].long())


class Dropping(nn.LSTM):
    def forward(self, x):
        return super().forward(nn.functional.dropout(x[..., None], 0.5, self.training))[0][:, -1]


def tied(owner):
    other = nn.Linear(2, 2)
    other.weight, other.bias = owner.layer.weight, owner.layer.bias
    return other


def through_a_helper(owner):
    helper = SimpleNamespace(layer=owner.layer)
    return lambda x: helper.layer(x)


def compiled_in_place(layer):
    layer.compile(backend="eager")
    return layer


ROUTES = {
    "shared layer": lambda owner: owner.layer,
    "tied weights": tied,
    "bound method": lambda owner: owner.layer.forward,
    "lambda": lambda owner: lambda x: owner.layer(x),
    "helper": through_a_helper,
}
WRAPPERS = {
    "data parallel": nn.DataParallel,
    "compiled": lambda layer: torch.compile(layer, backend="eager"),
    "compiled in place": compiled_in_place,
}
LAYERS = {
    "pruned": lambda: prune.l1_unstructured(nn.Linear(2, 2), "weight", 1),
    "old weight norm": lambda: nn.utils.weight_norm(nn.Linear(2, 2)),
    "old spectral norm": lambda: nn.utils.spectral_norm(nn.Linear(2, 2)),
    "weight norm": lambda: parametrizations.weight_norm(nn.Linear(2, 2)),
    "spectral norm": lambda: parametrizations.spectral_norm(nn.Linear(2, 2)),
    "batch norm": lambda: nn.Sequential(nn.BatchNorm1d(2), nn.Dropout()),
    "stateful": Counts,
    "sparse": lambda: Lookup(4, 2, sparse=True),
    "rescaled": lambda: Lookup(4, 2, max_norm=0.5).requires_grad_(False),
    "recurrent": lambda: Dropping(1, 2, 2, batch_first=True, dropout=0.5),
    "shared": lambda: Calls(ROUTES["shared layer"]),
    "tied": lambda: Calls(tied),
}


@pytest.mark.parametrize("name", LAYERS)
def test_the_network_is_left_as_it_was_and_can_still_be_trained(name):
    network = headed(LAYERS[name]())
    before = state_of(network)
    assert drawn(network).std(1).min() > 0
    assert_unchanged(network, before)
    network(X).log_theta.sum().backward()
    assert all(x.grad is not None for x in network[:-1].parameters() if x.requires_grad)


def test_every_route_to_a_layer_gives_the_same_draws():
    found = []
    for route in ROUTES.values():
        network = headed(Calls(route))
        for values in network[:-1].parameters():
            nn.init.normal_(values, generator=torch.Generator().manual_seed(1))
        found.append(drawn(network))
    assert_close(found[1:], found[:1] * (len(found) - 1))


def test_wrappers_change_nothing():
    network = headed(nn.Linear(2, 2))
    expected = drawn(network)
    scripted = nn.Sequential(torch.jit.script(network[0]), *network[1:])
    before = state_of(scripted)
    assert_close(drawn(scripted), expected, atol=1e-3, rtol=0)
    assert_unchanged(scripted, before)
    for wrap in WRAPPERS.values():
        assert_close(drawn(wrap(network)), expected)
        assert_close(drawn(nn.Sequential(wrap(network[0]), *network[1:])), expected)


def test_a_layer_reached_through_a_global_is_refused(monkeypatch):
    network = headed(Calls(lambda _: lambda x: GLOBAL(x)))  # noqa: F821
    monkeypatch.setitem(globals(), "GLOBAL", network[0].layer)
    with pytest.raises(ValueError, match=r"'0\.layer\.weight' from outside"):
        sample(network)


def test_threads_predict_while_the_network_is_trained():
    class Slow(nn.Linear):
        def forward(self, x):
            time.sleep(0.002)
            return super().forward(x)

    network = headed(Slow(2, 2), nn.Dropout())
    posterior, weight = sample(network), network[0].weight
    expected, optimizer = posterior.distribution(X).log_theta, torch.optim.SGD([weight], 0.1)
    with ThreadPoolExecutor(3) as pool:
        jobs = [pool.submit(posterior.distribution, X) for _ in range(6)]
        while not all(job.done() for job in jobs):
            assert network[0].weight is weight and network[1].training
            network(X).log_theta.mean().backward()
            optimizer.step()
    assert all(torch.equal(job.result().log_theta, expected) for job in jobs)


def test_the_posterior_of_a_pruned_network_pickles():
    posterior = sample(headed(LAYERS["pruned"]()))
    again = pickle.loads(pickle.dumps(posterior))
    assert torch.equal(again.distribution(X).log_theta, posterior.distribution(X).log_theta)


def test_recurrent_kernels_are_run_as_cudnn_can_differentiate_them():
    class Watch(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function is torch.lstm:
                dropout_and_training.add(args[5:7])
            return function(*args, **(kwargs or {}))

    posterior, dropout_and_training = sample(headed(LAYERS["recurrent"]())), set()
    with Watch():
        posterior.distribution(X[:2])
    assert dropout_and_training == {(0.0, True)}


def test_lengths_may_stay_on_the_cpu():
    class Padded(nn.Module):
        def __init__(self):
            super().__init__()
            self.rest = headed(nn.Linear(2, 2))

        def forward(self, x, lengths):
            assert lengths.is_cpu  # As pack_padded_sequence demands.
            return self.rest(x / lengths.to(x.device)[:, None])

    network, lengths = Padded(), 1 + torch.arange(len(X)) % 3
    expected = drawn(network, (X, lengths))
    with PretendDevice():
        found = drawn(network.to(GPU), (X.to(GPU), lengths))
        assert found.is_cuda
        assert_close(found.cpu(), expected, atol=1e-3, rtol=0)
