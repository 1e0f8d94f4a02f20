"""What can be shown about CUDA without a GPU, and the tests that need one.

A meta tensor has no values, so reading one back raises. `OneDevice` is stricter than CUDA about
mixing devices: it lets only zero-dimensional CPU tensors through.
"""

import copy
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest
import torch
import torchgen
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torchcure as tc
from torchcure.inference.chains import overdispersed_starts
from torchcure.inference.laplace import laplace_trace
from torchcure.inference.mode import search_mode
from torchcure.inference.sampler import KERNELS, draw
from torchcure.likelihood.density import CureTarget

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
SPECS = [
    tc.Spec(),
    tc.Spec.paper(bins=None),
    tc.Spec(family="mixture", tail="open", monotone="increasing"),
    tc.Spec.piecewise(3),
]
# Torch documents these as non-deterministic on CUDA.
ATOMIC = ("index_add", "scatter_add", "index_put", "scatter_reduce", "bincount")


class OneDevice(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        devices = {x.device.type for x in tensors if x.ndim or x.is_meta}
        assert len(devices) <= 1, f"{operation} mixes devices"
        self.operations.add(operation)
        return operation(*args, **kwargs)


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


def to_meta(value):
    return tree_map_only(torch.Tensor, lambda x: x.to("meta"), value)


def target_on_meta(target):
    likelihood = copy.deepcopy(target.likelihood)
    vars(likelihood).update(to_meta(vars(likelihood)))
    likelihood.baseline = likelihood.baseline.like(torch.empty(0, device="meta").double())
    penalties = [replace(penalty, **to_meta(vars(penalty))) for penalty in target.penalties]
    moved = to_meta(vars(target)) | {"likelihood": likelihood, "penalties": penalties}
    return CureTarget(**moved)


def rows(trial, *extras):
    columns = {"entry": trial["time"] / 4, "weights": 1 + trial["w2"]}
    columns |= {"upper": trial["time"] + trial["w2"], "background": trial["w2"] / 100}
    x = trial[["w1", "w2"]]
    return tc.CureData(trial["time"], trial["event"], x, x, **{k: columns[k] for k in extras})


@pytest.mark.parametrize("name", ["block", "univariate"])
@pytest.mark.parametrize(
    ("spec", "extras"),
    list(zip(SPECS, [(), ("entry", "weights"), ("background",), ("upper",)], strict=True)),
)
@torch.no_grad()
def test_an_iteration_stays_on_the_device(trial, name, spec, extras):
    data, generator = rows(trial, *extras), torch.Generator().manual_seed(0)
    target = CureTarget.of([tc.PromotionTimeCure.from_data(data, spec)], [data])
    frame = search_mode(target, tolerance=1e-3).frame
    kernel = KERNELS[name](target, frame)
    state = kernel.start(*overdispersed_starts(target, frame, 3, generator))
    state, tuning, frame = to_meta((*kernel.warm_up(state, 1, generator, lambda: None), frame))
    target = target_on_meta(target)
    kernel = KERNELS[name](target, frame)
    with OneDevice() as mode:
        trace = draw(kernel, state, tuning, 1, generator, lambda: None)
    assert trace.w.is_meta
    names = {operation.name().removeprefix("aten::") for operation in mode.operations}
    assert "_standard_gamma" in names
    assert not [name for name in names if name.startswith(ATOMIC)]
    assert [name for name in names if not has_cuda_kernel(name)] == []
    with OneDevice():
        assert laplace_trace(kernel.smoothing, frame, 1, 5, generator).w.is_meta


@pytest.mark.parametrize("spec", SPECS)
def test_the_log_posterior_and_predictions_stay_on_the_device(trial, spec):
    data = rows(trial, "entry", "upper", "weights")
    model, data = tc.PromotionTimeCure.from_data(data, spec).to("meta"), data.to("meta")
    w, times = model.vector().detach().expand(5, -1), data.time[:4]
    with OneDevice():
        model.log_posterior(data, 2.0).backward()
        law = model(data.incidence, data.latency, w)
        results = [law.cure_given(data.time), law.time_to_cure(), law.sample(torch.Generator())]
        for among in ("population", "susceptible"):
            results += [law.survival(times, among, survived=1.0), law.hazard([1.0, 2.0], among)]
            results.append(law.quantile(0.5, among))
    assert all(result.is_meta for result in [*results, model.head.phi.grad])


def test_these_checks_can_fail():
    assert not has_cuda_kernel("mkldnn_linear")
    with OneDevice():
        with pytest.raises(AssertionError, match="mixes devices"):
            torch.cat([torch.zeros(2, device="meta"), torch.zeros(2)])
        with pytest.raises(RuntimeError):
            float(torch.zeros((), device="meta"))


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
