"""What can be shown about CUDA without a GPU, beyond `test_routes`, and the tests that need one."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
import torchgen
from torch.utils._python_dispatch import TorchDispatchMode

import torchcure as tc
from tests.pretend_device import PretendDevice
from torchcure.inference.chains import overdispersed_starts
from torchcure.inference.mode import search_mode
from torchcure.inference.sampler import KERNELS, draw
from torchcure.likelihood.target import CureTarget

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
SPECS = [
    tc.Spec(),
    tc.Spec.paper(bins=None),
    tc.Spec(family="mixture", tail="open", monotone="increasing"),
    tc.Spec.piecewise(3),
]
# Torch documents these as non-deterministic on CUDA.
ATOMIC = ("index_add", "scatter_add", "index_put", "scatter_reduce", "bincount")


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.names.add(operation.name().removeprefix("aten::"))
        return operation(*args, **kwargs or {})


@cache
def operator_table():
    """Torch's own declarations of its operators, by name."""
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    return {entry.partition("(")[0]: entry for entry in path.read_text("utf-8").split("\n- func: ")}


def has_cuda_kernel(name):
    entry = operator_table()[name]
    if delegate := re.search(r"structured_delegate: (\S+)", entry):
        return has_cuda_kernel(delegate[1])
    # With no dispatch section an operator is made of others, and torch generates a ufunc's kernels.
    return "dispatch:" not in entry or bool(re.search(r"\bCUDA\b|Composite|ufunc_inner", entry))


def rows(trial, *extras):
    columns = {"entry": trial["time"] / 4, "weights": 1 + trial["w2"]}
    columns |= {"upper": trial["time"] + trial["w2"], "background": trial["w2"] / 100}
    x = trial[["w1", "w2"]]
    return tc.CureData(trial["time"], trial["event"], x, x, **{k: columns[k] for k in extras})


@pytest.mark.parametrize(
    ("spec", "extras"),
    list(zip(SPECS, [(), ("entry", "weights"), ("background",), ("upper",)], strict=True)),
)
@torch.no_grad()
def test_an_iteration_stays_on_the_device(trial, spec, extras):
    with PretendDevice() as device:
        data, generator = rows(trial, *extras).to("cuda"), torch.Generator("cuda")
        target = CureTarget.of([tc.PromotionTimeCure.from_data(data, spec)], [data])
        coordinates = search_mode(target, tau=10.0, tolerance=1e3).coordinates
        for name in ("block", "univariate"):
            kernel = KERNELS[name](target, coordinates)
            state = kernel.start(*overdispersed_starts(target, coordinates, 3, generator))
            state, tuning = kernel.warm_up(state, 0, generator, lambda: None)
            device.reads.clear()
            with Operations() as used:
                assert draw(kernel, state, tuning, 1, generator, lambda: None).w.is_cuda
            assert not device.reads.total()
            assert "_standard_gamma" in used.names
            assert [x for x in used.names if x.startswith(ATOMIC) or not has_cuda_kernel(x)] == []


def test_these_checks_can_fail():
    assert not has_cuda_kernel("mkldnn_linear")
    with PretendDevice() as device:
        here, there = torch.ones(2), torch.ones(2, device="cuda")
        assert (here[0] * there[here.long()][:1]).is_cuda
        assert there.cpu().is_cpu and here.is_cpu and float(there.sum()) == 2
        assert device.reads.total() == 2
        for mistake in (
            lambda: torch.cat([here, there[:1]]),
            lambda: here[there.long()],
            lambda: here[0].add_(there[0]),
            lambda: torch.rand(2, device="cuda", generator=torch.Generator()),
        ):
            with pytest.raises(RuntimeError, match="mixes devices"):
                mistake()
        with pytest.raises(TypeError, match="NumPy"):
            np.asarray(there.exp())


def test_asking_for_a_missing_gpu(trial, quick_fit):
    with pytest.raises(ValueError, match=r"not available.*device='cpu'"):
        quick_fit(trial, device=f"cuda:{torch.cuda.device_count()}")


@needs_gpu
@pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, {"kernel": "univariate"}, {"dtype": torch.float32}])
def test_cuda_gives_the_posterior_of_the_cpu(trial, quick_fit, assert_same_posterior, options):
    options = {"method": "mcmc", "draws": None} | options
    cpu, cuda, again = (quick_fit(trial, device=d, **options) for d in ("cpu", "cuda", "cuda"))
    assert cuda.draws["phi"].is_cuda
    assert_same_posterior(cuda.summary(), cpu.summary())
    assert_same_posterior(again.summary(), cuda.summary())


@needs_gpu
def test_a_cuda_fit_predicts_and_loads_on_the_cpu(trial, quick_fit, tmp_path):
    fit = quick_fit(trial, device="cuda")
    fit.save(tmp_path / "fit")
    loaded = tc.load(tmp_path / "fit")
    assert loaded.draws["phi"].is_cpu
    expected = fit.survival(trial, [1, 5]).to_numpy()
    assert loaded.survival(trial, [1, 5]).to_numpy() == pytest.approx(expected)
    assert fit.lpml() == pytest.approx(loaded.lpml(trial))
