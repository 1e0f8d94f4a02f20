"""Editing a saved fit and mending its checksum, as someone else's program could."""

import json
from pathlib import Path
from typing import NamedTuple

import safetensors
import safetensors.torch

from torchcure.storage.file import checksum

FORMAT_1 = Path(__file__).parents[1] / "saved/format_1"


class File(NamedTuple):
    metadata: dict
    record: list | dict
    tensors: dict

    @classmethod
    def read(cls, path):
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata()
        tensors = dict(sorted(safetensors.torch.load(path.read_bytes()).items()))
        return cls(metadata, json.loads(metadata["fit"]), tensors)

    def write(self, path, **metadata):
        tensors = {name: values.contiguous().clone() for name, values in self.tensors.items()}
        text = metadata.get("fit") or json.dumps(self.record)
        digest = checksum({name: values.numpy() for name, values in tensors.items()}, text)
        metadata = self.metadata | {"fit": text, "sha256": digest} | metadata
        path.write_bytes(safetensors.torch.save(tensors, metadata))
        return path


def put(holder, place, value):
    """Set what a dotted path leads to. A function is given the old value."""
    *outer, last = (int(key) if key.isdigit() else key for key in place.split("."))
    for key in outer:
        holder = holder[key]
    holder[last] = value(holder[last]) if callable(value) else value
