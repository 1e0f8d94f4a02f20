"""Lazy imports of the packages behind the extras."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with torchcure's '{extra}' extra. "
            f'From a clone: pip install ".[{extra}]"'
        ) from error
