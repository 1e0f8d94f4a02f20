"""The container: atomic writing, the version and the checksum."""

import hashlib
import json
import os
import re
import reprlib
import secrets
import shutil
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchcure._settings import check_choice
from torchcure._version import __version__
from torchcure.frames.state import FitState
from torchcure.storage import format1, format2
from torchcure.storage.contents import pack, pack_causes, unpack, unpack_causes

FORMAT = 3

# One fit, or one for each of several competing causes.
Saved = FitState | list[FitState]

# A header may be this long, and longer in a file with many values, since it holds the rows' labels.
_HEADER_BYTES, _HEADER_BYTES_PER_BYTE = 8 * 2**20, 100
# JSON's items take up to 30 times their text's room, so they are counted before they are made.
_ITEMS, _ITEMS_PER_VALUE = 10**6, 4
_MOST_TENSORS = 50_000
_LONGEST_REASON = 1_500


def write(fit: Saved, path: str | os.PathLike[str], include_data: bool) -> None:
    check_choice("include_data", include_data, (True, False))
    tensors, record = (
        pack_causes(fit, include_data) if isinstance(fit, list) else pack(fit, include_data)
    )
    tensors = {
        name: x.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, x in tensors.items()
    }
    text = json.dumps(record)
    _fit_of(tensors, text, FORMAT, "The fit was not saved, since its file would not load.")
    metadata = {
        "torchcure_format": str(FORMAT),
        "torchcure_version": __version__,
        "fit": text,
        "sha256": checksum(tensors, text),
    }
    _replace(Path(path).expanduser().resolve(), safetensors.torch.save(tensors, metadata))


def _replace(path: Path, content: bytes) -> None:
    """Write beside the file and then rename, so that a failure leaves the old file whole."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: the folder {path.parent} does not exist.")
    if path.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}, which is a folder. Name a file.")
    temporary = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            if path.is_file():
                shutil.copymode(path, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Saved:
    path = Path(path).expanduser()
    _check_header(path)
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            version = _format_of(path, metadata)
            dtypes = {file.get_slice(name).get_dtype() for name in names[:_MOST_TENSORS]}
            if len(names) > _MOST_TENSORS or not dtypes <= {"F64", "I64", "U8", "BOOL"}:
                raise ValueError(
                    f"{path} is not a valid torchcure fit: it has {len(names):,} tensors, of the "
                    f"dtypes {', '.join(sorted(dtypes))}."
                )
            # Cloned, so that the fit does not depend on the mapped file.
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except (safetensors.SafetensorError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"{path} is truncated, or is not a saved torchcure fit ({_clipped(error)})."
        ) from error
    text = metadata.get("fit", "")
    if metadata.get("sha256") != checksum(tensors, text):
        raise ValueError(f"{path} is damaged: its contents do not match their checksum.")
    refusal = f"{path} was not loaded, since it is not a valid torchcure fit."
    return _fit_of(tensors, text, version, refusal)


def _check_header(path: Path) -> None:
    with path.open("rb") as file:  # This gives the usual errors about a missing file or a folder.
        header = int.from_bytes(file.read(8), "little")
    body = path.stat().st_size - 8 - header
    if body >= 0 and header > _HEADER_BYTES + _HEADER_BYTES_PER_BYTE * body:
        raise ValueError(f"{path} is not a valid torchcure fit: its header has {header:,} bytes.")


def _format_of(path: Path, metadata: dict[str, str]) -> int:
    version = metadata.get("torchcure_format", "")
    if not re.fullmatch("[1-9][0-9]{0,8}", version):
        raise ValueError(f"{path} is a safetensors file, but not a saved torchcure fit.")
    if int(version) > FORMAT:
        raise ValueError(
            f"{path} has format {version}, from a newer torchcure "
            f"({reprlib.repr(metadata.get('torchcure_version'))}). This one reads formats up to "
            f"{FORMAT}: upgrade it."
        )
    return int(version)


def _fit_of(tensors: dict[str, Tensor], text: str, version: int, refusal: str) -> Saved:
    try:
        values = sum(x.numel() for x in tensors.values())
        if sum(map(text.count, "[{,")) > _ITEMS + _ITEMS_PER_VALUE * values:
            raise ValueError("Its record is too large.")
        record = json.loads(text)
        if version == 1:
            tensors, record = format1.upgrade(tensors, record)
        if version <= 2:
            record = format2.upgrade(record)
        has_causes = isinstance(record, dict) and "causes" in record
        return unpack_causes(tensors, record) if has_causes else unpack(tensors, record)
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


def checksum(tensors: dict[str, Tensor], text: str) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
