"""The fit that users hold."""

import os
from typing import Any, Self

import pandas as pd

from torchcure import storage
from torchcure.exceptions import warn
from torchcure.frames.columns import listed
from torchcure.posterior.convergence import convergence_warning
from torchcure.results import summary
from torchcure.results.arviz import to_inference_data
from torchcure.results.cohorts import CohortPredictions
from torchcure.results.scores import Checks


class Fit(CohortPredictions, Checks):
    """A fitted cure model, from `fit`, `fit_many` or `load`.

    Attributes:
        follow_up: The evidence for a plateau in the fitted rows.
    """

    @property
    def partial(self) -> bool:
        """Whether sampling was interrupted before it had made the draws asked for."""
        return self._run.partial

    @property
    def warnings(self) -> list[Warning]:
        """The warnings that apply to this fit as it now stands."""
        convergence = self._convergence_warning()
        return self._data_warnings + ([convergence] if convergence else [])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, indexed by (part, term). `lower` and `upper` bound the HPD interval."""
        return summary.summarize(self, level)

    def extend(self, draws: int, data: Any = None, *, progress: bool | None = None) -> Self:
        """Add so many draws to each chain, in place and with no new warm-up.

        Args:
            data: The fitted rows, in their order, if the fit was saved without them.
        """
        self._run.extend(self._read(self._rows(data)), draws, progress, None)
        if warning := self._convergence_warning():
            warn(warning)
        return self

    def save(self, path: str | os.PathLike[str], *, include_data: bool = False) -> None:
        """Write the fit to one file, atomically. By default it holds no row of the data."""
        storage.write(self, path, include_data)

    def to_arviz(self, data: Any = None) -> Any:
        """The draws and the pointwise log-likelihood, as ArviZ's `loo` and `compare` take them."""
        terms = {
            part: [term for owner, term in self._schema.terms if owner == part]
            for part in ("incidence", "latency")
        }
        return to_inference_data(self._run, terms, self.log_likelihood(data))

    def _convergence_warning(self) -> Warning | None:
        names = [f"{part} {term!r}" for part, term in self._schema.terms]
        return convergence_warning(self._run, names, self._likely_cause())

    def _likely_cause(self) -> str | None:
        causes = []
        if self.follow_up.looks_short and self.spec.tail != "open":
            causes.append("follow-up is too short to separate cure from timing")
        if shared := self._schema.shared:
            causes.append(
                f"the effects of {listed(shared)} on cure and on timing can stand in for each "
                "other: keep in both parts only those that need it"
            )
        return f"{', and that '.join(causes)}." if causes else None

    def __repr__(self) -> str:
        return summary.as_text(self, self.warnings)

    def _repr_html_(self) -> str:
        return summary.as_html(self, self.warnings)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote, onto the CPU. No code in the file is run."""
    return storage.read(path, Fit)
