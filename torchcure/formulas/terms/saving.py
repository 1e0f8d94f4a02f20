"""The saved forms of the terms, and what each must satisfy in a file."""

import numpy as np

from torchcure._records import LARGEST, expect, expect_number, expect_tensor, saved
from torchcure.formulas.design import Design
from torchcure.formulas.saving import are_levels
from torchcure.formulas.terms.groups import GroupColumns
from torchcure.formulas.terms.nets import NetColumns
from torchcure.formulas.terms.offsets import OffsetColumn
from torchcure.formulas.terms.ridges import RidgeColumns
from torchcure.formulas.terms.smooths import SmoothColumns
from torchcure.formulas.terms.strata import StrataColumn
from torchcure.networks.small import ensemble, shapes

_MOST_LABELS = 10**7


def _expect_one_column(x: Design) -> None:
    expect(len(x.columns) == 1 and not x.extras, "A term's x", "one column", x.columns)


def _check_smooth(term: SmoothColumns) -> None:
    _expect_one_column(term.x)
    ends, k = (term.low, term.mean, term.high), len(term.mixing)
    is_ordered = -LARGEST <= term.low <= term.mean <= term.high <= LARGEST and term.low < term.high
    expect(is_ordered, "A smooth's low, mean and high", "in order", ends)
    expect_tensor("A smooth's mixing", term.mixing, (max(k, 4), k - 2))
    if term.trend is not None:
        expect_tensor("A smooth's trend", term.trend, [k - 2])
    if term.warp is not None:
        centre, width = term.warp
        expect_number("A warp's width", width, 1 / LARGEST)
        first, last = np.arcsinh((np.array([term.low, term.high]) - centre) / width)
        expect(first < last, "A smooth's warp", "one that keeps its range's ends apart", term.warp)


def _check_strata(term: StrataColumn) -> None:
    levels = term.x.factors[0].levels if len(term.x.factors) == 1 else None
    is_sound = levels and 1 < len(levels) == len(term.x.columns) + 1
    expect(is_sound, "The x of strata", "one factor's levels but the first", term.x.columns)


def _check_group(term: GroupColumns) -> None:
    expect(term.labels, "A group's labels", "listed by column", term.labels)
    for name, own in term.labels.items():
        expect(are_levels(own, _MOST_LABELS), f"The labels of {name!r}", "distinct", own)
    expect_tensor("A group's cells", term.cells, (None, len(term.labels)), 0, dtype="int64")
    is_known = (term.cells < [len(own) for own in term.labels.values()]).all()
    is_sound = is_known and len(np.unique(term.cells, axis=0)) == len(term.cells)
    expect(is_sound, "A group's cells", "distinct, and among its labels", term.cells)
    if term.slope is not None:
        _expect_one_column(term.slope)


def _check_ridge(term: RidgeColumns) -> None:
    plain, width = term.plain, len(term.plain) + len(term.computed.columns)
    expect(width and len(set(plain)) == len(plain), "A ridge's columns", "distinct names", plain)
    expect_tensor("A ridge's centre", term.centre, [width])
    expect_tensor("A ridge's scale", term.scale, [width], 0)
    expect_tensor("A ridge's rotation", term.rotation, (width, None), -2, 2)
    # R'Rv = v for a random v, which costs far less than R'R.
    probe = np.random.default_rng(0).standard_normal(term.rotation.shape[1])
    is_rigid = np.allclose(term.rotation @ probe @ term.rotation, probe, 0, 1e-6)
    expect(is_rigid, "A ridge's rotation", "orthonormal", term.rotation)


def _check_net(term: NetColumns) -> None:
    design, p = term.inputs, len(term.inputs.columns)
    is_plain = [x.factors for x in design.interactions] == [[k] for k in range(len(design.factors))]
    is_plain &= all(x.levels or len(x.kept) == 1 for x in design.factors)
    expect(p and is_plain, "A net's inputs", "numbers or labels", design.columns)
    expect_tensor("A net's centre", term.centre, [p])
    expect_tensor("A net's spread", term.spread, [p], 1 / LARGEST)
    expect_tensor("A net's quantiles", term.quantiles, (None, p))
    for values, shape in zip(term.weights, shapes(p), strict=True):
        expect_tensor("A net's weights", values, shape)
    if (tangents := term.tangents) is None:
        raise ValueError("A net must have its tangent features.")
    expect_tensor("A net's signs", tangents.signs, [ensemble(term.weights).size], -1, 1, "int8")
    expect_tensor("A net's rotation", tangents.rotation, (None, None))
    expect_tensor("A net's trend", tangents.trend, (1 + p, tangents.size))


saved("offset", check=lambda term: _expect_one_column(term.x))(OffsetColumn)
saved("smooth", check=_check_smooth)(SmoothColumns)
saved("strata", check=_check_strata)(StrataColumn)
saved("group", check=_check_group)(GroupColumns)
saved("ridge", check=_check_ridge)(RidgeColumns)
saved("net", check=_check_net)(NetColumns)
