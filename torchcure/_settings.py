"""Checks on arguments, with the allowed values in the message."""

import math
from collections.abc import Collection
from numbers import Integral, Real


def check_choice(name: str, value: object, allowed: Collection[object]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in allowed):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")


def check_count(name: str, value: object, least: int, most: int | None = None) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool):
        count = int(value)
        if count >= least and (most is None or count <= most):
            return count
    allowed = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise ValueError(f"{name} must be a whole number {allowed}; got {value!r}.")


def check_number(
    name: str, value: object, above: float = -math.inf, below: float = math.inf
) -> float:
    if isinstance(value, Real) and not isinstance(value, bool) and above < float(value) < below:
        return float(value)
    limits = (("above", above), ("below", below))
    allowed = " and".join(f" {word} {limit:g}" for word, limit in limits if math.isfinite(limit))
    raise ValueError(f"{name} must be a finite number{allowed}; got {value!r}.")
