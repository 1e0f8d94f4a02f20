"""Saved fits: one safetensors file with JSON metadata. docs/saved-fits.md gives the format."""

# Importing these registers their records.
import torchcure.nn.saving
import torchcure.storage.records  # noqa: F401
from torchcure.storage.file import File, read, write

__all__ = ["File", "read", "write"]
