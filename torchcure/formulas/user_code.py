"""The caller's variables, and the nodes that run the user's own Python.

Those nodes come from a typed formula, never from a file.
"""

import copy
import importlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from torchcure._records import saved
from torchcure.formulas.tree import Node

_COLLECTIONS = (list, tuple, range, set, np.ndarray, pd.Series, pd.Index)


def as_plain_data(value: Any) -> Any:
    """A number or text, or nested lists of them, in Python's own types. Anything else is None."""
    if isinstance(value, np.generic | np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, _COLLECTIONS):
        items = [as_plain_data(item) for item in value]
        return None if None in items else items
    return value if type(value) in (bool, int, float, str) else None


def _to_pickle(caller: "Caller") -> dict[str, Any]:
    """Functions and plain data. An object that only lent the formula a number may not pickle."""
    kept = (x for x in caller.objects.items() if callable(x[1]) or as_plain_data(x[1]) is not None)
    return {"objects": dict(kept)}


@saved("caller", parts=_to_pickle, in_files=False)
@dataclass(frozen=True, eq=False)
class Caller:
    """The caller's objects that a fit's formulas name. Modules are held by their full names."""

    objects: dict[str, Any]
    modules: dict[str, str]

    def variables(self) -> dict[str, Any]:
        """The objects by name, with the modules imported again."""
        return self.objects | {x: importlib.import_module(y) for x, y in self.modules.items()}

    def __deepcopy__(self, memo: Any) -> "Caller":
        return self


@dataclass(eq=False)
class Scope(Mapping[str, Any]):
    """The variables that a formula may name. It notes which are read, for a later refit.

    Attributes:
        may_run_code: False for a formula from a file, which may use only listed operations.
        left_out: Columns whose terms are to be dropped, since they are constant in a refit's rows.
    """

    variables: Mapping[str, Any]
    may_run_code: bool = True
    left_out: frozenset[str] = frozenset()
    read: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, variables: Mapping[str, Any]) -> "Scope":
        """The variables as a `Scope`, unless they are one already."""
        return variables if isinstance(variables, Scope) else cls(variables)

    def __getitem__(self, name: str) -> Any:
        value = self.variables[name]
        self.read[name] = copy.copy(value) if isinstance(value, (*_COLLECTIONS, dict)) else value
        return value

    def get(self, name: str, default: Any = None) -> Any:
        """Look at a variable without noting it as read."""
        return self.variables.get(name, default)

    def __iter__(self) -> Iterator[str]:
        return iter(self.variables)

    def __len__(self) -> int:
        return len(self.variables)

    def caller(self) -> Caller:
        """The variables that have been read, as they were then."""
        modules = {name: x.__name__ for name, x in self.read.items() if isinstance(x, ModuleType)}
        return Caller({name: x for name, x in self.read.items() if name not in modules}, modules)


class Snippet:
    """Syntax that has no node of its own, such as a lambda, compiled once. It pickles as text."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.function = eval(source, {})

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Snippet, (self.source,)


def is_stateful(function: Any) -> bool:
    """Whether a function was made with formulaic's `stateful_transform`."""
    return getattr(function, "__is_stateful_transform__", False) is True


def _call(node: Node, function: Any, /, *args: Any, **keywords: Any) -> Any:
    if is_stateful(function):
        keywords["_state"] = copy.deepcopy(node.value)
    return function(*args, **keywords)


USER_OPERATIONS: dict[str, Callable[..., Any]] = {
    "module": lambda node: importlib.import_module(node.value),  # by name, so that it pickles
    "attribute": lambda node, owner: getattr(owner, node.value),
    "snippet": lambda node, *args: node.value.function(*args),
    "call": _call,
}
