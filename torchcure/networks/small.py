"""The small networks behind a formula's net(...), and their training.

The rest of the model is held at its mode, and they take the place of their inputs' linear effects.
So their likelihood is the fit's own, whatever the design. All are trained side by side, as a batch.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import silu

from torchcure._console import progress_bar
from torchcure.likelihood.target import CureTarget
from torchcure.model.data import CureData, case_weights, outcomes_of
from torchcure.model.terms import Part
from torchcure.networks.tangents import PREDICTORS, Network
from torchcure.nn.regression import PromotionTimeCure
from torchcure.posterior.surrogate import mode_and_target

NETWORKS, UNITS = 3, 24

_FOLDS, _MOST_HELD = 5, 4_096
_RATE = 0.02
# Weight decay, and a group lasso that shuts out whole inputs. Both are over √events.
_DECAY, _LASSO = 6.6, 0.12
_EVENTS_IN_BATCH, _BATCH_ROWS = 128, (256, 1_024)
_STEPS_IN_ROUND, _MOST_ROUNDS, _PATIENCE = 10, 200, 20


def outputs(weights: Sequence[Tensor], x: Tensor) -> Tensor:
    """Each network's output, (networks, rows), for inputs (rows, p) or (networks, rows, p)."""
    for slopes, biases in zip(weights[:4:2], weights[1:4:2], strict=True):
        x = silu(x @ slopes + biases)
    return (x @ weights[4] + weights[5]).squeeze(-1)


def ensemble(weights: Sequence[Tensor]) -> Network:
    """The sum of the networks' outputs, as a function of their weights."""
    return Network(lambda values, x: outputs(values, x).sum(0), weights)


@torch.enable_grad()
def train(
    rest: PromotionTimeCure,
    data: CureData,
    inputs: Mapping[Part, Tensor],
    generator: torch.Generator,
    progress: bool | None,
) -> dict[Part, list[Tensor]]:
    """Train networks on each part's inputs, (n, p), and return their weights.

    Each network is scored on its own held-out fifth of the rows.

    They stop where the mean of those scores is best. If it never beats the linear effects', they
    have learnt only noise, and the untrained weights are returned.

    Args:
        rest: A model of `data` without the networks. It is moved to its mode.
    """
    loss = _Loss(rest, data, inputs)
    weights = {part: _initial(x.shape[1], generator) for part, x in inputs.items()}
    flat = [weight for layers in weights.values() for weight in layers]
    held, fitted = _folds(data, generator)
    root = math.sqrt(max(float(case_weights(data) @ data.event.double()), 10.0))
    optimizer = torch.optim.AdamW(flat, _RATE, weight_decay=_DECAY / root, fused=True)
    wanted = _EVENTS_IN_BATCH * len(data) // int(data.event.sum())
    batch = min(max(wanted, _BATCH_ROWS[0]), _BATCH_ROWS[1], fitted.shape[1])

    linear, least, waited = float(loss({}, held).mean()), math.inf, 0
    best = _copies(weights)
    with progress_bar(_MOST_ROUNDS, progress, task="Training") as bar:
        for _ in range(_MOST_ROUNDS):
            with torch.no_grad():
                score = float(loss(weights, held).mean())
            if score < least:
                best, least, waited = _copies(weights) if score < linear else best, score, 0
            elif (waited := waited + 1) == _PATIENCE:
                break
            for places in torch.randint(
                fitted.shape[1], (_STEPS_IN_ROUND, batch), generator=generator
            ):
                lasso = sum(layers[0].norm(dim=2).sum() for layers in weights.values())
                optimizer.zero_grad()
                (loss(weights, fitted[:, places]).sum() + _LASSO / root * lasso).backward()
                optimizer.step()
            bar.update()
        bar.total = bar.n  # To stop early is to finish.
    return best


def _copies(weights: Mapping[Part, Sequence[Tensor]]) -> dict[Part, list[Tensor]]:
    return {
        part: [weight.detach().clone() for weight in layers] for part, layers in weights.items()
    }


class _Loss:
    """Each network's negative log-likelihood per event, on rows of its own."""

    @torch.no_grad()
    def __init__(
        self, rest: PromotionTimeCure, data: CureData, inputs: Mapping[Part, Tensor]
    ) -> None:
        search, _ = mode_and_target(CureTarget.of([rest], [data]), tolerance=0.1)
        rest.assign(search.expansion.point[0, 0])
        data = rest.head.baseline.tail.seen(data, rest.head.horizon)
        self.data, self.inputs = outcomes_of(data), inputs
        self.event_rate = (case_weights(data) * data.event).mean()
        self.distribution, self.linear = rest(data.incidence, data.latency).detach(), {}
        for part, x in inputs.items():
            centred = x - x.mean(0)
            inverse = torch.linalg.pinv(centred.T @ centred, hermitian=True)
            slopes = inverse @ (getattr(self.distribution, PREDICTORS[part]) @ centred)
            self.linear[part] = centred @ slopes

    def __call__(self, weights: Mapping[Part, Sequence[Tensor]], rows: Tensor) -> Tensor:
        some, distribution = self.data[rows.flatten()], self.distribution[rows.flatten()]
        for part, layers in weights.items():
            gain = outputs(layers, self.inputs[part][rows]) - self.linear[part][rows]
            name = PREDICTORS[part]
            moved = getattr(distribution, name) + gain.flatten()
            distribution = replace(distribution, **{name: moved})
        scores = distribution.log_prob(
            some.time, some.event, entry=some.entry, upper=some.upper, background=some.background
        )
        return -(scores * case_weights(some)).view(rows.shape).mean(1) / self.event_rate


def _initial(inputs: int, generator: torch.Generator) -> list[Tensor]:
    """Starting weights and biases of two hidden layers and the output, drawn as in `nn.Linear`."""
    weights = []
    for fan_in, fan_out in ((inputs, UNITS), (UNITS, UNITS), (UNITS, 1)):
        for rows in (fan_in, 1):
            u = torch.rand(NETWORKS, rows, fan_out, generator=generator, dtype=torch.float64)
            weights.append(((2 * u - 1) / fan_in**0.5).requires_grad_())
    return weights


def _folds(data: CureData, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Each network's held-out rows and its others. The folds have equal shares of the events."""
    rows = case_weights(data).nonzero()[:, 0]
    rows = rows[torch.randperm(len(rows), generator=generator)]
    rows = rows[data.event[rows].argsort(stable=True)]
    stride = max(_FOLDS, -(-len(rows) // _MOST_HELD))
    is_held = torch.arange(len(rows)) % stride == 0
    turns = torch.stack([rows.roll(-k) for k in range(NETWORKS)])
    return turns[:, is_held], turns[:, ~is_held]
