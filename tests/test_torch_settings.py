"""Fits and predictions under the settings of a caller's training code."""

from contextlib import contextmanager

import pytest
import torch
from torch.testing import assert_close

import torchcure as tc
from torchcure._torch_settings import default_settings

pytestmark = pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")
FRAME = tc.simulation.simulate(120, cured=40, seed=1)
RUN = {"chains": 2, "warmup": 5, "draws": 5, "seed": 0, "progress": False}


@contextmanager
def changed(write, value, default):
    write(value)
    try:
        yield
    finally:
        write(default)


def switch(owner, value):
    return changed(lambda level: setattr(owner, "fp32_precision", level), value, "none")


@contextmanager
def medium_precision():
    with (
        switch(torch.backends.cuda.matmul, "none"),
        switch(torch.backends.mkldnn.matmul, "none"),
        changed(torch.set_float32_matmul_precision, "medium", "highest"),
    ):
        yield


PRECISIONS = {
    "medium": medium_precision,
    "one backend": lambda: switch(torch.backends.mkldnn.matmul, "bf16"),
    "every backend": lambda: switch(torch.backends, "tf32"),
}
SETTINGS = {
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "inference": torch.inference_mode,
    "bfloat16": lambda: changed(torch.set_default_dtype, torch.bfloat16, torch.float32),
    "device": lambda: torch.device("meta"),
    "medium": medium_precision,
}


def settings():
    levels = torch.backends.cuda.matmul.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision
    modes = torch.is_autocast_enabled("cpu"), torch.is_inference_mode_enabled()
    return *levels, *modes, torch.is_grad_enabled(), torch.empty(0).dtype, torch.empty(0).device


def work(model, data):
    options = {"time": "time", "event": "event", "incidence": "w1", "latency": "w2"} | RUN
    fit = tc.fit(FRAME, dtype=torch.float32, **options).extend(2)
    (other,) = tc.fit_many([FRAME], **options)
    return [
        fit.survival(FRAME[:3], [1.0, 5.0]).to_numpy(),
        fit.quantile(FRAME[:3], [0.1], draws=True),
        fit.summary()["median"].to_numpy(),
        fit.lpml(),
        other.draws["phi"],
        tc.sample(model, data, **RUN).extend(data, 2).w,
        tc.find_mode(model, data).w,
    ]


def tensors():
    data = tc.CureData(FRAME["time"], FRAME["event"], FRAME[["w1"]])
    return tc.PromotionTimeCure.from_data(data, dtype=torch.float32), data


@pytest.fixture(scope="module")
def expected():
    return work(*tensors())


@pytest.mark.parametrize("name", SETTINGS)
def test_no_setting_changes_a_digit_or_is_changed(name, expected):
    model, data = tensors()
    with SETTINGS[name]():
        before = settings()
        results = work(model, data)
        assert settings() == before
    assert_close(results, expected, atol=0, rtol=0)


@pytest.mark.parametrize("name", PRECISIONS)
def test_products_are_exact_inside_and_all_is_restored_after_an_error(name):
    original = settings()
    with PRECISIONS[name]():
        before = settings()
        with pytest.raises(KeyError), default_settings():
            assert settings()[:2] == ("ieee", "ieee")
            assert torch.get_float32_matmul_precision() == "highest"
            raise KeyError
        assert settings() == before != original
    assert settings() == original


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
