"""The head inside transformers, Lightning and skorch, and exported by torch.export and to ONNX."""

import io
from collections import OrderedDict

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._pytree import tree_map
from torch.utils.data import DataLoader, TensorDataset

import torchcure as tc
from torchcure.model.terms import Strata, Term
from torchcure.nn.causes import CausesDistribution
from torchcure.nn.regression import model_for
from torchcure.terms.groups import Group, GroupSlope
from torchcure.terms.offsets import Offset

pytestmark = pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")
FRAME = tc.simulation.simulate(40, seed=0)
X = torch.tensor(FRAME[["w1", "w2"]].to_numpy("float32"))
TIME, EVENT = (torch.tensor(FRAME[name].to_numpy("float32")) for name in ("time", "event"))
SIZES = torch.logspace(-1, 2.5, 40)[:, None]  # Some rows are extreme.
GRID = torch.tensor([0.0, 1e-3, 0.7, 3.0, 9.0, 100.0, torch.inf])


@pytest.fixture(autouse=True)
def seeded(seeded_torch):
    """Every test here starts from the same initial weights."""


def trained_head(spec=None):
    head = tc.CureHead.from_outcomes(TIME, EVENT, spec)
    nn.init.normal_(head.phi, std=0.5)
    return head


class Network(nn.Module):
    def __init__(self, head):
        super().__init__()
        self.encoder, self.head = nn.Linear(2, 2), head

    def forward(self, x):
        return self.head(*self.encoder(x).unbind(-1))


class Curves(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, inputs, times):
        law = self.model(*inputs)
        if isinstance(law, CausesDistribution):
            return law.cumulative_incidence(times), law.laws["a"].restricted_mean(
                times.clamp(max=9)
            )
        return law.cure_probability, law.survival(times)


def assert_same(law, expected, **tolerance):
    assert_close(law.survival(GRID), expected.survival(GRID), **tolerance)
    assert_close(law.quantile(0.1), expected.quantile(0.1), **tolerance)


def test_transformers(tmp_path):
    import transformers

    class Model(transformers.BertPreTrainedModel):
        def __init__(self, config):
            super().__init__(config)
            self.bert, self.head = transformers.BertModel(config), tc.CureHead(1.0)
            self.post_init()

        def forward(self, tokens):
            return self.head(*self.bert(tokens).last_hidden_state[:, 0, :2].unbind(-1))

    sizes = {"hidden_size": 4, "intermediate_size": 4, "vocab_size": 9}
    config = transformers.BertConfig(num_hidden_layers=1, num_attention_heads=1, **sizes)
    transformers.BertModel(config).save_pretrained(tmp_path / "encoder")
    model, tokens = Model.from_pretrained(tmp_path / "encoder"), torch.randint(9, (3, 5))
    model.head = trained_head(tc.Spec(tail="zero", family="mixture"))
    model.save_pretrained(tmp_path / "whole")

    exported = torch.export.export(Model.from_pretrained(tmp_path / "whole"), (tokens,))
    assert_same(exported.module()(tokens), model(tokens))
    assert_same(Model.from_pretrained(tmp_path / "whole")(tokens), model(tokens))
    halved = Model.from_pretrained(tmp_path / "whole", dtype=torch.bfloat16)
    assert (halved.head.horizon, halved.head.spec) == (model.head.horizon, model.head.spec)
    assert_close(halved(tokens).survival(GRID), model(tokens).survival(GRID), atol=0.02, rtol=0)


@pytest.mark.filterwarnings("ignore:::lightning")
def test_lightning(tmp_path):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self, spec):
            super().__init__()
            self.save_hyperparameters()
            self.network = Network(tc.CureHead(1.0, spec))

        def forward(self, x):
            return self.network(x)

        def training_step(self, batch):
            return self.network.head.loss(self(batch[0]), *batch[1:], dataset_size=len(X))

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.05)

    module = Module(tc.Spec.piecewise(3))
    module.network.head = trained_head(tc.Spec.piecewise(3))
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, default_root_dir=tmp_path, **quiet)
    trainer.fit(module, DataLoader(TensorDataset(X, TIME, EVENT), 16))
    path = trainer.checkpoint_callback.best_model_path
    loaded = Module.load_from_checkpoint(path, weights_only=True)
    assert_same(torch.cat(trainer.predict(loaded, DataLoader(X, 16))), module(X))


def test_skorch():
    import skorch

    class Net(skorch.NeuralNet):
        def get_loss(self, y_pred, y_true, **_):
            return self.module_.head.loss(y_pred, *y_true.T, dataset_size=len(X))

    options = {"criterion": nn.Identity, "max_epochs": 1, "batch_size": 16, "verbose": 0}
    net = Net(Network(trained_head()), predict_nonlinearity=lambda y: y.cure_probability, **options)
    net.fit(X, torch.stack([TIME, EVENT], 1))
    assert_same(net.forward(X), net.module_(X))
    assert_close(torch.from_numpy(net.predict(X)), net.module_(X).cure_probability)


def test_a_distribution_is_a_tree_of_tensors():
    law = Network(trained_head())(X)
    assert_same(tree_map(torch.clone, law), law)
    assert not tree_map(torch.detach, law).survival(GRID).requires_grad
    assert law.to("meta").survival(GRID.to("meta")).is_meta
    with pytest.raises(ValueError, match="same baseline"):
        torch.cat([law, Network(trained_head())(X)])


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_program_returns_the_distribution(strict):
    network, shapes = Causes(), ({0: torch.export.Dim("rows")},)
    program = torch.export.export(network, (X,), dynamic_shapes=shapes, strict=strict)
    torch.export.save(program, file := io.BytesIO())
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()(X[:7])
    for name, law in network(X[:7]).laws.items():
        assert_same(loaded.laws[name], law)


def with_every_term():
    codes, columns = torch.arange(40.0)[:, None] % 3, torch.randn(40, 4)
    x, z = torch.cat([X, columns[:, :3], codes], 1), torch.cat([codes, X, columns[:, 3:]], 1)
    terms = [Term("s", "incidence", 3), Group("g", "incidence", 3)]
    terms += [GroupSlope("x | g", "latency", 3), Offset("offset", "latency", 0)]
    terms += [Strata("strata", "latency", 2 * 13)]
    z = z[:, [1, 0, 2, 3, 0]]
    model = model_for(tc.CureData(TIME, EVENT, x, z), tc.Spec(), terms)
    model.assign(0.3 * torch.randn_like(model.vector()))
    x[0, -1] = -1  # a level that it never saw
    return model, (x.double(), z.double())


def plain_regression():
    spec = tc.Spec(family="mixture", tail="zero", monotone="increasing")
    model = tc.PromotionTimeCure.from_data(tc.CureData(TIME.double() * 1.1, EVENT, X), spec)
    model.assign(0.3 * torch.randn_like(model.vector()))
    return model, (X.double(), X[:, :0].double())


class Causes(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = Network(trained_head())
        self.second = Network(trained_head(tc.Spec.piecewise(3, family="mixture")))
        self.head = self.first.head

    def forward(self, x):
        return CausesDistribution({"a": self.first(x), "b": self.second(x)})


MODELS = {
    "network": lambda: (Network(trained_head()), (X * SIZES,)),
    "steps": lambda: (
        nn.Sequential(
            OrderedDict(
                x=nn.Linear(2, 1), head=trained_head(tc.Spec(baseline="steps", tail="forecast"))
            )
        ),
        (X * SIZES.clamp(max=3),),
    ),
    "causes": lambda: (Causes(), (X,)),
    "regression": plain_regression,
    "terms": with_every_term,
}


@pytest.mark.parametrize("name", MODELS)
def test_onnxruntime_agrees_for_any_number_of_rows_and_times(name, tmp_path):
    import onnxruntime

    model, inputs = MODELS[name]()
    curves, path, grid = Curves(model).eval(), tmp_path / "model.onnx", GRID.to(inputs[0].dtype)
    # On either side of a zero tail's step.
    grid = torch.cat([grid, grid.new_tensor([1, 1 + 1e-9]) * model.head.horizon])
    shapes = (({0: "rows"},) * len(inputs), {0: "times"})
    torch.onnx.export(curves, (inputs, grid), path, dynamic_shapes=shapes, verbose=False)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    for rows, times in ((40, grid), (1, grid[2:3]), (7, grid[:4])):
        some = tuple(values[:rows] for values in inputs)
        names = (node.name for node in session.get_inputs())
        answers = session.run(
            None, dict(zip(names, map(torch.Tensor.numpy, (*some, times)), strict=True))
        )
        assert_close(tuple(map(torch.from_numpy, answers)), curves(some, times))
