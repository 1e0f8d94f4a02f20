"""A fit's file: its version, its checksum, and the reason for refusing one."""

import hashlib
import json
import re
import reprlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcure import legacy
from torchcure._records import decode, encode, expect, expect_names
from torchcure._settings import check_choice
from torchcure._version import __version__
from torchcure.frames.state import FitState
from torchcure.storage import container, rows
from torchcure.storage.container import Arrays, File

FORMAT = 4

# One fit, or one for each of several competing causes.
Saved = FitState | list[FitState]

# Where the contents hold a tensor, the JSON holds its name under this key.
_TENSOR = "$tensor"
# JSON's items take up to 30 times their text's room, so they are counted before they are made.
_ITEMS, _ITEMS_PER_VALUE = 10**6, 4
_LONGEST_REASON = 1_500


def write(fit: Saved, file: File, include_data: bool) -> None:
    """Save a fit, once its contents have been seen to load."""
    check_choice("include_data", include_data, (True, False))
    target, fits = container.located(file, "write"), fit if isinstance(fit, list) else [fit]
    if include_data and any(own.frame is None for own in fits):
        raise ValueError("include_data=True needs the rows, and this fit was saved without.")
    with _refusing("The fit was not saved."):
        frames = [rows.as_read(x.rows(None), x.schema) if include_data else None for x in fits]
        fits = [
            replace(own, frame=frame, recipe=own.recipe and own.recipe.for_file())
            for own, frame in zip(fits, frames, strict=True)
        ]
        arrays: Arrays = {}
        record = _set_aside(encode(fits, list[FitState], for_file=True), "fits", arrays)
        text = json.dumps(record, separators=(",", ":"))
        _load(arrays, text, FORMAT)
    metadata = {"torchcure_format": str(FORMAT), "torchcure_version": __version__}
    container.write(target, arrays, metadata | {"fit": text, "sha256": checksum(arrays, text)})


def read(file: File) -> Saved:
    """Load a fit of any format, or raise a ValueError with the reason."""
    source = container.located(file, "read")
    name = str(source) if isinstance(source, Path) else "The file"
    arrays, metadata = container.read(source, name)
    version, text = _format_of(name, metadata), metadata.get("fit", "")
    if metadata.get("sha256") != checksum(arrays, text):
        raise ValueError(f"{name} is damaged: its contents do not match their checksum.")
    with _refusing(f"{name} was not loaded, since it is not a valid torchcure fit."):
        return _load(arrays, text, version)


def checksum(arrays: Arrays, text: str) -> str:
    """The SHA-256 of the JSON, and then of each tensor's name and bytes, in order of name."""
    digest = hashlib.sha256(text.encode())
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(arrays[name].reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _set_aside(contents: Any, path: str, arrays: Arrays) -> Any:
    """The contents, with each tensor moved to `arrays` under the path that leads to it."""
    if isinstance(contents, Tensor | np.ndarray):
        values = contents.detach().cpu().numpy() if isinstance(contents, Tensor) else contents
        name = f"{path}#{len(arrays)}" if path in arrays else path
        arrays[name] = np.asarray(values, order="C")
        return {_TENSOR: name}
    if isinstance(contents, dict):
        return {key: _set_aside(x, f"{path}/{key}", arrays) for key, x in contents.items()}
    if isinstance(contents, list | tuple):
        if set(map(type, contents)) <= {int, str}:  # The labels of a million rows.
            return contents
        return [_set_aside(x, f"{path}/{k}", arrays) for k, x in enumerate(contents)]
    if contents is None or isinstance(contents, bool | int | float | str):
        return contents
    raise ValueError(f"{path} holds a {type(contents).__name__}, which has no saved form.")


def _load(arrays: Arrays, text: str, version: int) -> Saved:
    most = _ITEMS + _ITEMS_PER_VALUE * sum(values.size for values in arrays.values())
    if sum(map(text.count, "[{,")) > most:
        raise ValueError("Its record is too large.")
    unread = {name: torch.tensor(values, device="cpu") for name, values in arrays.items()}

    def with_tensors(found: dict[str, Any]) -> Any:
        if _TENSOR in found and found[_TENSOR] not in unread:
            raise ValueError(f"The tensor {found[_TENSOR]} is missing.")
        return unread.pop(found[_TENSOR]) if _TENSOR in found else found

    if version < 4:
        contents = legacy.upgrade(unread, json.loads(text), version)
    else:
        contents = json.loads(text, object_hook=with_tensors)
        expect_names("the tensors", unread, ())
    fits = decode(contents, list[FitState], from_file=True)
    if len(fits) == 1:
        return fits[0]
    _check_causes(fits)
    return fits


def _check_causes(fits: Sequence[FitState]) -> None:
    """Several fits must be those of one status column's causes, in order, on the same rows."""
    found = [fit.schema.outcomes for fit in fits]
    first, statuses = found[0], [x.status for x in found]
    wanted = first.status and [replace(first.status, cause=x) for x in first.status.causes]
    expect(statuses == wanted, "causes", "one fit for each cause, in order", statuses)
    is_alike = all(replace(x, status=first.status) == first for x in found)
    expect(is_alike and not first.has_background, "causes", "fits of the same outcomes", found)
    tables: list[Any] = [None if fit.frame is None else fit.frame[first.names] for fit in fits]
    is_same = all(x is tables[0] if x is None else x.equals(tables[0]) for x in tables)
    is_same &= len({fit.census.rows for fit in fits}) == 1
    expect(is_same, "causes", "fits of the same rows", first.names)


def _format_of(name: str, metadata: dict[str, str]) -> int:
    version = metadata.get("torchcure_format", "")
    if not re.fullmatch("[1-9][0-9]{0,8}", version):
        raise ValueError(f"{name} is a safetensors file, but not a saved torchcure fit.")
    if int(version) > FORMAT:
        raise ValueError(
            f"{name} has format {version}, from a newer torchcure "
            f"({reprlib.repr(metadata.get('torchcure_version'))}). This one reads formats up to "
            f"{FORMAT}: upgrade it."
        )
    return int(version)


@contextmanager
def _refusing(refusal: str) -> Iterator[None]:
    """Raise whatever unsound contents cause as a ValueError, which opens with the refusal."""
    try:
        yield
    except RecursionError:
        raise ValueError(f"{refusal} Its record is nested too deeply.") from None
    except ValueError as error:
        raise ValueError(f"{refusal} {_clipped(error)}") from error
    except (LookupError, TypeError, ArithmeticError, RuntimeError, AttributeError) as error:
        if "DefaultCPUAllocator" in str(error):  # Torch raises a RuntimeError.
            raise MemoryError("Memory ran out. Free some, and try again.") from error
        # What torch, pandas or NumPy made of a value that no check foresaw.
        raise ValueError(f"{refusal} {type(error).__name__}: {_clipped(error)}") from error


def _clipped(error: Exception) -> str:
    reason, half = str(error), _LONGEST_REASON // 2
    return reason if len(reason) <= _LONGEST_REASON else f"{reason[:half]} ... {reason[-half:]}"
