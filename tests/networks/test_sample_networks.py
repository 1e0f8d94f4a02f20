"""Tangent features, and draws for a user's own modules."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchcure as tc
from torchcure.networks import tangents
from torchcure.networks.tangents import Network, Tangents

pytestmark = pytest.mark.filterwarnings("ignore:The Laplace approximation is doubtful")
FRAME = tc.simulation.simulate(200, seed=0)
X = torch.tensor(FRAME[["w1", "w2"]].to_numpy("float32"))
OUTCOMES = FRAME["time"], FRAME["event"]
QUICK = {"method": "laplace", "draws": 400, "seed": 0, "progress": False}


@pytest.fixture(autouse=True)
def seeded(seeded_torch):
    """Every test here starts from the same initial weights."""


class Model(nn.Module):
    def __init__(self, encoder, predictors=lambda y, x: (y,)):
        super().__init__()
        self.encoder, self.predictors, self.head = encoder, predictors, tc.CureHead(10.0)

    def forward(self, x):
        return self.head(*self.predictors(self.encoder(x), x))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.rnn, self.last = nn.GRU(1, 3, 2, batch_first=True, dropout=0.5), nn.Linear(3, 1)
        self.head = tc.CureHead(10.0)

    def forward(self, visits, lengths):
        packed = nn.utils.rnn.pack_padded_sequence(visits, lengths, True, enforce_sorted=False)
        return self.head(self.last(self.rnn(packed)[1][-1]))


@pytest.mark.parametrize("width", [tangents.MOST_WIDTH, 401])
def test_features_keep_the_gradients_inner_products(monkeypatch, width):
    monkeypatch.setattr(tangents, "MOST_WIDTH", width)
    monkeypatch.setattr(tangents, "_TEMPERING", 1.0)
    x, ones = torch.randn(300, 5).double() @ torch.randn(5, 2_000).double(), torch.ones(300, 1)
    network = Network(lambda weights, x: x @ weights[0], [x[0]])
    counted = torch.arange(300) < 280
    learnt = Tangents.learn(network, x, ones.double(), counted, torch.Generator(), False)
    features, x = learnt.features(network, x, ones.double()), x - x[counted].mean(0)
    expected = x @ x.T / x[counted].square().sum(1).mean()
    # Folding gives each inner product an error of about the lengths' product over √width.
    error = (features @ features.T - expected).square().mean().sqrt()
    assert learnt.size == 5 and error < (3 / width**0.5 if width < 2_000 else 1e-9)


def test_a_linear_network_gives_the_linear_models_bands():
    network = Model(nn.Linear(2, 2), lambda y, x: y.unbind(-1))
    draws = tc.sample_networks(network, X, *OUTCOMES, **QUICK).distribution(X).log_theta
    rows = tc.CureData(*OUTCOMES, X, X)
    linear = tc.sample(tc.PromotionTimeCure.from_data(rows), rows, **QUICK)
    expected = linear.distribution(X, X).log_theta
    # Its prior is learnt, and so a little narrower.
    assert ((draws.mean(0) - expected.mean(0)).abs() / expected.std(0)).mean() < 0.5
    assert 0.8 < (draws.std(0) / expected.std(0)).mean() < 1.1


def test_the_networks_are_left_alone_and_may_go_on_training():
    layers = nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Tanh(), nn.Linear(4, 1)
    networks = [Model(nn.Sequential(*layers)), Model(nn.Linear(2, 1)).eval()]
    frozen, last = layers[0].requires_grad_(False), layers[-1]
    before = torch.get_rng_state()
    with torch.inference_mode():
        posterior = tc.sample_networks(networks, X.clone(), *OUTCOMES, **QUICK)
    expected = posterior.distribution(X[:5]).cure_probability
    assert torch.equal(torch.get_rng_state(), before) and expected.shape == (400, 5)
    assert layers[2].training and not networks[1].training
    assert layers[1].num_batches_tracked == 0 and last.weight.grad is None
    networks[0](X)
    nn.init.normal_(last.weight)
    assert_close(posterior.distribution({"x": X[:5]}).cure_probability, expected)
    nn.init.normal_(frozen.weight)
    with pytest.raises(ValueError, match="have changed since"):
        posterior.distribution(X)


def test_a_recurrent_network_is_differentiated_row_by_row():
    network, inputs = Recurrent(), (X[:60, :, None], 1 + torch.arange(60) % 2)
    posterior = tc.sample_networks(network, inputs, *(x[:60] for x in OUTCOMES), **QUICK)
    visits = torch.tensor([[1.0, 9.0], [1.0, -9.0], [-1.0, 9.0]])[..., None]
    cure = posterior.distribution((visits, torch.ones(3).long())).cure_probability
    assert torch.equal(cure[:, 0], cure[:, 1]) and cure[:, 0].mean() < cure[:, 2].mean()
    assert network.rnn.dropout == 0.5


def test_what_no_weight_moves_is_warned_of():
    network = Model(nn.Linear(2, 1), lambda y, x: (y + (3 * x[:, :1]).sin(),))
    with pytest.warns(tc.DataWarning, match="miss .* of the networks' log_theta"):
        tc.sample_networks(network, X, *OUTCOMES, **QUICK)


@pytest.mark.parametrize(
    ("network", "inputs", "message"),
    [
        (lambda: nn.Linear(2, 1), X, "must return a CureDistribution"),
        (list, X, "must be a torch.nn.Module"),
        (lambda: Model(nn.Linear(2, 1)), X.numpy(), "must be a tensor"),
        (lambda: Model(nn.Linear(2, 1)), X[1:], "199 rows"),
        (lambda: Model(nn.Linear(2, 1)), X.log(), "must be finite"),
        (lambda: Model(nn.Linear(2, 1)).requires_grad_(False), X, "no parameter"),
        (lambda: Model(nn.Linear(2, 1).requires_grad_(False)), X, "No parameter"),
        (lambda: Model(nn.Linear(2, 2), lambda y, x: (y.flatten(),)), X, "once for each row"),
        (lambda: Model(nn.Linear(2, 1), lambda y, x: (y - y.mean(),)), X, "that row alone"),
    ],
)
def test_what_cannot_work_is_named(network, inputs, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tc.sample_networks(network(), inputs, *OUTCOMES, **QUICK)
