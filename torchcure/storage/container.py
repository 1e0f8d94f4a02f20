"""Named tensors and their metadata as a safetensors file, at a path or in a file object."""

import errno
import io
import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from itertools import chain
from pathlib import Path
from typing import IO, Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

File = str | os.PathLike[str] | IO[bytes]

DTYPES = {
    torch.float64: "F64",
    torch.int64: "I64",
    torch.int8: "I8",
    torch.uint8: "U8",
    torch.bool: "BOOL",
}
# A header may be this long, and longer in a file with many values, since it holds the rows' labels.
_HEADER_BYTES, _HEADER_BYTES_PER_BYTE = 8 * 2**20, 100
_LONGEST_HEADER = 10**8  # that safetensors reads
_PIECE = 2**15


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


def pieces(values: Tensor | str) -> Iterator[bytes]:
    """The bytes of a text or a tensor, a little at a time, so that neither is copied whole."""
    if isinstance(values, str):
        yield from (values[k : k + _PIECE].encode() for k in range(0, len(values), _PIECE))
    elif values.numel() <= _PIECE:
        yield values.numpy().tobytes()
    else:
        for half in values.squeeze().chunk(2):
            yield from pieces(half)


def write(
    file: Path | IO[bytes], tensors: dict[str, Tensor], metadata: dict[str, list[str]]
) -> None:
    """Each text of the metadata comes in parts.

    The library's own writer copies everything twice, and panics if memory then runs out.
    """
    # The widest come first, so that each is aligned.
    tensors = dict(sorted(tensors.items(), key=lambda item: (-item[1].element_size(), item[0])))
    size, end = sum(map(len, _header(tensors, metadata))), sum(x.nbytes for x in tensors.values())
    size += len(padding := " " * (-size % 8))
    if _is_too_long(size, end):
        raise ValueError(
            f"The fit was not saved, since its labels take {size:,} bytes, which is more than a "
            "file holds. Leave out include_data, or fit with shorter labels."
        )
    with _replacing(file) if isinstance(file, Path) else nullcontext(file) as stream:
        _put(stream, size.to_bytes(8, "little"))
        texts = map(pieces, chain(_header(tensors, metadata), [padding]))
        for piece in chain.from_iterable(chain(texts, map(pieces, tensors.values()))):
            _put(stream, piece)


def _header(tensors: dict[str, Tensor], metadata: dict[str, list[str]]) -> Iterator[str]:
    """JSON, in ASCII."""
    yield '{"__metadata__":'
    for k, (name, parts) in enumerate(metadata.items()):
        yield ("," if k else "{") + f'"{name}":"'
        yield from (json.dumps(part)[1:-1] for part in parts)
        yield '"'
    entries, end = {}, 0
    for name, values in tensors.items():
        span = [end, end := end + values.nbytes]
        entries[name] = {"dtype": DTYPES[values.dtype], "shape": values.shape, "data_offsets": span}
    yield "}," + json.dumps(entries, separators=(",", ":"))[1:]


def _is_too_long(header: int, body: int) -> bool:
    return header > min(_HEADER_BYTES + _HEADER_BYTES_PER_BYTE * body, _LONGEST_HEADER)


def _put(stream: IO[bytes], piece: bytes) -> None:
    while piece:  # An unbuffered stream may take only a part.
        piece = piece[stream.write(piece) or len(piece) :]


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


def read(file: Path | IO[bytes], name: str) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The tensors may lie in a mapping of the file, or in the bytes that were read."""
    with file.open("rb") if isinstance(file, Path) else io.BytesIO(file.read()) as stream:
        header = int.from_bytes(stream.read(8), "little")
        body = stream.seek(0, os.SEEK_END) - 8 - header
        content = stream.getvalue() if isinstance(stream, io.BytesIO) else None
    if body >= 0 and _is_too_long(header, body):
        raise ValueError(f"{name} is not a valid torchcure fit: its header has {header:,} bytes.")
    try:
        if content is not None:
            tensors = safetensors.torch.load(content)
            return tensors, json.loads(content[8 : 8 + header]).get("__metadata__") or {}
        with safetensors.safe_open(str(file), "pt") as mapped:
            names = mapped.keys()
            return {key: mapped.get_tensor(key) for key in names}, mapped.metadata() or {}
    except (safetensors.SafetensorError, RuntimeError, TypeError, KeyError, ValueError) as error:
        raise ValueError(
            f"{name} is truncated, or is not a saved torchcure fit ({error!s:.500})."
            + " It gave no bytes: rewind it with seek(0)." * (content == b"")
        ) from error
