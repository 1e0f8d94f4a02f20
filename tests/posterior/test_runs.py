"""Warnings about the chains, interruption, extension, and many fits at once."""

from functools import partial

import pytest
import torch

import torchcure as tc
from torchcure.inference.hamiltonian import BlockKernel
from torchcure.posterior import batches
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


@pytest.mark.parametrize(
    ("field", "change", "message"),
    [
        ("w", lambda w: w[:4].add_(1), "R-hat is"),
        ("w", lambda w: w[0].add_(1e3), "1 of the 8 chains lie far from the others"),
        ("w", lambda w: w.zero_(), "too still"),
        ("divergent", lambda flags: flags[:, :10].fill_(True), "5.0% of the steps diverged"),
        ("acceptance", lambda rates: rates[0].zero_(), "1 of the 8 chains are stuck"),
    ],
)
def test_each_fault_is_reported(trial, field, change, message):
    fit = tc.fit(trial, chains=8, **MODEL)
    change(getattr(state_of(fit).run.trace, field))
    del state_of(fit).run.mixing
    (warning,) = fit.warnings
    assert message in str(warning)
    assert "'w1' on cure and on timing" in str(warning)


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
    frames, options = [trial] * 6, MODEL | {"warmup": 20, "draws": 20}
    whole = tc.fit_many(frames, **options)
    interrupt_at(monkeypatch, 40 + step)  # In the second batch of two.
    with pytest.warns(tc.DataWarning, match=f"{2 if kept else 4} of the 6 .* interrupted"):
        fits = tc.fit_many(frames, **options)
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


def test_each_of_many_gets_its_own_posterior(assert_same_posterior):
    sizes = {150: 25, 400: 40, 260: 15}
    frames = [tc.simulation.simulate(n, cured=cured, seed=n) for n, cured in sizes.items()]
    frames[1]["time"] *= 365
    for frame, fit in zip(frames, tc.fit_many(frames, draws=400, **MODEL), strict=True):
        alone = tc.fit(frame, **MODEL | {"seed": 1})
        assert fit.horizon == alone.horizon
        assert_same_posterior(fit.summary(), alone.summary())


def test_a_failure_stays_its_own(trial, monkeypatch):
    frames = [trial, trial.assign(event=0), trial[:150], trial[trial["site"] != "west"], trial[50:]]
    solve = batches.draw_runs

    def fragile(models, datasets, *arguments, **options):
        if any(len(data) == 150 and data.time[0] == trial["time"][0] for data in datasets):
            raise RuntimeError("no convergence in eigh")
        return solve(models, datasets, *arguments, **options)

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
@pytest.mark.parametrize("kernel", ["block", "univariate"])
def test_compiled_pieces_are_whole_graphs_and_give_the_same_draws(trial, kernel, monkeypatch):
    graphs = []

    def record(graph, _):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=record, fullgraph=True))
    options = MODEL | {"kernel": kernel, "chains": 4, "warmup": 5, "draws": 5}
    eager = tc.fit(trial, **options)
    assert not graphs
    compiled = tc.fit(trial, compile=True, **options)
    assert graphs
    # Tracing splits some fused operations, so the float32 forces round differently.
    torch.testing.assert_close(compiled.draws, eager.draws, atol=1e-4, rtol=1e-4)


def test_chains_that_do_not_converge_are_run_again_by_the_roaming_kernel(tmp_path):
    # A small group that left early: only the sum of its effects on cure and on timing is known.
    data = tc.simulation.simulate(200, seed=2).assign(rare=lambda f: f.index < 20)
    cut = data["rare"] & (data["time"] > 6)
    data.loc[cut, ["time", "event"]] = 6.0, 0
    model = MODEL | {"incidence": "rare", "latency": "rare", "chains": 16}
    with pytest.warns(tc.ConvergenceWarning):
        tc.fit(data, draws=200, **model)
    fit = tc.fit(data, **model)
    assert "roaming kernel" in str(fit)
    fit.save(tmp_path / "fit")
    assert tc.load(tmp_path / "fit").extend(5, data).draws["tau"].shape[1] > 300
