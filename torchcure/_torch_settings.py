"""Running beside a caller's training code, whatever settings of torch it has chosen.

Only the calling thread's settings are changed. The default dtype and the precision of products
belong to the whole process, so tensors are given their dtype, and products an `exact_dtype`.
"""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, ParamSpec, TypeVar

import torch

from torchcure._threads import one_thread

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Kind = TypeVar("Kind", bound=type)


@contextmanager
def default_settings() -> Iterator[None]:
    """No autocast or inference mode, new tensors on the CPU, and each operation on one thread."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():  # Its tensors would be of no use outside it.
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        for device in ("cpu", "cuda"):
            stack.enter_context(no_autocast(device))
        if not torch.empty(0).is_cpu:
            stack.enter_context(torch.device("cpu"))
        stack.enter_context(one_thread())
        yield


def no_autocast(device: str) -> AbstractContextManager[Any]:
    """Autocast would round a product to three digits, and exp would amplify the loss."""
    is_on = device != "meta" and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if is_on else nullcontext()


def exact_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """`dtype`, or float64 if the process has torch round float32 products to TF32 or bfloat16."""
    return torch.float64 if dtype == torch.float32 and _rounds_products(device) else dtype


def _rounds_products(device: torch.device) -> bool:
    if device.type == "cuda":
        matmul = torch.backends.cuda.matmul
        # Later versions have a switch for each backend, and may then refuse to read the old one.
        level = getattr(matmul, "fp32_precision", None)
        return matmul.allow_tf32 if level is None else level == "tf32"
    # Only some CPUs heed the setting, and then only for products of some size.
    with no_autocast("cpu"):
        probe = torch.full((32, 32), 1 + 2**-13, dtype=torch.float32, device="cpu")
        return float((probe @ probe)[0, 0]) == 32


def with_default_settings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    # A frame of this package's own, unlike contextlib's, is passed over when a warning is placed.
    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with default_settings():
            return function(*args, **kwargs)

    return wrapper


def methods_with_default_settings(kind: Kind) -> Kind:
    """`with_default_settings` on each public method of a class."""
    for name, member in list(vars(kind).items()):
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(kind, name, with_default_settings(member))
    return kind
