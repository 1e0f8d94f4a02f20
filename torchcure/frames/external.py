"""Outside counts of survivors, as rows that enter late and end in an interval."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure.columns.reading import find_column, non_negative, refuse_rows
from torchcure.frames.outcomes import OutcomeColumns
from torchcure.model.data import CureData


def read_counts(
    frame: pd.DataFrame,
    columns: OutcomeColumns,
    covariates: Callable[[pd.DataFrame], tuple[Tensor, Tensor]],
) -> CureData:
    """Two rows for each count: all the survivors, and then all the others.

    With p = S(stop) / S(start), r survivors of n contribute r log p + (n − r) log(1 − p).
    """
    try:
        start, stop = (columns.times(find_column(frame, name)) for name in ("start", "stop"))
        at_risk, left = (non_negative(find_column(frame, x)) for x in ("at_risk", "survivors"))
        refuse_rows(frame["stop"], stop <= start, "is not after 'start'")
        refuse_rows(frame["survivors"], left > at_risk, "is more than 'at_risk'")
        if not at_risk.any():
            raise ValueError("Column 'at_risk' counts nobody.")
        x, z = covariates(frame)
        outcomes = {"time": start, "event": np.ones_like(start), "entry": start, "upper": stop}
        background = None
        if columns.link is not None:
            background = columns.link.rates(frame, CureData(**outcomes), frame["stop"])
        elif columns.background is not None:
            background = non_negative(find_column(frame, columns.background))
    except ValueError as error:
        raise ValueError(f"In external: {error}") from error
    twice = np.tile(np.arange(len(frame)), 2)
    return CureData(
        np.r_[stop, start],
        np.arange(len(twice)) >= len(frame),
        x[twice],
        z[twice],
        entry=start[twice],
        upper=stop[twice],
        weights=np.r_[left, at_risk - left],
        background=None if background is None else background[twice],
    )


def joined(rows: CureData, external: CureData | None) -> CureData:
    """The rows, and then the outside counts."""
    if external is None:
        return rows
    defaults = {"entry": torch.zeros_like(rows.time), "upper": rows.time}
    defaults["weights"] = torch.ones_like(rows.time)
    own = defaults | {name: x for name, x in vars(rows).items() if x is not None}
    counts = vars(external) | {"importance": torch.ones_like(external.time)}
    return CureData(**{name: torch.cat([x, counts[name]]) for name, x in own.items()})
