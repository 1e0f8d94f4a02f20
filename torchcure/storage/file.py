"""The container: atomic writing, the version and the checksum."""

import hashlib
import json
import os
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
from torchcure.storage.contents import pack, unpack
from torchcure.storage.designs import UnlistedFormulaError

FORMAT = 1


def write(fit: FitState, path: str | os.PathLike[str], include_data: bool) -> None:
    check_choice("include_data", include_data, (True, False))
    tensors, record = pack(fit, include_data)
    tensors = {
        name: x.cpu().clone(memory_format=torch.contiguous_format) for name, x in tensors.items()
    }
    text = json.dumps(record)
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


def read(path: str | os.PathLike[str]) -> FitState:
    path = Path(path).expanduser()
    path.open("rb").close()  # For the usual errors about a missing file or a folder.
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            _check_format(path, metadata)
            # Cloned, so that the fit does not depend on the mapped file.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"{path} is truncated, or is not a saved torchcure fit ({error})."
        ) from error
    if metadata.get("sha256") != checksum(tensors, metadata.get("fit", "")):
        raise ValueError(f"{path} is damaged: its contents do not match their checksum.")
    try:
        return unpack(tensors, json.loads(metadata["fit"]))
    except UnlistedFormulaError as error:
        raise ValueError(f"{path} was not loaded. {error}") from None
    except (LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise ValueError(f"{path} is not a valid torchcure fit: {error!r}.") from error


def _check_format(path: Path, metadata: dict[str, str]) -> None:
    version = metadata.get("torchcure_format", "")
    if not version.isdecimal():
        raise ValueError(f"{path} is a safetensors file, but not a saved torchcure fit.")
    if int(version) > FORMAT:
        raise ValueError(
            f"{path} has format {version}, from a newer torchcure "
            f"({metadata.get('torchcure_version')}). This one reads formats up to {FORMAT}: "
            "upgrade it."
        )


def checksum(tensors: dict[str, Tensor], text: str) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
