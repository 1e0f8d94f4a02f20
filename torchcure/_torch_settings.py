"""Running under torch's default settings, whatever the caller's training code has chosen."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any, ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Kind = TypeVar("Kind", bound=type)


@contextmanager
def default_settings() -> Iterator[None]:
    """No autocast, TF32 or inference mode, and float32 on the CPU for new tensors.

    Some of these belong to the whole process, so only those that differ are touched.
    """
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():  # Its tensors would be of no use outside it.
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        for device in ("cpu", "cuda"):
            stack.enter_context(no_autocast(device))
        if not torch.empty(0).is_cpu:
            stack.enter_context(torch.device("cpu"))
        if (dtype := torch.get_default_dtype()) != torch.float32:
            stack.callback(torch.set_default_dtype, dtype)
            torch.set_default_dtype(torch.float32)
        _exact_products(stack)
        yield


def no_autocast(device: str) -> AbstractContextManager[Any]:
    """Autocast would round a product to three digits, and exp would amplify the loss."""
    is_on = device != "meta" and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if is_on else nullcontext()


def _exact_products(stack: ExitStack) -> None:
    """Torch has one switch for all of matmul and, in later versions, one for each backend."""
    backends = [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)]
    levels = {x: getattr(x, "fp32_precision", None) for x in backends if x is not None}
    rounding = [backend for backend, level in levels.items() if level in ("tf32", "bf16")]
    overall = "highest"
    with suppress(RuntimeError):  # It cannot be read once the backends' own switches are in use.
        overall = torch.get_float32_matmul_precision()
    if overall == "highest" and not rounding:
        return
    for backend, level in levels.items():
        if level is not None:
            backend.fp32_precision = "none"
            own = "none" if backend.fp32_precision == level else level  # "none" inherits.
            stack.callback(setattr, backend, "fp32_precision", own)
            backend.fp32_precision = "ieee"
    if overall != "highest":
        stack.callback(torch.set_float32_matmul_precision, overall)
        torch.set_float32_matmul_precision("highest")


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
