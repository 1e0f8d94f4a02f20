import pytest
import torch

from torchcure.model.data import CureData
from torchcure.model.spec import Spec
from torchcure.model.terms import Ridge, Strata, Term
from torchcure.nn.head import CureHead
from torchcure.nn.regression import model_for
from torchcure.terms.groups import Group, GroupSlope
from torchcure.terms.offsets import Offset

SPECS = {
    "default": Spec(),
    "zero": Spec(tail="zero"),
    "open": Spec(tail="open"),
    "paper": Spec.paper(),
    "pinned": Spec(tail="pinned", pinned_value=2.0),
    "linear": Spec(spacing="linear", time_scale="given", knots=5, standardize=False),
    "mixture": Spec(family="mixture", tail="zero"),
    "mixture-thin": Spec(family="mixture", tail_weight=7.5),
    "monotone": Spec(monotone="decreasing"),
    "piecewise": Spec.piecewise(4, tail="zero"),
    "piecewise-thin": Spec.piecewise(3),
    "steps": Spec(baseline="steps"),
}


@pytest.fixture(autouse=True)
def seeded(seeded_torch):
    """Every test here starts from the same initial weights."""


@pytest.fixture(params=SPECS)
def spec(request):
    """Each kind of specification."""
    return SPECS[request.param]


@pytest.fixture(params=[name for name, spec in SPECS.items() if spec.bins is None])
def exact_spec(request):
    """Those whose H0 is the integral of h0, which the paper's rectangle rule only approximates."""
    return SPECS[request.param]


@pytest.fixture
def make_head():
    def make(spec=None, horizon=8.0, dtype=torch.float64):
        """A head whose hazard is wavy, and leaves much of the latent mass to the tail."""
        head = CureHead(horizon, spec, dtype=dtype)
        level = 0.0 if head.spec.time_scale == "horizon" else -2.0
        with torch.no_grad():
            head.phi.copy_(level + 0.7 * torch.arange(len(head.phi)).mul(0.8).sin())
        return head

    return make


@pytest.fixture
def make_data():
    def make(n=60, *extras, p=2, q=1):
        """Rows from a promotion time model, with any of entry, upper, weights and background."""
        x, z = 1 + 2 * torch.randn(n, p).double(), torch.randn(n, q).double() - 0.5
        causes = torch.poisson((0.2 * x.sum(1)).exp())
        first = torch.empty(n).double().exponential_() / (causes * (0.3 * z.sum(1)).exp())
        censoring = 8 * torch.rand(n).double()
        time, event = torch.minimum(first, censoring), first < censoring

        def sometimes():
            return torch.rand(n).double() * (torch.rand(n) < 0.5)

        columns = {
            "entry": time * sometimes(),
            "upper": time + sometimes(),
            "weights": torch.randint(0, 4, (n,)) / 2,
            "background": sometimes() / 5,
        }
        return CureData(time, event, x, z, **{name: columns[name] for name in extras})

    return make


@pytest.fixture(params=[(5, 7), (130, 7), (130, 110)], ids=str)
def termed(request, make_data):
    """A model with every kind of term, and its data. The groups are small, large or both."""
    first, second = request.param
    data = make_data(300, "entry", "upper", "weights", "background")
    a, b = (torch.randint(size, (300, 1)) for size in (first, second))
    x = torch.cat([data.incidence, a, torch.randn(300, 4), b, 3 * torch.randn(300, 1)], 1)
    z = torch.cat([data.latency, 1 + torch.rand(300, 1), a, torch.randn(300, 3), b % 3], 1)
    terms = [Group("1 | a", "incidence", first), Ridge("ridge", "incidence", 4)]
    terms += [GroupSlope("x | b", "incidence", second), Offset("offset(x)", "latency", 0)]
    terms += [Group("1 | a", "latency", first), Term("s(x)", "latency", 3)]
    terms += [Strata("strata(b)", "latency", 2 * 13)]
    outcomes = {name: getattr(data, name) for name in ("entry", "upper", "weights", "background")}
    data = CureData(data.time, data.event, x, z, **outcomes)
    return model_for(data, Spec(), terms), data
