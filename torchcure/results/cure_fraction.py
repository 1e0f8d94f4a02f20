"""The fitted subjects' cure fraction, as a printed fit shows it and a file keeps it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchcure.predictions import averages, other_causes
from torchcure.predictions.cases import first_spells
from torchcure.predictions.query import Query

_MOST_ROWS = 10_000


def cure_fraction(query: Query) -> tuple[float, float, float]:
    """The median and the 95% interval of `average_cure`, for the fitted subjects."""
    cohorts, query = averages.Cohorts(representative(query)), replace(query, progress=False)
    band = averages.average(query, other_causes.cure, None, cohorts, name="cure")
    median, lower, upper = band.to_numpy()[0].tolist()
    return median, lower, upper


def representative(query: Query) -> pd.DataFrame:
    """A row for each fitted subject, or of very many, for some that stand for them all.

    Those lie at evenly spaced quantiles of the cure probability, so their average is far closer to
    the whole cohort's than a random sample's would be.
    """
    outcomes = query.state.schema.outcomes
    cohort = first_spells(outcomes, query.state.rows(None))
    if len(cohort) <= _MOST_ROWS:
        return cohort
    cohort = cohort.rename(columns=str)
    cure = replace(query, point=True, progress=False).predict(cohort, other_causes.cure)
    order = cure.to_numpy()[:, 0].argsort()
    names = [x for x in (outcomes.weights, outcomes.sampling_weights) if x is not None]
    reached = cohort[names].to_numpy(float).prod(1)[order].cumsum()
    shares = (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS
    taken, times = np.unique(reached.searchsorted(shares * reached[-1]), return_counts=True)
    # Only a subject with a weight can be taken twice, and that weight now says how often.
    return cohort.iloc[order[taken]].assign(**dict(zip(names, (times, 1.0), strict=False)))
