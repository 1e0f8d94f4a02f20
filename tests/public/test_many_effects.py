"""Many uncertain effects move the intercept far from the mode, and Laplace must follow it."""

import numpy as np
import pandas as pd
import pytest

import torchcure as tc
from experiments.misfit import drawn, groups

MODEL = {"time": "time", "event": "event", "seed": 0}


def families(rows=1_000):
    return groups(np.random.default_rng(0), rows)


def genes():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(300, 200))).add_prefix("x_")
    data = drawn(rng, x.to_numpy() @ rng.normal(0, 0.06, 200))
    return data.join(x), {"incidence": "ridge(prefix='x_')"}


@pytest.mark.filterwarnings("ignore:.*understates their sd")
@pytest.mark.parametrize("case", [families, genes])
def test_laplace_finds_the_intercept_of_the_chains(case):
    data, terms = case()
    near, exact = (
        tc.fit(data, method=method, **terms, **MODEL).summary().iloc[0]
        for method in ("laplace", "mcmc")
    )
    # The bound is the approximation's documented error, not Monte Carlo error.
    assert abs(near["median"] - exact["median"]) < 0.25 * exact["sd"]


def test_thousands_of_small_groups_bring_a_doubt_about_their_sd_and_no_misfit():
    data, terms = families(10_000)
    with pytest.warns(tc.ConvergenceWarning, match="understates their sd.*mcmc"):
        fit = tc.fit(data, method="laplace", draws=200, **terms, **MODEL)
    assert not fit.check()["misfit"].any()


@pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")
@pytest.mark.parametrize(
    ("levels", "size", "sd", "is_understated"),
    [(130, 4, 2.0, True), (500, 2, 1.0, True), (130, 12, 0.3, False), (30, 30, 0.5, False)],
)
def test_laplace_warns_where_it_understates_the_sd_of_groups(levels, size, sd, is_understated):
    rng, group = np.random.default_rng(20), np.arange(levels).repeat(size)
    data = drawn(rng, rng.normal(0, sd, levels)[group]).assign(group=group)
    fit = tc.fit(data, incidence="(1 | group)", method="laplace", draws=200, **MODEL)
    assert any("understates their sd" in str(x) for x in fit.warnings) == is_understated
