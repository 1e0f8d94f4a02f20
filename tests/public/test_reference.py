"""Whole fits against posteriors from independent samplers. reference/README.md has the sources."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchcure as tc

OUTCOMES = {"time": "time", "event": "event", "seed": 0}
THIN = json.loads((Path(__file__).parents[1] / "reference/thin.json").read_text(encoding="utf-8"))
ZERO = tc.Spec(tail="zero")


@pytest.fixture(scope="module")
def zero_fit(e1684):
    terms = "scale(age) + ifn + sex"
    return tc.fit(e1684, incidence=terms, latency=terms, spec=ZERO, **OUTCOMES)


def assert_matches(fit, expected, *, medians=0.1, sds=0.08):
    table = fit.summary()
    names = [f"{part}:{term}".replace("scale(age)", "age") for part, term in table.index]
    target = pd.DataFrame(expected["coefficients"]).T.loc[names].set_axis(table.index)
    assert ((table["median"] - target["median"]).abs() < medians * target["sd"]).all()
    assert ((table["sd"] / target["sd"] - 1).abs() < sds).all()
    return table


def test_e1684(e1684_fit, zero_fit, reference):
    for fit, expected in ((e1684_fit, THIN["e1684"]), (zero_fit, reference["e1684"])):
        assert assert_matches(fit, expected)["ess_bulk"].min() > 4_000
        assert fit.warnings == []
    assert e1684_fit.horizon == THIN["e1684"]["horizon"]


def test_one_late_relapse_does_not_decide_the_cure(e1684, e1684_fit):
    moved, terms = e1684.copy(), "scale(age) + ifn + sex"
    moved.loc[moved["time"].idxmax(), "event"] = 1
    with pytest.warns(tc.FollowUpWarning):
        fit = tc.fit(moved, incidence=terms, latency=terms, chains=32, **OUTCOMES)
    before, after = (x.average_cure(e1684[::4]).iloc[0] for x in (e1684_fit, fit))
    assert abs(after["median"] - before["median"]) < (before["upper"] - before["lower"]) / 4


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("tail", ["thin", "zero"])
def test_colon(reference, dtype, tail):
    terms = "lev + lev5fu + node4 + age"
    with pytest.warns(tc.FollowUpWarning):
        fit = tc.fit(
            tc.datasets.load_colon(),
            incidence=terms,
            latency=terms,
            dtype=dtype,
            spec=tc.Spec(tail=tail),
            **OUTCOMES,
        )
    assert (
        assert_matches(fit, (THIN if tail == "thin" else reference)["colon"])["ess_bulk"].min()
        > 4_000
    )


@pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")
@pytest.mark.parametrize("kernel", ["block", "univariate"])
def test_the_papers_specification(reference, kernel):
    data = pd.read_csv(Path(__file__).parents[1] / "reference/simulated_300.csv")
    options = {"spec": tc.Spec.paper(horizon=25), "kernel": kernel}
    fit = tc.fit(data, incidence="w1 + w2", latency="w1 + w2", **options, **OUTCOMES)
    assert_matches(fit, reference["simulated_300_paper"])


@pytest.mark.parametrize("tail", ["thin", "zero"])
def test_laplace_is_close(e1684, reference, tail):
    terms = "scale(age) + ifn + sex"
    fit = tc.fit(
        e1684, incidence=terms, latency=terms, method="laplace", spec=tc.Spec(tail=tail), **OUTCOMES
    )
    # These bounds are the approximation's documented error, not Monte Carlo error.
    assert_matches(fit, (THIN if tail == "thin" else reference)["e1684"], medians=0.25, sds=0.2)
    assert fit.draws["tau"].log().std() > 0.5


def test_the_papers_specification_warns_on_e1684(e1684):
    terms = "scale(age) + ifn + sex"
    with pytest.warns(tc.ConvergenceWarning, match=r"ridge.*default Spec\(\)"):
        tc.fit(e1684, incidence=terms, latency=terms, spec=tc.Spec.paper(), draws=160, **OUTCOMES)


def test_the_mixture_model_is_near_smcure(e1684):
    terms = "scale(age) + ifn + sex"
    fit = tc.fit(
        e1684,
        incidence=terms,
        latency=terms,
        spec=tc.Spec(family="mixture", tail="zero"),
        **OUTCOMES,
    )
    table, smcure = fit.summary(), [1.365, 0.264, -0.588, -0.087, -0.100, -0.154, 0.099]
    assert ((table["median"] - smcure).abs() < 0.75 * table["sd"]).all()


def test_e1684_curves(e1684, zero_fit, reference):
    expected, fit = reference["e1684"], zero_fit
    new, other = (pd.DataFrame([expected[name]]) for name in ("profile", "reference_profile"))
    for rows in (new, other):
        rows["age"] *= e1684["age"].std()
    times = expected["times"]
    curves = {
        "cure": fit.cure_probability(new),
        "cure_given_survival": fit.cure_probability(new.iloc[[0] * len(times)], survived=times),
    }
    for prefix, among in (("", "population"), ("susceptible_", "susceptible")):
        curves[f"{prefix}survival"] = fit.survival(new, times, among)
        curves[f"{prefix}hazard"] = fit.hazard(new, times, among)
        curves[f"{prefix}hazard_ratio"] = fit.hazard_ratio(new, other, times, among)
    assert set(curves) == set(expected["curves"])
    for name, band in curves.items():
        target = np.column_stack([expected["curves"][name][k] for k in ("median", "q025", "q975")])
        width = target[:, 2:] - target[:, 1:2]
        assert (np.abs(band.to_numpy() - target) < 0.1 * width).all(), name
