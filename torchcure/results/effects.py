"""A penalized term's effects as a user reads them: by level, along a curve, or by column."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure._settings import check_choice
from torchcure.columns.reading import listed
from torchcure.formulas.terms.groups import GroupColumns
from torchcure.formulas.terms.nets import NetColumns
from torchcure.formulas.terms.ridges import RidgeColumns
from torchcure.formulas.terms.smooths import SmoothColumns
from torchcure.formulas.terms.strata import StrataColumn
from torchcure.frames.state import FitState
from torchcure.model.layout import PARTS
from torchcure.model.terms import Term
from torchcure.nn.regression import coefficients_of
from torchcure.posterior.run import Run
from torchcure.predictions.bands import BAND
from torchcure.predictions.chunks import Quantity, slices

_POINTS = 101
_BLOCK = 128
# Past this, `draws` leaves a ridge in the few directions that were sampled.
_MOST_RIDGE_BYTES = 10**9


def find_term(state: FitState, name: str, part: str) -> Term:
    """The penalized term of that name, whatever its spaces, backticks and outer parentheses."""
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
    return re.sub(r",k=\d+\)$", ")", given) in (own, f"({own})")


def effects(state: FitState, term: Term, level: float) -> pd.DataFrame:
    extra, run = state.schema.others[term], state.run
    if isinstance(extra, StrataColumn):
        raise ValueError(
            f"The term {term.name!r} gives each level a whole baseline, and so no one effect. "
            "Compare its levels over time with hazard_ratio(...) or survival(...)."
        )
    coefficients = coefficients_of(run.model, run.w.flatten(0, 1), [term])
    u = coefficients[term.key]
    if isinstance(extra, SmoothColumns):
        (x,) = extra.x.columns
        grid = extra.grid(_POINTS)
        slope = coefficients[term.part][:, state.schema.fixed[term.part].index(x)]
        curves = slope.outer(u.new_tensor(grid - extra.mean)) + u @ u.new_tensor(extra.at(grid)).T
        return pd.DataFrame(_band(curves, level), pd.Index(grid, name=x), BAND)
    if isinstance(extra, NetColumns):
        places = [state.schema.fixed[term.part].index(x) for x in extra.inputs.columns]
        return _by_input(extra, coefficients[term.part][:, places], u, level)
    blocks = _by_column(extra, u, _sd(run, term)) if isinstance(extra, RidgeColumns) else [u]
    return pd.DataFrame(np.concatenate([_band(x, level) for x in blocks]), labels(extra), BAND)


def _by_input(net: NetColumns, slopes: Tensor, u: Tensor, level: float) -> pd.DataFrame:
    """Each input's curve, centred. Those that move the predictor furthest come first."""
    tables = []
    for name, values, x in net.sweeps():
        curves = slopes @ u.new_tensor(x).T + u @ u.new_tensor(net.at(x)).T
        band = _band(curves - curves.mean(1, keepdim=True), level)
        tables.append([(name, value, *row) for value, row in zip(values, band, strict=True)])
    tables.sort(key=lambda rows: -np.ptp([row[2] for row in rows]))
    table = pd.DataFrame([row for rows in tables for row in rows], None, ["input", "value", *BAND])
    return table.set_index(["input", "value"])


def _band(values: Tensor, level: float) -> np.ndarray:
    quantity = Quantity(
        lambda rows: lambda _: values[:, rows, None], len(values), values.shape[1], 1
    )
    return quantity.band(level)[:, 0]


def labels(extra: object) -> pd.Index | None:
    """A group's levels, or a ridge's columns. A smooth's coefficients have no names."""
    if isinstance(extra, RidgeColumns):
        return pd.Index(extra.columns, name="column")
    if not isinstance(extra, GroupColumns):
        return None
    index = pd.MultiIndex.from_tuples(extra.levels, names=list(extra.labels))
    return index if index.nlevels > 1 else index.get_level_values(0)


def _sd(run: Run, term: Term) -> Tensor:
    """σ, (draws, 1)."""
    log_tau = run.trace.log_tau.flatten(0, 1)[:, run.model.layout.penalized.index(term), None]
    return (log_tau / -2).exp()


def _by_column(ridge: RidgeColumns, u: Tensor, sd: Tensor) -> Iterator[Tensor]:
    """Blocks (draws, columns) of the coefficients per unit of each column as it was given.

    Turned columns have V u + σ (I − VV') ε for a standard normal ε, since the data say nothing
    outside their span V. Each block of ε is drawn twice, so that the whole is never held.
    """
    blocks, scale = list(slices(len(ridge.scale), _BLOCK)), u.new_tensor(ridge.scale)
    if not ridge.rotation.size:
        yield from (u[:, own] * scale[own] for own in blocks)
        return

    def noise(own: slice) -> Tensor:
        generator = torch.Generator().manual_seed(own.start)
        shape = (len(u), own.stop - own.start)
        return sd * torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(u)

    span = torch.from_numpy(ridge.span).to(u)
    inside = u[:, : span.shape[1]] - sum(noise(own) @ span[own] for own in blocks)
    yield from ((inside @ span[own].T + noise(own)) * scale[own] for own in blocks)


def draws(state: FitState) -> dict[str, Tensor]:
    """A run's draws, with each ridge's by column."""
    run, named = state.run, state.run.draws
    for term, extra in state.schema.others.items():
        if not isinstance(extra, RidgeColumns):
            continue
        sampled = named.pop(term.key)
        u, width = sampled.flatten(0, 1), len(extra.scale)
        if extra.rotation.size and 8 * len(u) * width > _MOST_RIDGE_BYTES:
            named[f"{term.key} (rotated)"] = sampled
            continue
        values = u.new_empty(len(u), width)
        blocks = _by_column(extra, u, _sd(run, term).to(u))
        for own, block in zip(slices(width, _BLOCK), blocks, strict=True):
            values[:, own] = block
        named[term.key] = values.unflatten(0, sampled.shape[:2])
    return named
