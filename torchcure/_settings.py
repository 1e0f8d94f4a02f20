"""Checks of arguments, whose messages say what is allowed."""

import math
from collections.abc import Collection, Mapping
from itertools import combinations
from numbers import Integral, Real
from typing import Any

import pandas as pd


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


def is_reordered(one: pd.Index, other: pd.Index) -> bool:
    return len(one) == len(other) and not one.equals(other) and set(one) == set(other)


def refuse_reordered(paired: Mapping[str, Any]) -> None:
    """Raise if two pandas objects have the same labels in different orders.

    Either pairing may then be the one that was meant, and the other gives wrong numbers.
    """
    labels = {
        name: x.index for name, x in paired.items() if isinstance(x, pd.Series | pd.DataFrame)
    }
    for (first, one), (second, other) in combinations(labels.items(), 2):
        if is_reordered(one, other):
            raise ValueError(
                f"{first} and {second} have the same row labels in different orders. To pair them "
                f"by label, pass {second}.loc[{first}.index]; to pair them by position, call "
                ".reset_index(drop=True) on both."
            )
