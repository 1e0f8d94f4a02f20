"""Copies of a user's module that can be run without touching it.

Running a module can write to it: pruning and weight normalisation set attributes, and
`torch.func.functional_call` swaps parameters in and out, which goes wrong with shared layers or a
second thread. `copy.deepcopy` refuses pruned layers and locks, duplicates frozen weights, and
leaves a lambda pointing at the original. So the structure is copied here, and all else is shared.
"""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from itertools import chain
from types import CellType, FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

_LOOKUPS = (nn.Embedding, nn.EmbeddingBag)


def snapshot(module: nn.Module) -> nn.Module:
    """A copy in eval mode that later training leaves alone. It shares only frozen parameters."""
    # A lookup with `max_norm` rescales its weights in place.
    rescaled = {id(x.weight) for x in module.modules() if isinstance(x, _LOOKUPS) and x.max_norm}
    parameters = {id(x) for x in module.parameters()}

    def kept(values: Tensor) -> Tensor:
        if id(values) not in parameters:
            return values.detach().clone()
        if values.requires_grad or id(values) in rescaled:
            return nn.Parameter(values.detach().clone(), values.requires_grad)
        # A subclass, such as a quantized weight, may need its own attributes.
        return nn.Parameter(values.detach(), False) if type(values) is nn.Parameter else values

    return _Copier(kept).copy(module)


def replica(module: nn.Module, state: Mapping[str, Tensor]) -> nn.Module:
    """A copy in eval mode for one call, with `state` in place of the tensors of those names."""
    named = list(chain(module.named_parameters(), module.named_buffers()))
    replaced = {id(values): state[name] for name, values in named if name in state}
    return _Copier(lambda values: replaced.get(id(values), values)).copy(module)


class _Copier:
    """Copies modules and whatever can lead to one. What was one object remains one object."""

    def __init__(self, convert: Callable[[Tensor], Tensor]) -> None:
        self._convert = convert
        # By id, each original and its copy. Holding the original keeps its id from being reused.
        self._seen: dict[int, tuple[Any, Any]] = {}

    def copy(self, value: Any) -> Any:
        if value is None or isinstance(value, str | int | float):
            return value
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        match value:
            case Tensor():
                return self._note(value, self._convert(value))
            case nn.Module():
                return self._module(value)
            case dict() | list() if type(value).__module__ in ("builtins", "collections"):
                new = self._note(value, value.copy())
                for key in list(new) if isinstance(new, dict) else range(len(new)):
                    new[key] = self.copy(new[key])
                return new
            case tuple() if type(value) is tuple:
                return tuple(map(self.copy, value))
            case MethodType():
                return MethodType(self.copy(value.__func__), self.copy(value.__self__))
            case partial():
                return partial(
                    self.copy(value.func), *self.copy(value.args), **self.copy(value.keywords)
                )
            case FunctionType():
                return self._function(value) if value.__closure__ else value
        if _holds_a_layer(value):
            new = self._note(value, copy.copy(value))
            vars(new).update(self.copy(dict(vars(value))))
            return new
        return value

    def _note(self, value: Any, new: Any) -> Any:
        self._seen[id(value)] = value, new
        return new

    def _module(self, module: nn.Module) -> nn.Module:
        # The wrappers that synchronise and compile are tied to the original's parameters.
        if isinstance(module, DistributedDataParallel):
            return self.copy(module.module)
        if isinstance(module, torch.jit.ScriptModule):
            return self._scripted(module)
        if (uncompiled := dict(module.named_children()).get("_orig_mod")) is not None:
            return self.copy(uncompiled)
        new = self._note(module, object.__new__(type(module)))
        attributes = dict(vars(module), training=False)
        attributes.pop("_compiled_call_impl", None)
        if isinstance(module, nn.DataParallel):
            attributes["device_ids"] = []  # It then calls its module directly.
        if isinstance(module, _LOOKUPS):
            attributes["sparse"] = False  # vmap takes only dense gradients.
        vars(new).update(self.copy(attributes))
        return new

    def _scripted(self, module: nn.Module) -> nn.Module:
        """TorchScript keeps its attributes outside Python."""
        with torch.no_grad():
            new = self._note(module, copy.deepcopy(module).eval())
        for old, layer in zip(module.modules(), new.modules(), strict=True):
            for name, x in chain(old.named_parameters("", False), old.named_buffers("", False)):
                setattr(layer, name, self.copy(x))
        return new

    def _function(self, function: FunctionType) -> FunctionType:
        """The same code, closed over the copies, as `lambda x: self.layer(x)` must be."""
        old = function.__closure__ or ()
        cells = tuple(CellType() for _ in old)
        new = FunctionType(function.__code__, function.__globals__, function.__name__, None, cells)
        self._note(function, new)
        new.__defaults__ = self.copy(function.__defaults__)
        new.__kwdefaults__ = self.copy(function.__kwdefaults__)
        vars(new).update(vars(function))
        for cell, original in zip(cells, old, strict=True):
            try:
                contents = original.cell_contents
            except ValueError:  # The variable has no value yet.
                continue
            cell.cell_contents = self.copy(contents)
        return new


def _holds_a_layer(value: Any) -> bool:
    """Whether a helper object, such as a hook, has a module or a parameter as an attribute."""
    attributes = getattr(value, "__dict__", None)
    return isinstance(attributes, dict) and any(
        isinstance(x, nn.Module | nn.Parameter) for x in attributes.values()
    )
