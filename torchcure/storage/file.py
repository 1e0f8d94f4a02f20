"""A fit's file: its version, its checksum, and the reason for refusing one."""

import hashlib
import json
import re
import reprlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from torch import Tensor

from torchcure._settings import check_choice
from torchcure._version import __version__
from torchcure.storage import container, format1, format2
from torchcure.storage.container import File
from torchcure.storage.contents import Saved, pack, unpack
from torchcure.storage.labels import json_parts

FORMAT = 3

# JSON's items take up to 30 times their text's room, so they are counted before they are made.
_ITEMS, _ITEMS_PER_VALUE = 10**6, 4
_MOST_TENSORS = 50_000
_LONGEST_REASON = 1_500
_NOT_SAVED = "The fit was not saved, since its file would not load."


def write(fit: Saved, file: File, include_data: bool) -> None:
    check_choice("include_data", include_data, (True, False))
    target = container.located(file, "write")
    with _short_of_memory("The fit was not saved"):
        tensors, text = _packed(fit, include_data=False)
        with _refusing(_NOT_SAVED):
            unpack(tensors, json.loads("".join(text)), is_trial=True)
        if include_data:  # The rows are tried as they are packed.
            tensors, text = _packed(fit, include_data)
        metadata = {"torchcure_format": [str(FORMAT)], "torchcure_version": [__version__]}
        metadata |= {"fit": text, "sha256": [checksum(tensors, *text)]}
        container.write(target, tensors, metadata)


def _packed(fit: Saved, include_data: bool) -> tuple[dict[str, Tensor], list[str]]:
    tensors, record = pack(fit, include_data)
    text = list(json_parts(record))
    with _refusing(_NOT_SAVED):
        _check_items(tensors, *text)
    return {name: values.detach().cpu() for name, values in tensors.items()}, text


def read(file: File) -> Saved:
    source = container.located(file, "read")
    name = str(source) if isinstance(source, Path) else "The file"
    tensors, metadata = container.read(source, name)
    version, text = _format_of(name, metadata), metadata.get("fit", "")
    dtypes = {values.dtype for values in tensors.values()}
    if len(tensors) > _MOST_TENSORS or not dtypes <= container.DTYPES.keys():
        raise ValueError(
            f"{name} is not a valid torchcure fit: it has {len(tensors):,} tensors, of the "
            f"dtypes {', '.join(sorted(map(str, dtypes)))}."
        )
    with _short_of_memory(f"{name} was not loaded"):
        tensors = {key: values.clone() for key, values in tensors.items()}
        if metadata.get("sha256") != checksum(tensors, text):
            raise ValueError(f"{name} is damaged: its contents do not match their checksum.")
        with _refusing(f"{name} was not loaded, since it is not a valid torchcure fit."):
            _check_items(tensors, text)
            record = json.loads(text)
            if version == 1:
                tensors, record = format1.upgrade(tensors, record)
            return unpack(tensors, format2.upgrade(record) if version <= 2 else record)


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


def _check_items(tensors: dict[str, Tensor], *text: str) -> None:
    values = sum(x.numel() for x in tensors.values())
    if (
        sum(part.count(sign) for part in text for sign in "[{,")
        > _ITEMS + _ITEMS_PER_VALUE * values
    ):
        raise ValueError("Its record is too large.")


@contextmanager
def _short_of_memory(failure: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError, ValueError) as error:
        # Torch raises a RuntimeError, which `_refusing` takes for a fault of the file.
        if not isinstance(error, MemoryError) and "DefaultCPUAllocator" not in str(error):
            raise
        raise MemoryError(f"{failure}, since memory ran out. Free some, and try again.") from error


@contextmanager
def _refusing(refusal: str) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise ValueError(f"{refusal} Its record is nested too deeply.") from None
    except ValueError as error:
        raise ValueError(f"{refusal} {_clipped(error)}") from error
    except (LookupError, TypeError, ArithmeticError, RuntimeError, AttributeError) as error:
        # What pandas or NumPy made of a value that no rule foresaw.
        raise ValueError(f"{refusal} {type(error).__name__}: {_clipped(error)}") from error


def _clipped(error: Exception) -> str:
    reason, half = str(error), _LONGEST_REASON // 2
    return reason if len(reason) <= _LONGEST_REASON else f"{reason[:half]} ... {reason[-half:]}"


def checksum(tensors: dict[str, Tensor], *text: str) -> str:
    digest = hashlib.sha256()
    parts: list[Any] = [*text, *chain.from_iterable(sorted(tensors.items()))]
    for piece in chain.from_iterable(map(container.pieces, parts)):
        digest.update(piece)
    return digest.hexdigest()
