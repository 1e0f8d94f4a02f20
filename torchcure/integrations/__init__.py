"""Bridges to other libraries. Each imports its library only when it is used."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchcure.integrations.sklearn import CureEstimator

__all__ = ["CureEstimator"]


def __getattr__(name: str) -> Any:
    if name == "CureEstimator":
        from torchcure.integrations.sklearn import CureEstimator

        return CureEstimator
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
