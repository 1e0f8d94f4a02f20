"""net(a, b, ...): small networks, linearised about their trained weights."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure._records import LARGEST, expect, expect_tensor, saved
from torchcure.columns.reading import Array, listed
from torchcure.formulas.design import Design, Variables
from torchcure.formulas.learning import Sample
from torchcure.formulas.parsing import Atom
from torchcure.formulas.tree import MAX_COLUMNS
from torchcure.model.data import CureData, case_weights
from torchcure.model.spec import Spec
from torchcure.model.terms import Part, Term
from torchcure.networks.small import ensemble, outputs, train
from torchcure.networks.tangents import MOST_FEATURES, Network, Tangents
from torchcure.nn.regression import model_for
from torchcure.posterior.options import make_generator
from torchcure.terms.base import (
    Asked,
    Band,
    Call,
    FormulaTerm,
    TermDraws,
    columns_of,
    design_of,
    many_inputs,
    require,
)

QUANTILES = 41
# In sds. Past about this an input is drawn in, so that a long tail does not own the features.
_SQUASH_SDS = 3.0
_ROWS_AT_ONCE = 20_000


@saved("net")
@dataclass(frozen=True, eq=False)
class NetColumns(FormulaTerm):
    """The term net(...). Its columns are the tangent features of small networks.

    Their straight part is the inputs' own fixed effects.

    It has no columns until `train_nets` has given it weights.

    Attributes:
        inputs: Makes the networks' p columns, with categories coded as the fixed effects code them.
        centre, spread: (p,), their means and sds in the fitted rows.
        quantiles: (QUANTILES, p), evenly spaced over the middle 99%, or the whole of a rare flag.
    """

    inputs: Design
    centre: Array
    spread: Array
    quantiles: Array
    weights: tuple[Tensor, ...] = ()
    tangents: Tangents | None = None
    name = function = "net"
    settings = ("prefix",)

    @classmethod
    def read(cls, call: Call, part: str, sample: Sample) -> Iterator[Asked]:
        plain, expressions = many_inputs(call, sample)
        require(
            len(plain) <= MAX_COLUMNS,
            f"It has {len(plain):,} inputs, and the limit is {MAX_COLUMNS}. Give it their leading "
            "principal components, or use ridge(...).",
        )
        inputs = [*(Atom("name", name) for name in plain), *expressions]
        shown = listed([x.text for x in inputs], MAX_COLUMNS)
        yield Asked(
            None,
            lambda: cls._untrained(inputs, sample),
            size=MOST_FEATURES,
            taken=plain + [name for x in expressions for name in columns_of(x, sample)],
            fixed=[(x,) for x in inputs],
            conflict=f"A part takes one net. Give all of the inputs to that of {shown}.",
        )

    @classmethod
    def _untrained(cls, atoms: list[Atom], sample: Sample) -> "NetColumns":
        (inputs, x), weights = design_of([(atom,) for atom in atoms], sample), sample.weights
        if wide := [x.name for x in inputs.factors if x.levels is None and len(x.kept) > 1]:
            raise ValueError(
                f"Each input of the term 'net' is one column, of numbers or labels, and "
                f"{wide[0]!r} gives several. Pass the column as it is: the networks bend it "
                "themselves."
            )
        if constant := np.array(inputs.columns)[np.ptp(x, axis=0) == 0].tolist():
            raise ValueError(f"In the term 'net', {listed(constant)} is constant. Leave it out.")
        centre = np.average(x, 0, weights)
        spread = np.sqrt(np.average((x - centre) ** 2, 0, weights))
        quantiles = np.quantile(x, np.linspace(0.005, 0.995, QUANTILES), axis=0, method="lower")
        is_rare = quantiles[0] == quantiles[-1]
        quantiles[0, is_rare], quantiles[-1, is_rare] = x.min(0)[is_rare], x.max(0)[is_rare]
        return cls(inputs, centre, spread, np.ascontiguousarray(quantiles))

    def effects(self, draws: TermDraws, band: Band) -> pd.DataFrame:
        """Each input's curve, centred. Those that move the predictor furthest come first."""
        tables, u = [], draws.coefficients
        for name, values, x in self.sweeps():
            curves = draws.fixed @ u.new_tensor(x).T + u @ u.new_tensor(self.at(x)).T
            table = band(curves - curves.mean(1, keepdim=True), pd.Index(values))
            tables.append(table.reset_index(drop=True).assign(input=name, value=values))
        tables.sort(key=lambda table: -np.ptp(table["median"].to_numpy()))
        return pd.concat(tables).set_index(["input", "value"])

    def sweeps(self) -> Iterator[tuple[str, list[float] | list[str], Array]]:
        """Vary one input at a time, with the others at their medians.

        Yields the input's name, its values, and the networks' columns at those values.
        """
        first = 0
        for factor in self.inputs.factors:
            columns = slice(first, first := first + len(factor.kept))
            if factor.levels is None:
                numbers = np.unique(self.quantiles[:, columns])
                values, block = numbers.tolist(), numbers[:, None]
            else:
                codes = np.array(factor.contrasts or np.eye(len(factor.levels)))
                values, block = list(map(str, factor.levels)), codes[:, factor.kept]
            x = np.tile(self.quantiles[len(self.quantiles) // 2], (len(values), 1))
            x[:, columns] = block
            yield factor.name, values, x

    @property
    def variables(self) -> Variables:
        return self.inputs.variables

    @property
    def fixed_columns(self) -> list[str]:
        return self.inputs.columns

    def term(self, part: Part) -> Term:
        return Term(self.name, part, self.tangents.size if self.tangents else 0)

    def matrix(self, frame: pd.DataFrame) -> Array:
        return self.at(self.inputs.matrix(frame))

    def at(self, x: Array) -> Array:
        """The features of the inputs' columns, (n, p)."""
        if self.tangents is None:
            return x[:, :0]
        return self.tangents.features(ensemble(self.weights), *self.scaled(x)).numpy()

    def scaled(self, x: Array) -> tuple[Tensor, Tensor]:
        """The inputs squashed for the networks, and standardised with a constant column."""
        standard = torch.from_numpy((x - self.centre) / self.spread)
        return _SQUASH_SDS * (standard / _SQUASH_SDS).asinh(), pad(standard, (1, 0), value=1.0)

    def check_saved(self) -> None:
        design, p = self.inputs, len(self.inputs.columns)
        is_plain = [x.factors for x in design.interactions] == [
            [k] for k in range(len(design.factors))
        ]
        is_plain &= all(x.levels or len(x.kept) == 1 for x in design.factors)
        expect(p and is_plain, "A net's inputs", "numbers or labels", design.columns)
        expect_tensor("A net's centre", self.centre, [p])
        expect_tensor("A net's spread", self.spread, [p], 1 / LARGEST)
        expect_tensor("A net's quantiles", self.quantiles, (None, p))
        for values in self.weights:
            expect_tensor("A net's weights", values, (None, None, None))
        found = outputs(self.weights, self.weights[0].new_zeros(1, p)).shape
        expect(found[1:] == (1,), "A net's layers", "such as give one output", found)
        if (tangents := self.tangents) is None:
            raise ValueError("A net must have its tangent features.")
        expect_tensor("A net's signs", tangents.signs, [ensemble(self.weights).size], -1, 1, "int8")
        expect_tensor("A net's rotation", tangents.rotation, (None, None))
        expect_tensor("A net's trend", tangents.trend, (1 + p, tangents.size))


def train_nets(
    designs: Mapping[Part, Design], data: CureData, spec: Spec, seed: int, progress: bool | None
) -> dict[Part, Design]:
    """Train each part's net on the rows that the sampler takes. Returns the changed designs."""
    extras = [(part, extra) for part, design in designs.items() for extra in design.extras]
    if not (nets := {part: x for part, x in extras if isinstance(x, NetColumns)}):
        return {}
    data, generator = data.to("cpu"), make_generator(torch.device("cpu"), seed, 1)
    rest = model_for(data, spec, [x.term(part) for part, x in extras if x is not nets.get(part)])
    scaled = {}
    for part, net in nets.items():
        places = [designs[part].columns.index(name) for name in net.inputs.columns]
        scaled[part] = net.scaled(getattr(data, part)[:, places].numpy())
    weights = train(rest, data, {part: x for part, (x, _) in scaled.items()}, generator, progress)

    def trained(part: Part, net: NetColumns) -> Design:
        network, counted = ensemble(weights[part]), case_weights(data) > 0
        tangents = Tangents.learn(network, *scaled[part], counted, generator, progress)
        if not tangents.size:
            raise ValueError(
                f"The term 'net' has nothing to add to the linear effects of "
                f"{listed(net.inputs.columns)}, which already give each of their values an effect "
                "of its own. Enter them as they are."
            )
        tangents = _without_trend(tangents, network, *scaled[part], case_weights(data))
        done = replace(net, weights=tuple(weights[part]), tangents=tangents)
        extras = tuple(done if x is net else x for x in designs[part].extras)
        return replace(designs[part], extras=extras)

    return {part: trained(part, net) for part, net in nets.items()}


def _without_trend(
    tangents: Tangents, network: Network, inputs: Tensor, x: Tensor, weights: Tensor
) -> Tangents:
    """The features with no weighted regression on x over all the rows.

    They were learnt from an unweighted sample. A trend that is left in them would be missing from
    the fixed effects, which are reported as the least-squares slopes of the whole surface.
    """
    weighted = x * weights.to(x)[:, None]
    products = sum(
        weighted[rows].T @ tangents.features(network, inputs[rows], x[rows])
        for rows in torch.arange(len(x), device=x.device).split(_ROWS_AT_ONCE)
    )
    return replace(tangents, trend=tangents.trend + torch.linalg.pinv(weighted.T @ x) @ products)
