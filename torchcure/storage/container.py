"""Named tensors and their metadata as a safetensors file, at a path or in a file object."""

import errno
import io
import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np
import safetensors
import safetensors.numpy

File = str | os.PathLike[str] | IO[bytes]
Arrays = dict[str, np.ndarray]

# A header may be this long, and longer in a file with many values, since it holds the rows' labels.
_HEADER_BYTES, _HEADER_BYTES_PER_BYTE = 8 * 2**20, 100
_LONGEST_HEADER = 10**8  # that safetensors reads
_PIECE = 2**20


def located(file: Any, method: str) -> Path | IO[bytes]:
    """A path, or else a file object that has this method."""
    if isinstance(file, str | os.PathLike):
        return Path(file).expanduser()
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise TypeError(
            "A fit's file must be a path or a binary file object, such as io.BytesIO or "
            f"open(name, '{method[0]}b'); got {type(file).__name__}."
        )
    return file


def write(file: Path | IO[bytes], arrays: Arrays, metadata: dict[str, str]) -> None:
    """Write the file. The same contents always give the same bytes."""
    size = len(json.dumps(metadata))
    if _is_too_long(size, sum(values.nbytes for values in arrays.values())):
        raise ValueError(
            f"The fit was not saved, since its labels take {size:,} bytes, which is more than a "
            "file holds. Leave out include_data, or fit with shorter labels."
        )
    content = memoryview(safetensors.numpy.save(arrays, metadata))
    end = 8 + int.from_bytes(content[:8], "little")
    # The library lists the metadata in a random order.
    header = json.dumps(json.loads(bytes(content[8:end])), sort_keys=True, separators=(",", ":"))
    header += " " * (-len(header) % 8)
    with _replacing(file) if isinstance(file, Path) else nullcontext(file) as stream:
        for piece in (len(header).to_bytes(8, "little"), header.encode(), content[end:]):
            _put(stream, memoryview(piece))


def _is_too_long(header: int, body: int) -> bool:
    return header > min(_HEADER_BYTES + _HEADER_BYTES_PER_BYTE * body, _LONGEST_HEADER)


def _put(stream: IO[bytes], rest: memoryview) -> None:
    while rest:  # An unbuffered stream may take only a part.
        piece = bytes(rest[:_PIECE])
        rest = rest[stream.write(piece) or len(piece) :]


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write beside the file and then rename, so that a failure leaves the old file whole."""
    if path.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}, which is a folder. Name a file.")
    if path.exists() and not path.is_file():  # A pipe or a device must not be replaced.
        with path.open("wb") as stream:
            yield stream
        return
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: the folder {path.parent} does not exist.")
    # Renaming asks only the folder's permission, and root passes `access` whatever the mode.
    if path.exists() and not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK)):
        raise PermissionError(errno.EACCES, "Cannot save over a read-only file", str(path))
    temporary = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as stream:
            if path.exists():
                shutil.copymode(path, temporary)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def read(file: Path | IO[bytes], name: str) -> tuple[Arrays, dict[str, str]]:
    """The arrays and the metadata. Errors call the file by this name."""
    content = file.read_bytes() if isinstance(file, Path) else file.read()
    header = int.from_bytes(content[:8], "little")
    body = len(content) - 8 - header
    if body >= 0 and _is_too_long(header, body):
        raise ValueError(f"{name} is not a valid torchcure fit: its header has {header:,} bytes.")
    try:
        arrays = safetensors.numpy.load(content)
        return arrays, json.loads(content[8 : 8 + header]).get("__metadata__") or {}
    except (safetensors.SafetensorError, TypeError, KeyError, ValueError) as error:
        raise ValueError(
            f"{name} is truncated, or is not a saved torchcure fit ({error!s:.500})."
            + " It gave no bytes: rewind it with seek(0)." * (content == b"")
        ) from error
