"""Warnings about the chains, interruption, extension, and many fits at once."""

import copy
import pkgutil
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch

import torchcure as tc
from torchcure.inference.hamiltonian import BlockKernel
from torchcure.posterior import batches, options, second_run
from torchcure.results.fit import state_of

MODEL = {"time": "time", "event": "event", "incidence": "w1 + w2", "latency": "w1", "seed": 0}


def test_short_chains_warn_until_they_are_extended(trial, assert_same_posterior, monkeypatch):
    with pytest.warns(tc.ConvergenceWarning, match=r"\(ESS\) is \d+ for.*extend"):
        fit = tc.fit(trial, chains=16, draws=10, **MODEL)
    first, expected = fit.draws["phi"], tc.fit(trial, **MODEL).summary()
    monkeypatch.delattr(BlockKernel, "warm_up")
    assert fit.extend(300).warnings == []
    assert torch.equal(fit.draws["phi"][:, :10], first)
    assert_same_posterior(fit.summary(), expected)


def test_each_fault_is_reported_with_its_likely_cause(trial):
    state = state_of(tc.fit(trial, chains=8, **MODEL))
    shared = "'w1' on cure and on timing"
    for field, change, message, cause in [
        ("w", lambda w: w[:4].add_(1), "R-hat is", shared),
        ("w", lambda w: w[:4, :, 0].add_(30), "for the baseline hazard", "fewer knots"),
        ("w", lambda w: w[0].add_(1e3), "1 of the 8 chains lie far from the others", shared),
        ("w", lambda w: w.zero_(), "too still", ""),
        (
            "divergent",
            lambda flags: flags[:, :10].fill_(True),
            "5.0% of the steps diverged",
            shared,
        ),
        ("acceptance", lambda rates: rates[0].zero_(), "1 of the 8 chains are stuck", shared),
    ]:
        run = replace(state.run, trace=copy.deepcopy(state.run.trace))
        change(getattr(run.trace, field))
        (warning,) = tc.Fit(replace(state, run=run)).warnings
        assert message in str(warning) and cause in str(warning)
        assert (shared in str(warning)) == (cause == shared) or not cause


def interrupt_at(monkeypatch, count):
    step, calls = BlockKernel.step, iter(range(1, 10**6))

    def interruptible(*arguments):
        if next(calls) == count:
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setattr(BlockKernel, "step", interruptible)


def test_ctrl_c_keeps_the_draws_so_far(trial, monkeypatch, tmp_path):
    whole = tc.fit(trial, chains=8, warmup=50, **MODEL)
    interrupt_at(monkeypatch, 50 + 31)
    with pytest.warns(tc.ConvergenceWarning, match="interrupted.*partial, with 30 draws"):
        fit = tc.fit(trial, chains=8, warmup=50, **MODEL)
    assert torch.equal(fit.draws["phi"], whole.draws["phi"][:, :30])
    fit.save(tmp_path / "fit")
    assert tc.load(tmp_path / "fit").partial
    assert "(partial)" in str(fit)
    assert not fit.extend(200).partial


def test_ctrl_c_before_any_draw_is_passed_on(trial, monkeypatch):
    interrupt_at(monkeypatch, 5)
    with pytest.raises(KeyboardInterrupt):
        tc.fit(trial, **MODEL)


@pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")
@pytest.mark.parametrize(("step", "kept"), [(5, 0), (20 + 8, 7)], ids=["warming up", "drawing"])
def test_ctrl_c_among_many_keeps_the_fits_so_far(trial, monkeypatch, step, kept):
    monkeypatch.setitem(batches._BATCH_ELEMENTS, "cpu", 2 * 200 * 8)
    frames, brief = [trial] * 6, MODEL | {"warmup": 20, "draws": 20}
    whole = tc.fit_many(frames, **brief)
    interrupt_at(monkeypatch, 40 + step)  # In the second batch of two.
    with pytest.warns(tc.DataWarning, match=f"{2 if kept else 4} of the 6 .* interrupted"):
        fits = tc.fit_many(frames, **brief)
    for fit, same, count in zip(fits, whole, [20, 20, kept, kept, 0, 0], strict=True):
        if count:
            assert torch.equal(fit.draws["phi"], same.draws["phi"][:, :count])
            assert fit.partial == (count < 20)
        else:
            assert isinstance(fit, InterruptedError)


def test_ctrl_c_before_any_of_many_is_passed_on(trial, monkeypatch):
    interrupt_at(monkeypatch, 5)
    with pytest.raises(KeyboardInterrupt):
        tc.fit_many([trial.assign(event=0), trial], **MODEL)


@pytest.fixture
def unconverged(trial, monkeypatch):
    """A default fit whose first run is 5 + 10 iterations, and whose second would be 10 + 20."""
    monkeypatch.setitem(options._DEFAULTS, "block", (5, 10, 32))
    monkeypatch.setattr(second_run, "_WARMUP", 10)
    monkeypatch.setattr(second_run, "_DRAWS", 20)

    def fit(warning=None):
        with pytest.warns(tc.ConvergenceWarning, match=warning):
            run = state_of(tc.fit(trial, **MODEL)).run
        return run.plan.kernel, run.w.shape[1], run.partial

    return fit


@pytest.mark.parametrize(
    ("step", "kept"), [(18, ("block", 10)), (30, ("block", 10)), (45 + 4, ("leapfrog", 23))]
)
def test_ctrl_c_in_the_second_run_keeps_a_whole_run(unconverged, monkeypatch, step, kept):
    interrupt_at(monkeypatch, step)
    assert unconverged() == (*kept, True)


@pytest.mark.parametrize(
    "place", ["posterior.run.mixing", "posterior.drawing._own", "checks.of_fit"]
)
def test_ctrl_c_after_the_draws_keeps_them(trial, place):
    real, calls = pkgutil.resolve_name(f"torchcure.{place}"), iter([True])

    def once(*arguments):
        if next(calls, False):
            raise KeyboardInterrupt
        return real(*arguments)

    with (
        mock.patch(f"torchcure.{place}", once),
        pytest.warns(tc.ConvergenceWarning, match="interr"),
    ):
        assert tc.fit(trial, chains=2, warmup=5, draws=7, **MODEL).draws["tau"].shape == (2, 7)


def test_limits_and_failures_leave_the_finished_run(unconverged, monkeypatch):
    with mock.patch.object(second_run, "draw_runs", wraps=second_run.draw_runs) as runs:
        runs.side_effect = [mock.DEFAULT, MemoryError]
        assert unconverged("sampling further failed with MemoryError") == ("block", 10, False)
    monkeypatch.setattr(second_run, "_LEAST_BUDGET", 0)  # It then affords only more draws.
    assert unconverged() == ("block", 30, False)
    monkeypatch.setattr(options, "MAX_DRAW_BYTES", 8 * 32 * 25 * 18)
    assert unconverged() == ("block", 20, False)


@pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")
def test_ctrl_c_stops_a_job_of_several_fits_and_hands_them_over(trial, monkeypatch):
    brief = {"chains": 2, "warmup": 5, "draws": 10}
    ends = trial.assign(end=trial["event"] * (1 + trial.index % 3))
    interrupt_at(monkeypatch, 15 + 5 + 4)
    with pytest.raises(KeyboardInterrupt) as stop:
        tc.fit_causes(ends, time="time", cause="end", censored=0, **brief)
    assert [fit.draws["tau"].shape[1] for fit in stop.value.fits.values()] == [10, 3]
    estimator = tc.integrations.CureEstimator(**brief)
    interrupt_at(monkeypatch, 5 + 4)
    with pytest.raises(KeyboardInterrupt):
        estimator.fit(trial[["w1"]], np.rec.fromarrays([trial["event"] == 1, trial["time"]]))
    assert estimator.fit_.partial


def test_a_first_fit_makes_no_long_import_for_ctrl_c_to_break(python):
    fit = "tc.fit(tc.simulation.simulate(99, seed=0), time='time', event='event', draws=4)"
    check = "assert not {'sympy', 'torch._dynamo'} & (set(sys.modules) - before)"
    python("-c", f"import sys, torchcure as tc; before = set(sys.modules); {fit}; {check}")


def test_each_of_many_gets_its_own_posterior(assert_same_posterior):
    sizes = {150: 25, 400: 40, 260: 15}
    frames = [tc.simulation.simulate(n, cured=cured, seed=n) for n, cured in sizes.items()]
    frames[1]["time"] *= 365
    for frame, fit in zip(frames, tc.fit_many(frames, draws=400, **MODEL), strict=True):
        alone = tc.fit(frame, chains=32, **MODEL | {"seed": 1})
        assert fit.horizon == alone.horizon
        assert_same_posterior(fit.summary(), alone.summary())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_many_with_different_knots_do_not_share_a_quadrature():
    rng, frames = np.random.default_rng(0), []
    for count in (1_500, 20_000):  # The second's crowded first year moves its knots.
        years = np.where(rng.random(count) < 0.6, np.ceil(rng.exponential(3, count)), np.inf)
        frames.append({"time": years.clip(max=20), "event": years <= 20})
    quick = {"time": "time", "event": "event", "method": "laplace", "draws": 5, "seed": 0}
    together = tc.fit_many(map(pd.DataFrame, frames), **quick)
    assert len({fit.model.head.baseline.clock for fit in together}) == 2
    for frame, fit in zip(frames, together, strict=True):
        alone = tc.fit(pd.DataFrame(frame), **quick).model.vector()
        torch.testing.assert_close(fit.model.vector(), alone, atol=0.01, rtol=0)


def test_a_failure_stays_its_own(trial, monkeypatch):
    frames = [trial, trial.assign(event=0), trial[:150], trial[trial["site"] != "west"], trial[50:]]
    solve = batches.draw_runs

    def fragile(models, datasets, *arguments, **keywords):
        if any(len(data) == 150 and data.time[0] == trial["time"][0] for data in datasets):
            raise RuntimeError("no convergence in eigh")
        return solve(models, datasets, *arguments, **keywords)

    monkeypatch.setattr(batches, "draw_runs", fragile)
    with pytest.warns(tc.DataWarning, match=r"2 of the 5 data sets failed.*positions 1, 2"):
        fits = tc.fit_many(frames, method="laplace", **MODEL | {"incidence": "w1 + site"})
    assert [type(fit) for fit in fits] == [tc.Fit, ValueError, RuntimeError, tc.Fit, tc.Fit]
    assert [len(fits[index].summary()) for index in (0, 3)] == [5, 4]


def test_batches_bound_the_memory_and_warnings_come_once(trial, monkeypatch):
    sizes, solve = [], batches._solve
    monkeypatch.setitem(batches._BATCH_ELEMENTS, "cpu", 2 * 200 * 8)
    monkeypatch.setattr(batches, "_solve", lambda p, *rest: sizes.append(len(p)) or solve(p, *rest))
    with pytest.warns(tc.ConvergenceWarning, match="5 of the 5 data sets") as caught:
        fits = tc.fit_many([trial] * 5, warmup=5, draws=5, **MODEL)
    assert (sizes, len(caught)) == ([2, 2, 1], 1)
    assert len({fit.draws["tau"].sum().item() for fit in fits}) == 5


@pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")
def test_the_keyword_compile_is_accepted_and_changes_nothing(trial, quick_fit):
    assert quick_fit(trial, compile=True).summary().equals(quick_fit(trial).summary())


def test_chains_that_do_not_converge_are_run_again_by_the_leapfrog_kernel(tmp_path, capsys):
    # Small groups that left early: only the sum of each one's effects on cure and timing is known.
    # With one such group the first run converges for half of all seeds, and so there are three.
    data = tc.simulation.simulate(400, seed=2)
    data["rare"] = ["b"] * 15 + ["c"] * 15 + ["d"] * 15 + ["a"] * 355
    cut = (data["rare"] != "a") & (data["time"] > 6)
    data.loc[cut, ["time", "event"]] = 6.0, 0
    model = MODEL | {"incidence": "rare", "latency": "rare", "chains": 16}
    with pytest.warns(tc.ConvergenceWarning):
        tc.fit(data, draws=200, **model)
    fit = tc.fit(data, **model, progress=True)
    assert "Not converged: sampling again" in capsys.readouterr().err
    assert "leapfrog kernel" in str(fit)
    fit.save(tmp_path / "fit")
    assert tc.load(tmp_path / "fit").extend(5, data).draws["tau"].shape[1] > 300
