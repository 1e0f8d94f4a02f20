"""Saved fits: one safetensors file with JSON metadata. docs/saved-fits.md gives the format."""

from torchcure.storage.container import File
from torchcure.storage.file import read, write
from torchcure.storage.processes import send_by_value

__all__ = ["File", "read", "write"]

send_by_value()
