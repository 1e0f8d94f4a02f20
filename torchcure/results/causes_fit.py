"""The fits of competing events, held together."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcure import storage
from torchcure._torch_settings import methods_with_default_settings
from torchcure.columns.reading import Label
from torchcure.frames.state import FitState
from torchcure.frames.status import by_cause
from torchcure.nn.distribution import CureDistribution
from torchcure.predictions import cumulative_incidence, other_causes
from torchcure.predictions.query import Block, Errors, Prediction, Query
from torchcure.results import summary
from torchcure.results.fit import Fit, state_of


@methods_with_default_settings
class CausesFit:
    """A cure model for each competing event, from `fit_causes` or `load`.

    Predictions take the arguments of `Fit`'s, and allow for all causes at once. Their draws have
    the chains and the length of the fit that has the fewest.

    Example:
        >>> import torchcure as tc
        >>> data = tc.simulation.simulate(300, seed=0)
        >>> data["end"] = data["event"] * (1 + data.index % 2)
        >>> causes = tc.fit_causes(
        ...     data, time="time", cause="end", censored=0, method="laplace", seed=0
        ... )
        >>> causes.cumulative_incidence(data[:1], 5.0).index.tolist()
        [(0, 1, 5.0), (0, 2, 5.0)]
    """

    def __init__(self, states: Sequence[FitState]) -> None:
        statuses: list[Any] = [state.schema.outcomes.status for state in states]
        self._fits = {x.cause: Fit(state) for x, state in zip(statuses, states, strict=True)}

    @property
    def fits(self) -> dict[Label, Fit]:
        """Each cause's own fit, whose predictions are as if the others never happened."""
        return dict(self._fits)

    @property
    def warnings(self) -> list[Warning]:
        """The fits' warnings, each with the causes that it is for."""
        return by_cause({cause: fit.warnings for cause, fit in self._fits.items()})

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The fits' summaries, indexed by (cause, part, term)."""
        return pd.concat({k: fit.summary(level) for k, fit in self._fits.items()}, names=["cause"])

    def save(self, path: str | os.PathLike[str], *, include_data: bool = False) -> None:
        """Write all the fits to one file, atomically. By default it holds no row of the data."""
        storage.write(states_of(self), path, include_data)

    def cumulative_incidence(
        self,
        new: Any,
        times: Any,
        *,
        survived: Any = None,
        level: float = 0.95,
        draws: bool = False,
        point: bool = False,
        max_draws: int | None = None,
        errors: Errors = "raise",
        progress: bool | None = None,
    ) -> Prediction:
        """The probability of ending by each cause by each time, which may be infinite.

        In each draw the causes add up to 1 with `survival`. The index is (label, cause, time), and
        draws are (chain, draw, row, cause, time).
        """
        query, own = joint_query(self, level, draws, point, max_draws, errors, progress)
        return cumulative_incidence.predict(query, list(self._fits), own, new, times, survived)

    def survival(
        self,
        new: Any,
        times: Any,
        *,
        survived: Any = None,
        level: float = 0.95,
        draws: bool = False,
        point: bool = False,
        max_draws: int | None = None,
        errors: Errors = "raise",
        progress: bool | None = None,
    ) -> Prediction:
        """Π_j S_j(t), the probability of no event of any cause by each time."""
        query, _ = joint_query(self, level, draws, point, max_draws, errors, progress)
        return query.predict(new, other_causes.survival(), query.times(times), survived)

    def cure_probability(
        self,
        new: Any = None,
        *,
        survived: Any = None,
        level: float = 0.95,
        draws: bool = False,
        point: bool = False,
        max_draws: int | None = None,
        errors: Errors = "raise",
        progress: bool | None = None,
    ) -> Prediction:
        """The probability of never having an event of any cause, given none by `survived`."""

        def never(d: CureDistribution, at: Block) -> Tensor:
            return torch.stack([x.cure_given(at.survived) for x in (d, *at.others)]).prod(0)

        query, _ = joint_query(self, level, draws, point, max_draws, errors, progress)
        return query.predict(new, never, survived=survived)

    def __repr__(self) -> str:
        return summary.as_text(states_of(self), self.warnings)

    def _repr_html_(self) -> str:
        return summary.as_html(states_of(self), self.warnings)


def states_of(causes: CausesFit) -> list[FitState]:
    return [state_of(fit) for fit in causes.fits.values()]


def joint_query(causes: CausesFit, *options: Any, **named: Any) -> tuple[Query, int]:
    """A query of the fit with the fewest draws, with the rest as rivals, and that fit's place."""
    states = states_of(causes)
    own = min(range(len(states)), key=lambda k: states[k].run.w.shape[:2].numel())
    query = Query(replace(states[own], frame=_fitted_rows(states)), *options, **named)
    return other_causes.with_rivals(query, states[:own] + states[own + 1 :]), own


def _fitted_rows(states: list[FitState]) -> pd.DataFrame | None:
    """Each fit keeps only the columns that it read."""
    if not (frames := [state.frame for state in states if state.frame is not None]):
        return None
    columns = {name: x.array for frame in frames for name, x in frame.items()}
    return pd.DataFrame(columns, frames[0].index, copy=False)
