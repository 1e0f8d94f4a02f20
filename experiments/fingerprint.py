"""A hash of all that decides a task's result, so that a stale one is never taken for it."""

import hashlib
import inspect
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchcure as tc


def fingerprint(*settings: Any) -> str:
    """The source stands for every constant and default, those of `Spec` included."""
    return _hash(repr([_source(), torch.__version__, _plain(settings)]).encode())[:16]


@cache
def _source() -> list[str]:
    """The package and the experiments. The report only reads results, so it is left out."""
    package, experiments = Path(tc.__file__).parent, Path(__file__).parent
    paths = sorted(package.rglob("*.py")) + sorted(experiments.glob("*.py"))
    return [_hash(path.read_bytes()) for path in paths]


def _plain(value: Any) -> Any:
    """The whole of a value, in a form whose repr is the same in every process."""
    if isinstance(value, partial):
        return _plain([value.func, value.args, value.keywords])
    if inspect.isfunction(value):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        bound = [value.__defaults__, value.__kwdefaults__, captured]
        return [value.__qualname__, inspect.getsource(value), _plain(bound)]
    if isinstance(value, Mapping):
        return _plain(list(value.items()))
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(repr(_plain(item)) for item in value)
    # The reprs of these leave out rows and digits.
    if isinstance(value, pd.DataFrame | pd.Series):
        return [value.to_csv(), list(map(repr, pd.DataFrame(value).dtypes))]
    if isinstance(value, np.ndarray | torch.Tensor):
        return [value.tolist(), value.dtype]
    if " at 0x" in repr(value):
        raise TypeError(f"A task's arguments must be plain data or functions; got {value!r}.")
    return value


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
