"""The nodes that run the user's own Python. They come from a typed formula, never from a file."""

import copy
import importlib
from collections.abc import Callable
from typing import Any

from torchcure.formulas.tree import Node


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


OWN: dict[str, Callable[..., Any]] = {
    "module": lambda node: importlib.import_module(node.value),  # by name, so that it pickles
    "attribute": lambda node, owner: getattr(owner, node.value),
    "snippet": lambda node, *args: node.value.function(*args),
    "call": _call,
}
