"""Fits beside a caller's training code. `test_routes` takes every route through its settings."""

import threading
from contextlib import contextmanager

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

import torchcure as tc
from torchcure import _torch_settings
from torchcure._threads import one_thread, shared
from torchcure.likelihood import accelerator

pytestmark = pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")
FRAME = tc.simulation.simulate(120, cured=40, seed=1)
RUN = {"chains": 2, "warmup": 5, "draws": 5, "seed": 0, "progress": False}
CPU = torch.device("cpu")
needs_openmp = pytest.mark.skipif(not torch.backends.openmp.is_available(), reason="no OpenMP")


@contextmanager
def changed(write, value, default):
    write(value)
    try:
        yield
    finally:
        write(default)


def threads(count):
    return changed(torch.set_num_threads, count, 1)


def counts():
    """Torch's, OpenMP's and MKL's."""
    torch.get_num_threads()
    lines = torch.__config__.parallel_info().splitlines()
    return {int(x.split()[-1]) for x in lines if "get_num_threads" in x or "max_threads" in x}


def tensors():
    data = tc.CureData(FRAME["time"], FRAME["event"], FRAME[["w1"]])
    return tc.PromotionTimeCure.from_data(data, dtype=torch.float32), data


@needs_openmp
def test_only_the_calling_thread_goes_serial_and_an_error_restores_it():
    seen = []
    with threads(2):
        before = counts()
        with pytest.raises(KeyError), one_thread():
            (other := threading.Thread(target=lambda: seen.append(counts()))).start()
            other.join()
            assert counts() == {1}
            raise KeyError
        assert seen == [before] == [counts()] != [{1}]


@needs_openmp
def test_helpers_take_items_in_the_callers_modes_and_pass_errors_on():
    barrier, existing = threading.Barrier(2, timeout=60), threading.active_count()

    def modes(item):
        barrier.wait()  # So each thread takes one.
        if item is None and threading.current_thread().name.startswith("torchcure"):
            raise KeyError
        return item, counts(), torch.is_inference_mode_enabled()

    with threads(2), one_thread(), one_thread(), torch.inference_mode():
        assert shared(modes, "ab", CPU) == [("a", {1}, True), ("b", {1}, True)]
        with pytest.raises(KeyError):
            shared(modes, [None, None], CPU)
    assert threading.active_count() == existing


def test_the_draws_do_not_depend_on_the_number_of_threads(quick_fit, monkeypatch):
    monkeypatch.setitem(accelerator._BLOCK_ROWS, "cpu", 30)
    alone = quick_fit(FRAME, method="mcmc", **RUN)
    with threads(3):
        assert_close(quick_fit(FRAME, method="mcmc", **RUN).draws, alone.draws, atol=0, rtol=0)


class RoundedProducts(TorchFunctionMode):
    """What some processors do to float32 under `set_float32_matmul_precision("medium")`."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        name = function.__name__.strip("_")
        if name.endswith(("mm", "matmul", "einsum", "linear")) and result.dtype == torch.float32:
            return result.copy_(result.bfloat16())
        return result


def test_rounded_products_decide_no_result(quick_fit):
    def work():
        fit = quick_fit(FRAME, method="mcmc", dtype=torch.float32, **RUN)
        quick = quick_fit(FRAME)
        bands = [quick.survival(FRAME, [1.0, 5.0], point=point) for point in (False, True)]
        bands += [quick.restricted_mean(FRAME[:3], 5.0), quick.average_survival(FRAME, 5.0)]
        return [
            fit.draws["incidence"],
            quick.check()["expected"].to_numpy(),
            *(x.to_numpy() for x in bands),
        ]

    expected = work()
    with RoundedProducts():
        assert _torch_settings.exact_dtype(torch.float32, CPU) == torch.float64
        assert_close(work(), expected, atol=1e-4, rtol=1e-4)


def test_tf32_on_a_gpu_is_read_from_its_switch():
    def dtype():
        return _torch_settings.exact_dtype(torch.float32, torch.device("cuda"))

    with changed(torch.set_float32_matmul_precision, "high", "highest"):
        assert dtype() == torch.float64
    assert dtype() == torch.float32


def test_tensor_routes_ignore_autocast_and_the_default_device():
    def work(model, data):
        return tc.sample(model, data, **RUN).extend(data, 2).w, tc.find_mode(model, data).w

    expected, pair = work(*tensors()), tensors()
    with torch.autocast("cpu", torch.bfloat16), torch.device("meta"):
        assert_close(work(*pair), expected, atol=0, rtol=0)


def test_what_is_made_in_inference_mode_works_outside_it(quick_fit):
    with torch.inference_mode():
        fit, (model, data) = quick_fit(FRAME, method="mcmc", **RUN), tensors()
        assert tc.find_mode(model, data).converged
        posterior = tc.sample(model, data, **RUN)
    assert fit.extend(2).draws["phi"].shape[1] == posterior.extend(data, 2).w.shape[1] == 7
    x = torch.ones(2, 1, requires_grad=True)
    for law in (fit.model(x.repeat(1, 2), x), posterior.distribution(x)):
        assert torch.autograd.grad(law.survival(2.0).sum(), x)[0].all()


def test_a_formula_still_sees_its_callers_variables():
    limit = 0.5  # noqa: F841
    fit = tc.fit(FRAME, time="time", event="event", incidence="I(w1 > limit)", method="laplace")
    assert len(fit.summary()) == 2
