"""A penalized term's effects as a user reads them: by level, along a curve, or by column."""

import re
from itertools import count

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure._settings import check_choice, check_number
from torchcure.columns.reading import listed
from torchcure.frames.state import FitState
from torchcure.imputation.pool import by_scaling
from torchcure.model.layout import PARTS
from torchcure.model.terms import Term
from torchcure.nn.regression import coefficients_of
from torchcure.posterior.options import derive_seed
from torchcure.posterior.run import Run
from torchcure.predictions.chunks import BAND, band
from torchcure.terms.base import Band, TermDraws


def find_term(state: FitState, name: str, part: str) -> Term:
    """The penalized term of that name, whatever its spaces, backticks, k= and outer parentheses."""
    check_choice("part", part, PARTS)
    if not isinstance(name, str):
        raise TypeError(f"term must be a name, such as '1 | centre' or 's(age)'; got {name!r}.")
    terms = [term for term in state.schema.others if term.is_penalized]
    alike = [t for t in terms if t.name == name] or [t for t in terms if _is_spelt(t, name)]
    if found := [term for term in alike if term.part == part]:
        return found[0]
    if alike:
        raise ValueError(
            f"The term {name!r} is not in the {part} part. Pass part={alike[0].part!r}."
        )
    known = f"It has {listed((term.key for term in terms), 20)}." if terms else "It has none."
    raise ValueError(
        f"The fit has no group, smooth or ridge called {name!r}. {known} The fixed effects are in "
        "summary()."
    )


def _is_spelt(term: Term, name: str) -> bool:
    own, given = (re.sub(r"[\s`]", "", text) for text in (term.name, name))
    return re.sub(r",k=\d+(?=\)$|,by=)", "", given) in (own, f"({own})")


def effects(state: FitState, term: Term, level: float) -> pd.DataFrame:
    """The table of a term's effects, with medians and equal-tailed intervals."""
    level = check_number("level", level, 0, 1)
    first, *others = by_scaling(state)

    def banded(values: Tensor, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(band(values.clone().unsqueeze(-1), level)[:, 0], index, BAND)

    # A pool's other members have draws of their own for each table that the term asks for.
    asked = list[tuple[Tensor, pd.Index]]()
    turns = count()

    def recorded(values: Tensor, index: pd.Index) -> pd.DataFrame:
        asked.append((values, index))
        return banded(values, index)

    def pooled(values: Tensor, index: pd.Index) -> pd.DataFrame:
        theirs = asked[next(turns) :: len(asked) // len(others)]
        return banded(torch.cat([values, *(_on_grid(*own, index) for own in theirs)]), index)

    for other in others:
        _effects(other, term, recorded)
    return _effects(first, term, pooled if others else banded)


def _on_grid(curves: Tensor, index: pd.Index, grid: pd.Index) -> Tensor:
    """Draws of a curve at another's points. Past its own range it is held level."""
    if index.equals(grid):
        return curves
    own, wanted = (x.get_level_values(-1).unique() for x in (index, grid))
    weights = np.stack([np.interp(wanted, own, unit) for unit in np.eye(len(own))])
    return (curves.unflatten(1, (-1, len(own))) @ curves.new_tensor(weights)).flatten(1)


def _effects(state: FitState, term: Term, table: Band) -> pd.DataFrame:
    extra, run = state.schema.others[term], state.run
    coefficients = coefficients_of(run.model, run.w.flatten(0, 1), [term])
    places = [state.schema.fixed[term.part].index(name) for name in extra.fixed_columns]
    fixed = coefficients[term.part][:, places]
    own = TermDraws(coefficients[term.key], _sd(run, term), fixed, _stream(run, term))
    return extra.effects(own, table)


def draws(state: FitState) -> dict[str, Tensor]:
    """A run's draws by name, with each term's as the term reports them."""
    if len(parts := by_scaling(state)) > 1:
        each = [draws(part) for part in parts]
        return {name: torch.cat([own[name] for own in each]) for name in each[0]}
    run, named = state.run, state.run.draws
    for term, extra in state.schema.others.items():
        if term.is_penalized and term.key in named:  # Parametric strata have no penalty.
            reported = extra.reported(term.key, named[term.key], _sd(run, term), _stream(run, term))
            named = {k: x for k, x in named.items() if k != term.key or k in reported} | reported
    return named


def _sd(run: Run, term: Term) -> Tensor:
    """σ, (draws, 1)."""
    log_tau = run.trace.log_tau.flatten(0, 1)[:, run.model.layout.penalized.index(term), None]
    return (log_tau / -2).exp()


def _stream(run: Run, term: Term) -> int:
    """The seed of a term's own random numbers. In a fit of an earlier release it is 0."""
    return run.stream and derive_seed(run.stream, run.model.layout.penalized.index(term))
