import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchcure as tc
from torchcure.predictions import chunks
from torchcure.results.fit import state_of

SPECS = {
    "default": tc.Spec(),
    "open": tc.Spec(tail="open"),
    "mixture": tc.Spec(family="mixture"),
    "piecewise": tc.Spec.piecewise(5),
    "monotone": tc.Spec(monotone="increasing"),
}
NEW = pd.DataFrame({"w1": [0.5, -1.0, 0.5], "w2": [0, 1, 1]}, index=["c", "a", "b"])
among_both = pytest.mark.parametrize("among", ["population", "susceptible"])
pytestmark = pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")


@pytest.fixture(scope="module", params=SPECS)
def fit(request, quick_fit):
    data = tc.simulation.simulate(200, seed=1)
    return quick_fit(data, spec=SPECS[request.param], chains=2, draws=50)


@among_both
def test_hazard_is_the_slope_of_minus_log_survival(fit, among):
    times = np.array([0.31, 2.7, 8.1])
    before, after = (fit.survival(NEW, times + h, among, draws=True).log() for h in (-1e-5, 1e-5))
    assert_close(
        fit.hazard(NEW, times, among, draws=True), (before - after) / 2e-5, rtol=5e-3, atol=0
    )


def test_survival_falls_to_the_cure_probability_and_keeps_the_order(fit):
    times = [np.inf, 0, 1e6, fit.horizon, 3.3, 3.3]
    band = fit.survival(NEW, times)
    assert band.index.tolist() == [(label, time) for label in "cab" for time in times]
    assert band.columns.tolist() == ["median", "lower", "upper"]
    draws = fit.survival(NEW, times, draws=True)
    assert (draws[..., 1] == 1).all()
    assert (draws[..., [1, 4, 3, 2, 0]].diff() <= 0).all()
    assert_close(draws[..., 0], fit.cure_probability(NEW, draws=True))


def test_a_band_holds_the_quantiles_of_the_draws(fit):
    draws = fit.survival(NEW, [1, 5], draws=True).flatten(0, 1).flatten(1)
    expected = np.quantile(draws, [0.5, 0.1, 0.9], 0).T
    assert fit.survival(NEW, [1, 5], level=0.8).to_numpy() == pytest.approx(expected)


def test_conditioning_on_each_rows_own_time(fit):
    starts = [1.0, 4.0, 9.0]
    reached = fit.survival(NEW, starts, draws=True).diagonal(dim1=-2, dim2=-1)
    given = fit.cure_probability(NEW.assign(seen=starts), survived="seen", draws=True)
    assert_close(given, fit.cure_probability(NEW, draws=True) / reached)
    later = fit.survival(NEW, [0.5, 10], survived=starts, draws=True)
    assert (later[..., 0] == 1).all()
    assert_close(later[..., 1], fit.survival(NEW, 10, draws=True)[..., 0] / reached)


def test_equal_latency_gives_a_constant_population_ratio(trial, quick_fit):
    fit = quick_fit(trial)
    ratio = fit.hazard_ratio(NEW[2:], NEW[:1], [0, 1, 7, fit.horizon], draws=True)
    assert_close(ratio, fit.draws["incidence"][..., 2, None, None].exp().expand_as(ratio))


def test_the_susceptible_ratio_tends_to_the_latency_effect(trial, quick_fit):
    fit = quick_fit(trial, spec=tc.Spec(tail="open"), incidence="w2")
    ratio = fit.hazard_ratio(NEW[2:], NEW[1:2], [1e12], "susceptible", draws=True)
    assert_close(ratio.flatten(), (1.5 * fit.draws["latency"]).exp().flatten())


@among_both
def test_restricted_mean_is_the_area_under_survival(fit, among):
    x, z = state_of(fit).schema.covariates(NEW[:1])
    law = fit.model(x, z, state_of(fit).run.w[0, 7])
    means = fit.restricted_mean(NEW, [30, 0, 4], among, draws=True)[0, 7, 0]
    grids = (end * torch.linspace(0, 1, 100_001).double() ** 2 for end in (30, 0, 4))
    areas = [torch.trapezoid(law.survival(grid, among)[0], grid).item() for grid in grids]
    assert means.tolist() == pytest.approx(areas, rel=1e-4)


@among_both
def test_quantiles_invert_survival_or_are_infinite(fit, among):
    times = fit.quantile(NEW, [0.1, 0.999], among, draws=True)
    survival = fit.survival(NEW[:1], times[0, 3, 0, 0], among, draws=True)[0, 3]
    assert survival.item() == pytest.approx(0.9, abs=1e-4)
    assert times[..., 1, 1].isinf().all() == (among == "population")
    band = fit.quantile(NEW[1:2], 0.999)
    assert band.index.names[-1] == "probability"
    assert np.isposinf(band).all(axis=None)


@pytest.mark.filterwarnings("ignore:The time to cure")
def test_time_to_cure(fit):
    time = fit.time_to_cure(NEW, 0.8, draws=True)[1, 5]
    cure = fit.cure_probability(NEW, survived=time, draws=True)[1, 5]
    assert cure.tolist() == pytest.approx([0.8] * 3, abs=1e-4)


def test_predictive_times_follow_the_mean_survival(fit):
    times = fit.sample_times(NEW.iloc[[0] * 100], seed=0)
    assert torch.equal(times, fit.sample_times(NEW.iloc[[0] * 100], seed=0))
    for time in (3.0, 8.0, 1e9):
        expected = fit.survival(NEW[:1], time, draws=True).mean()
        assert abs((times > time).double().mean() - expected) < 4.5 * 0.5 / times.numel() ** 0.5


def test_baseline_curves_are_for_latency_columns_of_zero(trial, quick_fit):
    fit, zero, times = quick_fit(trial.assign(w1=trial["w1"] + 2)), {"w1": 0, "w2": 0}, [1.0, 6.0]
    theta = fit.draws["incidence"][..., :1].exp()
    survival, hazard = (f(times, draws=True) for f in (fit.baseline_survival, fit.baseline_hazard))
    assert_close(fit.survival(zero, times, draws=True)[:, :, 0], (-theta * (1 - survival)).exp())
    assert_close(fit.hazard(zero, times, draws=True)[:, :, 0], theta * hazard * survival)
    assert fit.baseline_survival(times).index.tolist() == times


def test_cohort_averages_and_contrasts(fit):
    cure = fit.cure_probability(NEW, draws=True)
    survival = fit.survival(NEW, [2, 9], draws=True).mean(2)
    assert_close(fit.average_cure(NEW, draws=True), cure.mean(-1))
    assert_close(fit.average_survival(NEW, [2, 9], draws=True), survival)
    cured = cure.mean(-1, keepdim=True)
    susceptible = fit.average_survival(NEW, [2, 9], "susceptible", draws=True)
    assert_close(susceptible, (survival - cured) / (1 - cured))
    contrast = fit.average_cure(NEW[2:], versus=NEW[:1], draws=True)
    assert_close(contrast, cure[..., 2] - cure[..., 0])
    assert fit.average_cure(NEW, versus=NEW).to_numpy().tolist() == [[0, 0, 0]]


def test_a_contrast_with_weights_on_one_side_warns(trial, quick_fit):
    weighted = trial.assign(count=1 + trial["w2"])
    fit = quick_fit(weighted, weights="count")
    with pytest.warns(tc.DataWarning, match="Only one of cohort and versus has column 'count'"):
        fit.average_cure(weighted, versus=trial)
    # One subject has no use for a weight.
    assert len(fit.average_cure(weighted, versus=trial[:1])) == 1


def test_chunks_change_nothing(fit, monkeypatch):
    def predictions():
        times = [1, 2, 3, 4, 5]
        yield fit.survival(NEW, times, survived=[0, 1, 2])
        yield fit.hazard_ratio(NEW, NEW[::-1].set_axis(NEW.index), times)
        yield fit.average_survival(NEW, times)
        yield fit.residuals()

    whole = list(predictions())
    monkeypatch.setattr(chunks, "_ELEMENTS", 200)
    for one, other in zip(whole, predictions(), strict=True):
        assert_frame_equal(one, other)


class LargestTensor(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        sizes = (x.numel() for x in tree_leaves(result) if isinstance(x, torch.Tensor))
        self.elements = max(self.elements, *sizes, 0)
        return result


def test_nothing_holds_rows_by_draws_or_rows_by_bins(quick_fit):
    data = tc.simulation.simulate(20_000, seed=0)
    tracemalloc.start()
    with LargestTensor() as largest:
        fit = quick_fit(data, spec=tc.Spec.paper(25), draws=500)
        fit.survival(data, [1, 2]), fit.lpml(), fit.average_cure()
    _, numpy_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert max(largest.elements, numpy_bytes / 8) < 20_000 * 300


@pytest.fixture(scope="module")
def zero_tail(quick_fit):
    return quick_fit(tc.simulation.simulate(200, cured=40, seed=1), spec=tc.Spec(tail="zero"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.survival(NEW, [-1]), "times must not be negative or missing; got -1"),
        (lambda f: f.survival(NEW, []), "times must be one time"),
        (lambda f: f.survival(NEW, 1, "cured"), "among must be one of"),
        (lambda f: f.survival(NEW, 1, level=95), "level must be"),
        (lambda f: f.average_survival(NEW[:0], 1), "no rows"),
        (lambda f: f.cure_probability(NEW, survived=[1, 2]), "one for each of the 3 rows"),
        (lambda f: f.hazard_ratio(NEW, NEW[:2], 1), "reference must have 1 row"),
        (lambda f: f.hazard_ratio(NEW, NEW, 1e3), "at most the horizon"),
        (lambda f: f.restricted_mean(NEW, np.inf), "must be finite"),
        (lambda f: f.quantile(NEW, 50), "probabilities must be"),
        (lambda f: f.survival(NEW.iloc[[0] * 9_000], range(900), draws=True), "limit is 4 GB"),
    ],
)
def test_bad_requests_are_named(zero_tail, call, message):
    with pytest.raises(ValueError, match=message):
        call(zero_tail)
