"""Aalen-Johansen's and Pohar Perme's estimates, and the plots that show them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from lifelines import AalenJohansenFitter

import torchcure as tc
from experiments.causes_coverage import EXCESS, cumulative_hazard, registry
from torchcure.empirical.curves import aalen_johansen, pohar_perme


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("is_late", [False, True])
def test_aalen_johansen_is_lifelines(is_late):
    rng = np.random.default_rng(0)
    time, code, weights = (
        rng.exponential(size=200),
        rng.integers(4, size=200),
        rng.integers(1, 4, 200),
    )
    entry = time * rng.random(200) * rng.integers(2, size=200) if is_late else None
    data = tc.CureData(time, code > 0, entry=entry, weights=weights)
    times, ours = aalen_johansen(data, torch.tensor(code - 1), 3)
    for k in range(3):
        theirs = AalenJohansenFitter(calculate_variance=False)
        theirs.fit(time, code, k + 1, entry=entry, weights=weights)
        expected = theirs.cumulative_density_.iloc[:, 0].loc[times.numpy()]
        np.testing.assert_allclose(ours[:, k], expected, atol=1e-12)


def test_aalen_johansen_with_ties_and_no_censoring_counts_the_events():
    data = tc.CureData([0, 0, 0, 1, 1], [1] * 5, upper=[1, 1, 1, 2, 2])
    _, shares = aalen_johansen(data, torch.tensor([0, 1, 1, 0, 0]), 2)
    np.testing.assert_allclose(shares, [[0.2, 0.4], [0.6, 0.4]])


@pytest.fixture(scope="module")
def many_patients():
    data = registry(0, 16_000)
    return data[data["late"] == (data["age"] > 70)]


@pytest.mark.parametrize("design", ["rounded", "censored within steps", "late and weighted"])
def test_pohar_perme_finds_the_net_survival(link, many_patients, design):
    """The old have the higher excess, so an estimate that is not weighted would be too high."""
    rng, data = np.random.default_rng(0), many_patients
    times = torch.arange(0, 121, 1 if design == "rounded" else 3, dtype=torch.float64)
    end, dead, more = data["months"].to_numpy(), data["dead"].to_numpy(), {}
    if design == "censored within steps":
        leaves = rng.integers(1, 240, len(data))
        end, dead = np.minimum(end, leaves), dead & (end <= leaves)
    if design == "late and weighted":
        more["entry"] = rng.integers(30, size=len(data)) * rng.integers(2, size=len(data)) * 1.0
        more["weights"] = rng.integers(1, 3, len(data)) * (more["entry"] < end)
        more["entry"] = np.minimum(more["entry"], end - 1)
    rows, lives = tc.CureData(end - dead, dead, upper=end, **more), link.lives(data)
    true = np.exp(-cumulative_hazard(EXCESS, data["late"].to_numpy(), times.numpy())).mean(0)
    parts = torch.stack([pohar_perme(rows[k::20], lives[k::20], times) for k in range(20)])
    error, se = pohar_perme(rows, lives, times).numpy() - true, parts.std(0).numpy() / 20**0.5
    assert (np.abs(error) <= 4.5 * se).all()
    assert se.max() < 0.015


def test_pohar_perme_with_no_censoring_is_the_mean_weight_of_the_living(link, patients):
    times, lives = torch.arange(0, 121.0, dtype=torch.float64), link.lives(patients)
    end, dead = (
        torch.tensor(patients["months"].to_numpy()),
        torch.tensor(patients["dead"].to_numpy()),
    )
    found = pohar_perme(tc.CureData(end - 1.0 * dead, dead, upper=end), lives, times)
    expected = ((end[:, None] > times) / lives.background().survival(times)).mean(0)
    torch.testing.assert_close(found, expected)


def test_fitted_curves_draws_net_survival(net, patients):
    ax = tc.plots.fitted_curves(net, "late")
    assert "Pohar Perme" in ax.get_ylabel()
    for k in range(2):
        seen, fitted = (np.interp([12, 36, 60], *x.get_data()) for x in ax.lines[2 * k : 2 * k + 2])
        assert seen == pytest.approx(fitted, abs=2 * (0.25 / 300) ** 0.5)
        assert seen[-1] > (patients["months"] > 60)[patients["late"] == k].mean() + 0.02
    with pytest.raises(ValueError, match="uses a life table"):
        tc.plots.residuals(net)


def test_the_stacked_plot(causes, loans, net):
    ax = tc.plots.cumulative_incidence(causes)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["default", "repaid"]
    end = loans["months"].max()
    fitted = causes.cumulative_incidence(loans, end, point=True).groupby("cause").mean().cumsum()
    tops = [area.get_paths()[0].vertices[:, 1].max() for area in ax.collections]
    assert tops == pytest.approx(fitted["estimate"].tolist(), abs=1e-4)
    early = pd.get_dummies(loans["status"])[loans["months"] <= 30].sum() / len(loans)
    seen = [np.interp(30, *line.get_data()) for line in ax.lines]
    assert seen == pytest.approx(early[["default", "repaid"]].cumsum().tolist())
    with pytest.raises(TypeError, match="fit_causes"):
        tc.plots.cumulative_incidence(net)
