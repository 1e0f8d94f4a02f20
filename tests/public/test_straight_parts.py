"""The summary's row for a curve's input is the least-squares slope of the whole curve."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchcure as tc

pytestmark = pytest.mark.filterwarnings("ignore::torchcure.MisfitWarning")


@pytest.fixture(scope="module")
def rows():
    """Risk rises with a skewed count, and levels off."""
    rng, n = np.random.default_rng(0), 600
    nodes = np.ceil(rng.lognormal(0.8, 0.9, n)).clip(max=35)
    causes = rng.poisson(np.exp(-1.2 + 1.6 * (1 - np.exp(-nodes / 4))))
    time = np.where(causes, rng.exponential(2, n) / causes.clip(1), np.inf)
    outcomes = {"time": time.clip(max=15), "event": time < 15}
    return pd.DataFrame(outcomes | {"nodes": nodes, "one": 1, "count": np.where(nodes < 4, 5, 1)})


@pytest.mark.parametrize(
    ("formula", "weights"), [("s(nodes)", "one"), ("s(nodes)", "count"), ("net(nodes)", "count")]
)
def test_the_linear_row_is_the_slope_of_the_whole_curve(rows, formula, weights, tmp_path):
    options = {"time": "time", "event": "event", "method": "laplace", "seed": 0}
    fit = tc.fit(rows, incidence=formula, weights=weights, **options)
    fit.save(tmp_path / "fit")
    cure = tc.load(tmp_path / "fit").cure_probability(rows, draws=True).flatten(0, 1).numpy()
    slopes = np.polyfit(rows["nodes"], np.log(-np.log(cure)).T, 1, w=rows[weights] ** 0.5)[0]
    assert_allclose(fit.draws["incidence"][..., 1].flatten()[: len(slopes)], slopes, atol=1e-6)
    assert fit.summary().loc[("incidence", "nodes"), "lower"] > 0
