"""Areas and incidences on shared panels, for every kind of baseline and each row's own start."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import gamma

import torchcure as tc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS = tc.simulation.simulate(400, seed=2)
ROWS = ROWS.assign(end=ROWS["event"] * (1 + ROWS.index % 2), site=ROWS.index % 3)
QUICK = {"time": "time", "method": "laplace", "draws": 20, "seed": 0}
NEW = pd.DataFrame({"w1": [-4.0, 0.0, 1.0, 6.0], "site": [0, 1, 2, 1], "seen": [0.3, 7.7, 0, 2.1]})
MODELS = {
    "forecast in strata": (tc.Spec(tail="forecast"), "w1", "strata(site)"),
    "Weibull, no cure": (tc.Spec.parametric("weibull", "none"), None, "w1"),
    "accelerated log-normal": (tc.Spec.parametric("lognormal", "mixture"), "w1", "w1"),
    "accelerated log-logistic": (tc.Spec.parametric("loglogistic", "none"), None, "w1"),
    "Gompertz": (tc.Spec.parametric("gompertz", "none"), None, "w1"),
}


def fine_curves(fits, row, end):
    """A very fine grid from a row's start, and each fit's survival there, by its plain module."""
    start = float(row["seen"].item())
    times = start + (end - start) * torch.linspace(0, 1, 20_001).double() ** 5
    modules = (fit.to_module()(*fit.design_matrices(row)) for fit in fits)
    return times, [x.survival(times, survived=start)[0] for x in modules]


@pytest.mark.parametrize("name", MODELS)
def test_areas_and_incidences_from_each_rows_own_start(name):
    spec, incidence, latency = MODELS[name]
    model = {"spec": spec, "latency": latency} | ({"incidence": incidence} if incidence else {})
    causes = tc.fit_causes(ROWS, cause="end", censored=0, **model, **QUICK)
    given = {"survived": "seen", "point": True}
    for end in (9.0, 90.0):
        areas = causes.restricted_mean(NEW, end, **given)["estimate"].to_numpy()
        risks = causes.cumulative_incidence(NEW.assign(t=end), "t", **given)["estimate"]
        for k in NEW.index:
            times, (one, other) = fine_curves(causes.fits.values(), NEW.loc[[k]], end)
            assert areas[k] == pytest.approx(float(torch.trapezoid(one * other, times)), rel=1e-4)
            exact = [-float(torch.trapezoid(*pair)) for pair in ((other, one), (one, other))]
            assert risks[k].tolist() == pytest.approx(exact, abs=1e-4)
    forever = causes.cumulative_incidence(NEW, np.inf, survived="seen", draws=True).sum(-2)
    cured = causes.cure_probability(NEW, survived="seen", draws=True)
    assert np.allclose(forever[..., 0] + cured, 1)
    together = causes.cumulative_incidence(NEW, [5, 9], survived="seen")
    alone = [causes.cumulative_incidence(NEW[k : k + 1], [5, 9], survived="seen") for k in range(4)]
    pd.testing.assert_frame_equal(together, pd.concat(alone), check_index_type=False, rtol=1e-9)


def no_cure_fit(name, times):
    data = pd.DataFrame({"time": times, "event": True})
    fit = tc.fit(data, event="event", spec=tc.Spec.parametric(name, "none"), **QUICK)
    return fit, fit.restricted_mean(data[:1], [5.0, np.inf], draws=True)[0, :, 0]


@pytest.mark.parametrize("shape", [0.3, 1.0, 8.0])
def test_the_mean_of_a_weibull(shape):
    fit, areas = no_cure_fit("weibull", np.random.default_rng(0).weibull(shape, 300))
    one, e = -fit.survival({"x": 0}, [0.3, 0.3 * np.e], draws=True)[0, :, 0].log().T.numpy()
    shapes = np.log(e / one)
    assert areas[:, 1] == pytest.approx(
        0.3 * one ** (-1 / shapes) * gamma(1 + 1 / shapes), rel=1e-4
    )


def test_a_mean_is_infinite_in_the_draws_whose_tail_is_too_heavy():
    fit, areas = no_cure_fit("loglogistic", np.exp(np.random.default_rng(0).logistic(0, 1, 300)))
    one, e = (1 / fit.survival({"x": 0}, [1, np.e], draws=True)[0, :, 0] - 1).T.numpy()
    shapes = np.log(e / one)
    exact = np.where(shapes > 1, one ** (-1 / shapes) / np.sinc(1 / shapes), np.inf)
    assert 0 < np.isinf(exact).sum() < len(exact)
    assert areas[:, 1] == pytest.approx(exact, rel=1e-4)
    assert areas[:, 0].isfinite().all()


def test_a_time_of_zero_has_no_area(trial, quick_fit):
    assert not quick_fit(trial).restricted_mean(trial[:2], 0, discount=(0.1, 12)).any(axis=None)


def test_a_heads_area_is_exact_over_the_papers_bins():
    head = tc.CureHead(10.0, tc.Spec.paper(), dtype=torch.float64).requires_grad_(False)
    rows, bins = head(torch.tensor([0.0, 3.0]).double()), head.spec.bins
    rectangles = rows.survival(10 * (torch.arange(bins).double() + 0.5) / bins).mean(-1) * 10
    torch.testing.assert_close(rows.restricted_mean(10.0), rectangles)
