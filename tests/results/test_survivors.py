"""Each row's own time, and predictions for those who have survived."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchcure as tc

SPECS = {
    "default": tc.Spec(),
    "zero": tc.Spec(tail="zero", family="mixture"),
    "pinned": tc.Spec(tail="pinned"),
    "piecewise": tc.Spec.piecewise(5),
}
NEW = pd.DataFrame(
    {"w1": [0.5, -1.0, 0.5], "w2": [0, 1, 1], "seen": [0.0, 1.5, 4.0], "end": [3.0, 9.0, 2.0]},
    index=["c", "a", "b"],
)
SEEN = torch.tensor(NEW["seen"].to_numpy())
among_both = pytest.mark.parametrize("among", ["population", "susceptible"])
pytestmark = pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")


@pytest.fixture(scope="module", params=SPECS)
def fit(request, quick_fit):
    data = tc.simulation.simulate(200, seed=1)
    return quick_fit(data, spec=SPECS[request.param], chains=2, draws=10)


def test_times_that_were_meant_to_count_from_today_are_warned_of(fit):
    for predict in (fit.survival, fit.average_restricted_mean):
        with pytest.warns(tc.DataWarning, match=r"Times count from 0.*survived \+ 1,"):
            predict(NEW, 1, survived="seen")
    assert fit.survival(NEW, [1, 2], survived="seen").loc["b", "median"].tolist() == [1, 1]


def test_a_column_gives_each_row_its_own_time(fit):
    calls = [
        lambda times, **options: fit.survival(NEW, times, survived="seen", **options),
        lambda times, **options: fit.hazard(NEW, times, "susceptible", **options),
        lambda times, **options: fit.hazard_ratio(NEW, NEW[:1], times, **options),
        lambda times, **options: fit.restricted_mean(NEW, times, survived="seen", **options),
    ]
    for call in calls:
        expected = call(NEW["end"], draws=True).diagonal(dim1=-2, dim2=-1)
        assert_close(call("end", draws=True), expected, rtol=1e-5, atol=0)
        assert call("end").index.equals(NEW.index)
    own = fit.survival(NEW, "end", draws=True)
    assert_close(fit.average_survival(NEW, "end", draws=True), own.mean(-1))
    with pytest.raises(ValueError, match="cannot name a column"):
        fit.baseline_hazard("end")


def finely(function, start, end, *points):
    """The midpoint rule between each two points, in steps that are least just after the first."""
    cuts, total = np.unique(np.clip([start, *points, end], start, end)), 0.0
    shares = torch.linspace(0, 1, 2001).double() ** 5
    for left, right in pairwise(cuts):
        edges = left + (right - left) * shares
        total += function((edges[1:] + edges[:-1]) / 2) @ edges.diff()
    return total.numpy()


@among_both
@pytest.mark.parametrize("start", [0.0, 3.0])
def test_the_time_that_remains_is_the_area_after_survived(fit, among, start):
    new, end = {"w1": [-6.0, 0.0, 4.0, 9.0], "w2": [0, 1, 0, 1]}, 3 * fit.horizon
    law = fit.to_module()(*fit.design_matrices(new))
    expected = finely(lambda t: law.survival(t, among, survived=start), start, end, fit.horizon)
    for survived in (start, [start] * 4):
        areas = fit.restricted_mean(new, [start / 2, end], among, survived=survived, point=True)
        before, after = areas.to_numpy().reshape(4, 2).T
        assert (before == 0).all()
        assert after == pytest.approx(expected, rel=1e-3)


@among_both
def test_a_quantile_inverts_the_survivors_curve(fit, among):
    times = fit.quantile(NEW, 0.05, among, survived="seen", draws=True)[1, 3, :, 0]
    assert (times > SEEN).all()
    survival = fit.survival(
        NEW.assign(end=times.numpy()), "end", among, survived="seen", draws=True
    )
    assert survival[1, 3].tolist() == pytest.approx([0.95] * 3, abs=1e-4)


def test_a_hazard_ratio_is_one_until_survived_and_then_unchanged(fit):
    times = torch.tensor([1.5, 3.0])
    plain = fit.hazard_ratio(NEW, NEW[1:2], times, draws=True)
    given = fit.hazard_ratio(NEW, NEW[1:2], times, survived="seen", draws=True)
    assert_close(given, plain.where(times >= SEEN[:, None], 1.0))


def test_averages_of_survivors_keep_the_case_weights(trial, quick_fit):
    fit, counts = quick_fit(trial.assign(n=1.0), weights="n"), torch.tensor([1.0, 2.0, 5.0])
    cohort, shares, given = (
        NEW.assign(n=counts.numpy()),
        counts.double() / 8,
        {"survived": "seen", "draws": True},
    )
    cure = fit.cure_probability(NEW, **given) @ shares
    survival = fit.survival(NEW, [2, 9], **given).mT @ shares
    assert_close(fit.average_cure(cohort, **given), cure)
    assert_close(fit.average_survival(cohort, [2, 9], **given), survival)
    susceptible = (survival - cure[..., None]) / (1 - cure[..., None])
    assert_close(fit.average_survival(cohort, [2, 9], "susceptible", **given), susceptible)
    fresh = cohort.assign(seen=0.0)
    difference = cure - fit.average_cure(cohort, draws=True)
    assert_close(fit.average_cure(cohort, versus=fresh, **given), difference)
