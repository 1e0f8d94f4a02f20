import io

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchcure as tc
from experiments.shapes_coverage import crossing, crossing_truth
from torchcure.model.baselines.splines import strata_walk
from torchcure.model.splines import cubic_basis, dense_basis
from torchcure.model.terms import Strata

TIMES, ARMS = np.array([1.0, 2, 4, 8]), pd.DataFrame({"arm": [0, 1]})
MODEL = {"incidence": "arm", "latency": "strata(arm)"}
pytestmark = pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")


@pytest.fixture(scope="module")
def data():
    return crossing(np.random.default_rng(0), 2000)


@pytest.fixture(scope="module")
def fit(data, plain_fit):
    return plain_fit(data, **MODEL)


def test_curves_that_cross_are_followed(fit):
    truth, draws = crossing_truth(TIMES), fit.survival(ARMS, TIMES, draws=True).flatten(2)[0]
    binomial = np.sqrt(truth * (1 - truth) / 1000)
    assert (np.abs(draws.mean(0).numpy() - truth) < 4 * binomial).all()
    assert ((draws.std(0).numpy() / binomial - 0.9) ** 2 < 0.3**2).all()
    early, late = fit.hazard_ratio(ARMS[1:], ARMS[:1], [0.5, 4]).to_dict("records")
    assert early["lower"] > 1 > late["upper"]
    assert fit.summary().loc["latency"].index.tolist() == ["arm", "sd(strata(arm))"]


def test_each_row_gets_its_own_levels_curve_on_every_route(fit, data):
    rows, module = data[:6], fit.to_module()
    law, point = module(*fit.design_matrices(rows)), fit.survival(rows, TIMES, point=True)
    assert_allclose(law.survival(TIMES), point.to_numpy().reshape(6, -1))
    assert_allclose(law.survival(law.quantile([0.1, 0.3])), [[0.9, 0.7]] * 6, atol=1e-4)
    grid = torch.linspace(0, 8, 4001).double()
    assert_allclose(torch.trapezoid(law.hazard(grid), grid), -law.survival(8.0).log(), atol=1e-3)
    area = fit.restricted_mean(rows, 8, point=True)["estimate"]
    assert_allclose(area, torch.trapezoid(law.survival(grid), grid), atol=1e-4)
    halves = [module(*fit.design_matrices(x)) for x in (rows[:1], rows[1:])]
    assert_allclose(torch.cat(halves).survival(TIMES), law.survival(TIMES))
    fit.save(file := io.BytesIO())
    assert (
        tc.load(io.BytesIO(file.getvalue())).survival(rows, TIMES).equals(fit.survival(rows, TIMES))
    )


@pytest.mark.parametrize(
    ("latency", "effects"),
    [
        ("arm + strata(arm)", ["arm"]),
        ("strata(name)", ["name[T.b]"]),
        ("strata(three)", ["C(three)[T.1]", "C(three)[T.2]"]),
        ("C(three) + strata(three)", ["C(three)[T.1]", "C(three)[T.2]"]),
        ("strata(three > 0)", ["C(three > 0)[T.True]"]),
        ("strata(day)", ["C(day)[T.2021-01-01 00:00:00]"]),
    ],
)
def test_the_factor_is_an_ordinary_effect_once(data, plain_fit, latency, effects):
    rows = data[:300].assign(name=["a", "b"] * 150, three=[0, 1, 2] * 100)
    rows["day"] = pd.to_datetime(["2020-01-01", "2021-01-01"] * 150)
    assert (
        plain_fit(rows, latency=latency, draws=20).summary().loc["latency"].index[:-1].tolist()
        == effects
    )


def test_what_cannot_be_stratified_gets_a_clear_answer(data, fit, plain_fit):
    rows = data[:300].assign(id=range(300), name=["a", "b"] * 150)
    refusals = {
        "belongs in latency": {"incidence": "strata(arm)"},
        "300 levels, and the limit is 30": {"latency": "strata(id)"},
        "50 levels, and the limit is 30": {"latency": "strata(id % 50)"},
        "one strata": {"latency": "strata(arm) + strata(name)"},
    }
    for words, model in refusals.items():
        with pytest.raises(ValueError, match=words):
            plain_fit(rows, **model)
    with pytest.raises(ValueError, match=r"never saw.*2"):
        fit.survival({"arm": 2}, 1)
    with pytest.raises(tc.DataWarning, match="no event where it is 'b'"):
        plain_fit(rows.assign(event=rows["event"] & (rows["name"] == "a")), latency="strata(name)")


def test_a_walk_has_mean_0_and_size_1_and_the_levels_walks_are_contrasts():
    curves = dense_basis(*cubic_basis(torch.rand(200_000).double(), 12), 14).numpy() @ strata_walk(
        tc.Spec()
    )
    assert_allclose([np.abs(curves.mean(0)).max(), (curves**2).sum(1).mean()], [0, 1], atol=0.01)
    spread = Strata("g", "latency", 3 * 13).by_level(torch.eye(39).double())
    assert_allclose(spread.sum(1), 0, atol=1e-12)
    assert_allclose(spread.flatten(1) @ spread.flatten(1).T, np.eye(39), atol=1e-12)
