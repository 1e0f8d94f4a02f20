"""Check every route on a GPU against the CPU, and time both. Run it as `make gpu`."""

import sys
import time
import warnings

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

import torchcure as tc
from tests.routes import ROUTES
from tests.test_routes import assert_same

# The routes are small, and a GPU can pay only with many rows.
TIMED_ROWS = (10_000, 1_000_000)
DECOMPOSITIONS = (torch.linalg.eigh, torch.linalg.svd, torch.linalg.qr)


class CpuRandomNumbers(TorchFunctionMode):
    """Makes random draws, and the decompositions that shape them, on the CPU.

    A GPU has its own random stream, and may give an eigenvector the other sign.
    """

    def __init__(self):
        super().__init__()
        self.twins = {}

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in DECOMPOSITIONS and not args[0].is_cpu:
            parts = function(args[0].cpu(), *args[1:], **kwargs)
            return type(parts)([part.to(args[0].device) for part in parts])
        generator = kwargs.get("generator")
        if generator is None or generator.device.type == "cpu":
            return function(*args, **kwargs)
        key = generator, generator.initial_seed()
        twin = self.twins.setdefault(key, torch.Generator().manual_seed(key[1]))
        changes = {"generator": twin} | ({"device": "cpu"} if "device" in kwargs else {})
        drawn = function(*tree_map_only(Tensor, Tensor.cpu, args), **kwargs | changes)
        is_in_place = function.__name__.endswith("_")
        return args[0].copy_(drawn) if is_in_place else drawn.to(generator.device)


def seconds(route, device):
    start = time.perf_counter()
    route(device)
    if device == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter() - start


def verdict(route):
    expected = route("cpu")
    try:
        with CpuRandomNumbers():
            found = route("cuda")
        assert_same(tree_map_only(Tensor, Tensor.cpu, found), expected, 1e-3)
    except (AssertionError, RuntimeError, TypeError, ValueError) as error:
        return f"FAILED: {' '.join(str(error).split()):.200}"
    return "agrees"


def default_fit(rows):
    data, terms = tc.simulation.simulate(rows, seed=0), "w1 + w2"
    model = {"time": "time", "event": "event", "incidence": terms, "latency": terms}
    return lambda device: tc.fit(data, **model, seed=0, device=device, progress=False)


def main(routes=ROUTES, timed_rows=TIMED_ROWS):
    """Print a line for each route, and return the exit status."""
    if not torch.cuda.device_count():
        reason = "finds no CUDA device" if torch.backends.cuda.is_built() else "is a CPU-only build"
        print(f"There is no GPU to check: torch {torch.__version__} {reason}. Nothing was run.")
        return 2
    print(f"{'route':<24}{'CPU, s':>8}{'GPU, s':>8}")
    failures = 0
    with warnings.catch_warnings(action="ignore"):
        timed = {f"fit of {rows:,} rows": default_fit(rows) for rows in timed_rows}
        for name, route in (routes | timed).items():
            said = verdict(route) if name in routes else "timed only"
            failures += (has_failed := said.startswith("FAILED"))
            times = [float("nan") if has_failed else seconds(route, x) for x in ("cpu", "cuda")]
            print(f"{name:<24}{times[0]:8.2f}{times[1]:8.2f}  {said}", flush=True)
    print(f"{len(routes) - failures} of {len(routes)} routes agree with the CPU.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
