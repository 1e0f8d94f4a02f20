"""A pretend GPU. Its tensors live on the CPU, but say "cuda:0" and keep CUDA's rules.

Mixing devices raises, and so does handing one to NumPy. Reads back to the host are counted.
"""

from collections import Counter
from contextlib import ExitStack
from unittest import mock

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode

GPU = torch.device("cuda", 0)
_ANSWERS = {"device": GPU, "is_cuda": True, "is_cpu": False, "get_device": 0}
# These wait for the device: for a value, or for a size that depends on values.
_READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "equal", "allclose"}
_READS |= {"nonzero", "unique", "unique_consecutive", "masked_select", "bincount"}
# These take no more than a copy, a shape or a type from their other tensors.
_ACROSS = {"copy_", "expand_as", "view_as", "reshape_as", "new_tensor", "tensor_split"}
_ACROSS |= {"_has_compatible_shallow_copy_type", "data"}


def _memory(tensor):
    """What carries the mark. Views share it."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def _is_there(tensor):
    return hasattr(_memory(tensor), "is_pretend")


def _tensors(value):
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, tuple | list):
        for each in value:
            yield from _tensors(each)


def _is_gpu(device):
    return torch.device(device).type == "cuda"


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self._device = GPU if _is_gpu(device) else torch.device("cpu")

    @property
    def device(self):
        return self._device


class PretendDevice(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.reads = Counter()

    def __enter__(self):
        self._patches = ExitStack()
        self._patches.enter_context(mock.patch("torch.cuda.device_count", lambda: 1))
        self._patches.enter_context(mock.patch("torch.Generator", _Generator))
        return super().__enter__()

    def __exit__(self, *error):
        self._patches.close()
        return super().__exit__(*error)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        name = function.__self__.__name__ if name in ("__get__", "__set__") else name
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._moved(name, *args, **kwargs)
        given = list(_tensors([args, list(kwargs.values())]))
        there = [x for x in given if _is_there(x)]
        here = [x for x in given if not _is_there(x)] if there else given
        if there and name in _ANSWERS:
            return _ANSWERS[name]
        if there:
            self._check(name, args, here)
        is_bound = _is_there(args[0]) if name in _ACROSS else bool(there)
        if name in ("tensor", "as_tensor") and not isinstance(args[0], Tensor):
            self.reads.update([name] * len(there))
            is_bound = False
        if kwargs.get("device") is not None and name != "_parse_to":
            is_bound, kwargs["device"] = _is_gpu(kwargs["device"]), "cpu"
            if name in ("as_tensor", "asarray") and isinstance(args[0], Tensor):
                return self._moved("to", args[0], GPU if is_bound else "cpu", kwargs.get("dtype"))
            if name in ("as_tensor", "asarray"):  # It must not share an array's memory.
                function = torch.tensor
        if (generator := kwargs.get("generator")) and _is_gpu(generator.device) != is_bound:
            raise RuntimeError(f"{name} mixes devices: its generator is on {generator.device}.")
        result = function(*args, **kwargs)
        for tensor in _tensors(result) if is_bound else ():
            if not any(_memory(tensor) is _memory(x) for x in here):
                _memory(tensor).is_pretend = True
        return result

    def _check(self, name, args, here):
        """For an operation on at least one tensor of the device's, and on those `here`."""
        if name in ("numpy", "__array__"):
            raise TypeError("A tensor on the device was handed to NumPy.")
        is_in_place = name.endswith("_") and not name.endswith("__")
        mixed = [x for x in here if x.ndim or (is_in_place and x is args[0])]
        if name in ("__getitem__", "__setitem__"):
            indices = list(_tensors(args[1]))
            is_masked = any(x.dtype == torch.bool or not x.ndim for x in indices if _is_there(x))
            self.reads.update(["index"] * (is_masked and name == "__getitem__"))
            # Indices may stay on the host, and writing to a slice is a copy.
            if _is_there(args[0]):
                mixed = [x for x in mixed if indices and x is args[-1] and len(args) == 3]
            elif not any(x.ndim for x in indices):
                self.reads[name] += 1
                mixed = []
        if mixed and name not in _ACROSS:
            raise RuntimeError(f"{name} mixes devices.")
        self.reads.update([name] * (name in _READS))

    def _moved(self, name, tensor, *args, **kwargs):
        is_bound, dtype = {"cpu": False, "cuda": True}.get(name, _is_there(tensor)), tensor.dtype
        for value in [*args, *(kwargs.pop(key, None) for key in ("device", "dtype"))]:
            if isinstance(value, Tensor):
                is_bound, dtype = _is_there(value), value.dtype
            elif isinstance(value, torch.dtype):
                dtype = value
            elif isinstance(value, str | torch.device):
                is_bound = _is_gpu(value)
        self.reads.update(["cpu"] * (_is_there(tensor) > is_bound))
        is_copied = kwargs.pop("copy", False) or is_bound != _is_there(tensor)
        moved = tensor.to(dtype, copy=is_copied, **kwargs)
        if is_bound:
            _memory(moved).is_pretend = True
        return moved
