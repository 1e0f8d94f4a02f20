import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from torch.testing import assert_close

import torchcure as tc
from torchcure import _console
from torchcure.posterior.representative import spread_draws
from torchcure.predictions.chunks import band
from torchcure.predictions.distributions import QuickDistribution, distributions_at
from torchcure.predictions.query import Query
from torchcure.results.fit import state_of

ROWS = tc.simulation.simulate(200, cured=40, seed=1).assign(site=list("abcde") * 40)
pytestmark = pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")


@pytest.fixture(scope="module")
def fit(quick_fit):
    return quick_fit(ROWS, incidence="w1 + w2 + (1 | site)", chains=4, draws=500)


@pytest.mark.parametrize("draws", [1, 2, 3, 4, 41, 1_000])
@pytest.mark.parametrize("level", [1e-9, 0.5, 0.95, 1 - 1e-9])
def test_selection_gives_numpys_quantiles(draws, level):
    values = np.random.default_rng(0).standard_normal((draws, 5, 2)).round(1)
    values[0, 0, 0] = np.nan
    expected = np.quantile(values, [0.5, (1 - level) / 2, (1 + level) / 2], 0).transpose(1, 2, 0)
    np.testing.assert_allclose(band(torch.tensor(values), level), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("chains", "draws", "count"), [(128, 200, 4_000), (128, 160, 3_413), (16, 200, 600)]
)
def test_the_subset_is_spread_over_chains_and_iterations(chains, draws, count):
    kept = spread_draws(chains * draws)
    assert len(kept) == count
    assert (kept.diff() % 2 == 1).all()
    assert np.ptp(np.bincount(kept // draws, minlength=chains)) <= 2
    assert np.bincount(kept % draws * 4 // draws) == pytest.approx(count / 4, rel=0.05)


def test_a_band_is_of_the_same_draws_in_any_call(fit):
    new = ROWS[:40].assign(site=["a", "new", "b", "other"] * 10)
    draws = fit.survival(new, [1, 5], draws=True).flatten(0, 1).flatten(1)
    assert len(draws) == 2_000
    for most in (None, 10, 10**6):
        expected = np.quantile(draws[spread_draws(2_000, most)], [0.5, 0.025, 0.975], 0).T
        assert fit.survival(new, [1, 5], max_draws=most).to_numpy() == pytest.approx(expected)
        assert fit.survival(new[3:4], 5, max_draws=most).to_numpy() == pytest.approx(expected[7:8])


def test_equal_rows_are_computed_once(fit):
    new, sizes = ROWS.iloc[[0, 1, 0, 0, 1, 2]].assign(seen=[1, 1, 1, 2, 1, 1]), []

    def formula(distribution, at):
        sizes.append(distribution.log_theta.shape[1])
        return distribution.cure_given(at.survived)

    together = Query(state_of(fit)).predict(new, formula, survived="seen")
    assert sizes == [4]
    alone = [fit.cure_probability(new.iloc[[k]], survived="seen") for k in range(6)]
    assert_frame_equal(together, pd.concat(alone))


def test_slabs_change_nothing(fit, monkeypatch):
    new = ROWS.iloc[[0, 1, 2, 3, 4] * 3].assign(seen=np.arange(15) % 2)
    spoilt = new.assign(w1=new["w1"].where(np.arange(15) != 9))

    def predictions():
        yield fit.survival(new, "time", survived="seen")
        yield fit.survival(new, [1, 2], point=True)
        yield fit.hazard_ratio(new, ROWS[:1], [1, 2])
        yield fit.average_cure(new, survived="seen")
        yield pd.DataFrame(fit.log_likelihood(new)[0])
        with pytest.warns(tc.DataWarning, match="1 of 15 rows"):
            yield fit.cure_probability(spoilt, errors="coerce")

    whole = list(predictions())
    monkeypatch.setattr("torchcure.predictions.cases._SLAB_ELEMENTS", 36)
    for one, other in zip(whole, predictions(), strict=True):
        assert_frame_equal(one, other)
    with pytest.raises(ValueError, match=r"'w1' is missing.* only the rows from position 8 to 12"):
        fit.cure_probability(spoilt)


def test_only_a_long_prediction_shows_a_bar(fit, monkeypatch, capsys):
    fit.survival(ROWS[:3], 1)
    monkeypatch.setattr(_console, "_PATIENCE_SECONDS", 0.0)
    fit.survival(ROWS[:3], 1, progress=False)
    assert capsys.readouterr().err == ""
    fit.survival(ROWS.iloc[[0, 1] * 9], 1)
    assert "Predicting: 100%" in capsys.readouterr().err


def test_the_bar_moves_with_each_block(fit, monkeypatch):
    """A block of cumulative incidences takes a while, so the bar cannot wait for a wave of them."""
    steps, seen = [], []
    monkeypatch.setattr(_console.tqdm, "update", lambda _, count: steps.append(count))
    monkeypatch.setattr("torchcure.predictions.chunks._ELEMENTS", 4 * 600)

    def formula(distribution, at):
        seen.append(sum(steps))
        return distribution.cure_probability

    Query(state_of(fit)).predict(pd.concat([ROWS[:12]] * 2), formula)
    assert seen == [0, 8, 16]
    assert sum(steps) == 24


@pytest.mark.parametrize("among", ["population", "susceptible"])
@pytest.mark.parametrize("latency", ["w1", None])
@pytest.mark.parametrize(
    "spec",
    [tc.Spec(), tc.Spec(family="mixture", tail="zero"), tc.Spec.piecewise(4), tc.Spec.paper(25)],
)
def test_quick_survival_is_the_models(quick_fit, spec, latency, among):
    fit = quick_fit(ROWS, spec=spec, latency=latency, draws=7)
    w, times = state_of(fit).run.w[0], torch.tensor([0, 1e-9, 0.3, 4, 19, 60, torch.inf]).double()
    quick = distributions_at(state_of(fit).run, slice(None))
    for w1 in ([-3, 0, 2], [-80, 0, 2], [-3, 0, 1e4]):
        matrices = fit.design_matrices({"w1": w1, "w2": [0, 1, 0]})
        ours, plain = quick(*matrices), fit.model(*matrices, w)
        assert isinstance(ours, QuickDistribution)
        for grid in (times, times[[1, 4, 6], None]):
            for start in (None, times[2], times[[0, 2, 3]], times[4:]):
                got, expected = (x.survival(grid, among, survived=start) for x in (ours, plain))
                assert_close(got, expected, rtol=1e-9, atol=1e-300)
