"""Pickles that hold plain contents, and so name none of the package's private classes.

They name `restore`, so this module and that function keep their names for good.
"""

import copy
import pickle
from collections.abc import Callable
from functools import cached_property
from multiprocessing.reduction import ForkingPickler
from typing import Any

from torch import nn
from torch.nn.utils import parametrize

from torchcure._records import BY_KIND, decode, encode_record

# Marks an object that is about to be given its state. One from an old pickle has no attribute yet.
_IS_COPY = "_is_copy"
_TORCH_ATTRIBUTES = set(vars(nn.Module()))


def restore(contents: dict[str, Any], subclass: type | None = None) -> Any:
    """Build the object that has these contents. A user's subclass is not initialised again."""
    value = decode(contents, from_file=False)
    if subclass is not None:
        object.__setattr__(value, "__class__", subclass)
    return value


def pickle_as_contents(
    kind: Any, *, by_value: bool = False, settle: Callable[[Any], object] | None = None
) -> None:
    """Make a registered class pickle as its contents. `copy` still copies its attributes.

    What a user added is pickled beside the contents, and so is what torch keeps in a module: its
    parameters, buffers, children and hooks. Those stay the objects that an optimizer holds.

    Args:
        by_value: Have multiprocessing copy its tensors. Torch would move each to shared memory,
            where it holds a file descriptor, and a pool's results would soon use them all up.
        settle: Called on an unpickled module, once its own tensors are in place.
    """
    entry = BY_KIND[kind]
    entry.pickles_itself = True

    def reduce(self: Any) -> tuple[Any, ...]:
        contents, state = encode_record(self, entry, for_file=False), self.__getstate__()
        if isinstance(state, dict):
            rebuilt = set(vars(restore(contents)))
            if isinstance(self, nn.Module):
                rebuilt -= _TORCH_ATTRIBUTES
            state = {
                name: value
                for name, value in state.items()
                if not (name in rebuilt or isinstance(getattr(kind, name, None), cached_property))
            }
        return restore, (contents, None if type(self) is kind else type(self)), state or None

    def set_state(self: Any, state: dict[str, Any]) -> None:
        if not isinstance(self, nn.Module):
            vars(self).update(state)
            return
        # A later release may have given the module more buffers.
        buffers = vars(self).get("_buffers", {})
        nn.Module.__setstate__(self, state)
        for name, values in buffers.items():
            vars(self)["_buffers"].setdefault(name, values)
        if settle and _IS_COPY not in vars(self):
            settle(self)

    kind.__reduce__, kind.__setstate__ = reduce, set_state
    kind.__copy__ = kind.__deepcopy__ = _copy
    if by_value:
        ForkingPickler.register(kind, lambda whole: (pickle.loads, (pickle.dumps(whole),)))


def _copy(self: Any, memo: dict[int, Any] | None = None) -> Any:
    twin = object.__new__(type(self))
    # A parametrized module refuses to give its state, but may be copied.
    is_refusing = isinstance(self, nn.Module) and parametrize.is_parametrized(self)
    state = nn.Module.__getstate__(self) if is_refusing else self.__getstate__()
    if memo is not None:
        memo[id(self)] = twin
        state = copy.deepcopy(state, memo)
    vars(twin)[_IS_COPY] = True
    twin.__setstate__(state)
    vars(twin).pop(_IS_COPY, None)
    return twin
