"""Posterior draws for a user's own trained modules."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchcure._pickling import pickle_as_contents
from torchcure._records import saved
from torchcure._torch_settings import with_default_settings
from torchcure.exceptions import DataWarning, warn
from torchcure.model.data import CureData, case_weights, demand
from torchcure.model.spec import Spec
from torchcure.model.terms import Part, Term
from torchcure.networks.modules import Modules, as_inputs
from torchcure.networks.tangents import PREDICTORS, Tangents, row_count
from torchcure.nn.distribution import CureDistribution
from torchcure.nn.regression import model_for
from torchcure.posterior.convergence import convergence_warning
from torchcure.posterior.options import Method, Options, choose_seed, make_generator
from torchcure.posterior.second_run import posterior_of
from torchcure.posterior.tensors import Posterior

# What the features may miss of the networks' own predictor: a share of its variance, or an sd.
_MOST_MISSED_SHARE, _NEGLIGIBLE_SD = 0.1, 0.1


class NetworkPosterior:
    """Posterior draws on trained networks' tangent features, from `sample_networks`."""

    def __init__(
        self, posterior: Posterior, modules: Modules, tangents: Mapping[Part, Tangents]
    ) -> None:
        self._posterior, self._modules, self._tangents = posterior, modules, tangents

    @property
    def partial(self) -> bool:
        """Whether sampling was interrupted before it had made the draws asked for."""
        return self._posterior.partial

    @with_default_settings
    def distribution(self, inputs: Any) -> CureDistribution:
        """The distribution of each row's event time under each draw, (draws, n)."""
        self._modules.check_unchanged()
        features = _features(self._modules, self._tangents, as_inputs(inputs), False)
        return self._posterior.distribution(*features)

    def __repr__(self) -> str:
        return f"Network{self._posterior!r}"


saved("network_posterior", in_files=False)(NetworkPosterior)
pickle_as_contents(NetworkPosterior)


@with_default_settings
def sample_networks(
    networks: nn.Module | Iterable[nn.Module],
    inputs: Any,
    time: Any,
    event: Any,
    *,
    entry: Any = None,
    upper: Any = None,
    weights: Any = None,
    background: Any = None,
    spec: Spec | None = None,
    method: Method = "mcmc",
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> NetworkPosterior:
    """Credible intervals for trained networks, from a cure model on their tangent features.

    Those are each row's gradients of log θ, and of the log risk, in the parameters that require
    gradients. Each part's are one penalized term, and the baseline is drawn afresh. Copies of
    the networks are run, in eval mode, so the networks themselves stay as they were.

    Args:
        networks: A module that returns a `CureDistribution`, or a list of them. Three that were
            stopped early on different rows do better than one.
        inputs: The training rows, as the networks take them: a tensor, a tuple of arguments or a
            dict of keywords, each with the rows first. Each tensor stays on its own device.
        time, event, entry, upper, weights, background: As in `CureData`.
        spec: By default that of the networks' heads.
        method, chains, warmup, draws, seed, progress: As in `fit`.

    Example:
        >>> import torch
        >>> import torchcure as tc
        >>> data = tc.simulation.simulate(300, seed=0)
        >>> x, outcomes = torch.tensor(data[["w1", "w2"]].values), (data["time"], data["event"])
        >>> layers = torch.nn.Linear(2, 1).double(), tc.CureHead.from_outcomes(*outcomes)
        >>> network = torch.nn.Sequential(*layers)  # Train it first.
        >>> options = {"method": "laplace", "draws": 500, "seed": 0}
        >>> posterior = tc.sample_networks(network, x, *outcomes, **options)
        >>> posterior.distribution(x[:5]).cure_probability.shape
        torch.Size([500, 5])
    """
    options = Options(method, "block", chains, warmup, draws, seed, torch.float64, progress, False)
    outcomes = {"entry": entry, "upper": upper, "weights": weights, "background": background}
    rows, inputs = CureData(time, event, **outcomes), as_inputs(inputs)
    if len(rows) != row_count(inputs):
        raise ValueError(f"inputs have {row_count(inputs):,} rows, and time has {len(rows):,}.")
    modules = Modules(networks, inputs)
    spec, rows = spec or modules.spec, rows.to(modules.weights[0].device)
    generator, tangents = make_generator(torch.device("cpu"), choose_seed(options.seed), 1), {}
    predictors = modules.outputs(inputs)
    demand(predictors.isfinite(), "The networks' predictions must be finite")
    ones, counted = torch.ones_like(predictors[:, :1]), case_weights(rows) > 0
    for part in PREDICTORS:
        if network := modules.network(part):
            tangents[part] = Tangents.learn(network, inputs, ones, counted, generator, progress)
    features = _features(modules, tangents, inputs, progress)
    terms = [Term("net", part, x.size) for part, x in tangents.items() if x.size]
    if not terms:
        raise ValueError(
            "No parameter that requires a gradient tells one row's prediction from another's. Call "
            "requires_grad_(True) on the layers that were trained."
        )
    for name, predictor, x in zip(PREDICTORS.values(), predictors.T, features, strict=True):
        _warn_if_missed(name, predictor, x)
    data = CureData(rows.time, rows.event, *features, **{x: getattr(rows, x) for x in outcomes})
    run = posterior_of(model_for(data, spec, terms), data, options)
    if warning := convergence_warning(run):
        warn(warning)
    return NetworkPosterior(Posterior(run), modules, tangents)


def _features(
    modules: Modules, tangents: Mapping[Part, Tangents], inputs: Any, progress: bool | None
) -> list[Tensor]:
    """Each part's tangent features, (n, k)."""
    ones = modules.weights[0].new_ones(row_count(inputs), 1, dtype=torch.float64)
    networks = {part: modules.network(part) for part in PREDICTORS}
    return [
        tangents[part].features(network, inputs, ones, progress) if network else ones[:, :0]
        for part, network in networks.items()
    ]


def _warn_if_missed(name: str, predictor: Tensor, features: Tensor) -> None:
    """Warn if the features cannot reproduce the networks' own predictor.

    The networks' outputs are not used, so whatever no weight can move would be lost.
    """
    x, y = features - features.mean(0), predictor - predictor.mean()
    slopes = torch.linalg.pinv(x.T @ x, hermitian=True) @ (y @ x)
    missed, whole = float((y - x @ slopes).square().mean()), float(y.square().mean())
    if missed > max(_MOST_MISSED_SHARE * whole, _NEGLIGIBLE_SD**2):
        warn(
            DataWarning(
                f"The tangent features miss {missed / whole:.0%} of the variance of the networks' "
                f"{name}, and the draws leave that part out. If it comes from an offset or a "
                "frozen layer, multiply it by a parameter that requires a gradient. Otherwise the "
                "networks may have learnt their rows by heart: stop them earlier."
            )
        )
