"""Saved fits: one safetensors file with JSON metadata. docs/saved-fits.md gives the format."""

from torchcure.storage.file import read, write

__all__ = ["read", "write"]
