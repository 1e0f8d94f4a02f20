"""The guard on every pairing of rows by position."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import pandas as pd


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
