"""Between an estimator's columns and a fit's terms."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from torchcure.columns.reading import Array
from torchcure.formulas.learning import Terms
from torchcure.formulas.terms.ridges import RidgeColumns
from torchcure.formulas.terms.syntax import AskedRidge
from torchcure.formulas.tree import MAX_COLUMNS
from torchcure.frames.state import FitState
from torchcure.nn.regression import coefficients_of
from torchcure.predictions.point import posterior_mean


def part_terms(
    terms: Terms, part: str, frame: pd.DataFrame, labels: list[Hashable], is_shrunk: bool
) -> Any:
    """What to ask of the fit. `labels` are the caller's own for the frame's columns."""
    if isinstance(terms, str) and (terms == "all" or terms in frame.columns):
        terms = list(frame.columns) if terms == "all" else [terms]
    if not isinstance(terms, Iterable) or isinstance(terms, str | set | dict | pd.DataFrame):
        if is_shrunk:
            raise ValueError(
                f'To shrink the {part} part, set {part}="all" or list its columns; got {terms!r}. '
                "In a formula, write ridge(...) around them."
            )
        return terms
    called = dict(zip(labels, frame.columns, strict=True))
    # The data say nothing of a constant column, and its prior alone would only blur predictions.
    is_constant = (
        frame.notna().all() & ~frame.isin([np.inf, -np.inf]).any() & (frame.nunique() == 1)
    )
    constant = set(frame.columns[is_constant])
    names = [called.get(name, name) for name in terms]
    names = [name for name in names if name not in constant]
    if not is_shrunk and len(names) > MAX_COLUMNS:
        raise ValueError(
            f"The {part} part has {len(names):,} columns, and the limit is {MAX_COLUMNS} unless "
            f'they are shrunk. Set shrink="{part}".'
        )
    return AskedRidge(names, []) if is_shrunk and names else names


def mean_slopes(state: FitState, columns: list[str]) -> Array:
    """The incidence part's, by the given columns if it has no others, and else by its own."""
    terms = [term for term in state.schema.others if term.part == "incidence"]
    means = coefficients_of(state.run.model, posterior_mean(state.run), terms)
    slopes = list(zip(state.schema.incidence.columns, means["incidence"][1:].tolist(), strict=True))
    for term in terms:
        if isinstance(ridge := state.schema.others[term], RidgeColumns):
            u = means[term.key].cpu().numpy()
            u = ridge.span @ u[: ridge.span.shape[1]] if ridge.rotation.size else u
            slopes += zip(ridge.columns, u * ridge.scale, strict=True)
    total = pd.Series([x for _, x in slopes], [name for name, _ in slopes], float)
    total = total.groupby(level=0, sort=False).sum()
    is_plain = total.index.isin(columns).all()
    return np.array(total.reindex(columns, fill_value=0.0) if is_plain else total)
