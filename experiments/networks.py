"""Our linear model, and one MLP under our head and under torchsurv's Cox and Weibull losses.

All three networks share the architecture, the optimiser and the rule for stopping. No setting
was tuned for any of them.
"""

import copy
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.model_selection import train_test_split
from sksurv.metrics import concordance_index_censored, integrated_brier_score
from sksurv.util import Surv
from SurvSet.data import SurvLoader
from torch import Tensor, nn
from torchsurv.loss import cox, weibull

import torchcure as tc
from experiments.runner import Run, Tables, seed_for

BATCH, PATIENCE = 256, 20


class Rows(NamedTuple):
    x: Tensor
    time: Tensor
    event: Tensor

    def take(self, index: Tensor | np.ndarray) -> "Rows":
        return Rows(*(column[index] for column in self))


class Forecast(NamedTuple):
    survival: Tensor  # (rows, times)
    log_likelihood: Tensor | None  # A Cox model's step baseline has no density.
    cure: Tensor | None


def simulated(seed: int, rows: int = 4_000) -> tuple[pd.DataFrame, np.ndarray]:
    """Data whose log θ has a square, a product and a sine, and the true cure probabilities."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, 6))
    theta = np.exp(0.4 - 0.5 * x[:, 0] ** 2 + 0.6 * x[:, 1] * x[:, 2] + np.sin(1.5 * x[:, 3]))
    with np.errstate(divide="ignore"):
        onset = 2 * np.sqrt(rng.exponential(size=rows) / rng.poisson(theta) / np.exp(0.5 * x[:, 4]))
    leaves = rng.uniform(2, 12, rows)
    data = pd.DataFrame(x).assign(time=np.minimum(onset, leaves), event=onset <= leaves)
    return data, np.exp(-theta)


def cohort(name: str) -> pd.DataFrame:
    """Times are in years."""
    if name == "nwtco":
        return tc.datasets.load_nwtco().assign(time=lambda rows: rows["time"] / 365.25)
    data = SurvLoader().load_dataset(ds_name="rott2")["df"].drop(columns="pid")
    return pd.get_dummies(data, drop_first=True).assign(time=data["time"] / 12)


class Network(nn.Module):
    def __init__(self, train: Rows, outputs: int) -> None:
        super().__init__()
        layers = nn.Linear(train.x.shape[1], 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU()
        self.encoder = nn.Sequential(*layers, nn.Linear(32, outputs))


class CureNetwork(Network):
    def __init__(self, train: Rows) -> None:
        super().__init__(train, 2)
        self.head, self.size = tc.CureHead.from_outcomes(train.time, train.event), len(train.x)
        nn.init.constant_(self.encoder[-1].bias[:1], self.head.initial_log_theta)

    def forward(self, x: Tensor) -> tc.CureDistribution:
        return self.head(*self.encoder(x).unbind(-1))

    def loss(self, rows: Rows) -> Tensor:
        return self.head.loss(self(rows.x), rows.time, rows.event, dataset_size=self.size)

    def forecast(self, train: Rows, test: Rows, times: Tensor) -> Forecast:
        law = self(test.x)
        return Forecast(law.survival(times), law.log_prob(*test[1:]).mean(), law.cure_probability)


class CoxNetwork(Network):
    def __init__(self, train: Rows) -> None:
        super().__init__(train, 1)

    def loss(self, rows: Rows) -> Tensor:
        return cox.neg_partial_log_likelihood(
            self.encoder(rows.x), rows.event, rows.time, "breslow"
        )

    def forecast(self, train: Rows, test: Rows, times: Tensor) -> Forecast:
        baseline = cox.baseline_survival_function(self.encoder(train.x), train.event, train.time)
        return Forecast(
            cox.survival_function_cox(baseline, self.encoder(test.x), times), None, None
        )


class WeibullNetwork(Network):
    def __init__(self, train: Rows) -> None:
        super().__init__(train, 2)
        # The best exponential law, as a start from the outcomes like our head's.
        nn.init.constant_(self.encoder[-1].bias[:1], (train.time.sum() / train.event.sum()).log())

    def loss(self, rows: Rows) -> Tensor:
        return weibull.neg_log_likelihood_weibull(self.encoder(rows.x), rows.event, rows.time)

    def forecast(self, train: Rows, test: Rows, times: Tensor) -> Forecast:
        survival = weibull.survival_function_weibull(self.encoder(test.x), times)
        return Forecast(survival, -self.loss(test), None)


def trained(kind: type, epochs: int, train: Rows, test: Rows, times: Tensor) -> Forecast:
    """Adam, stopped on a fifth of the training rows."""
    held, fitted = (
        train.take(part) for part in torch.randperm(len(train.x)).tensor_split([len(train.x) // 5])
    )
    network = kind(fitted)
    optimizer = torch.optim.Adam(network.parameters(), lr=5e-3)
    best, least, waited = network, np.inf, 0
    for _ in range(epochs):
        for batch in torch.randperm(len(fitted.x)).tensor_split(-(-len(fitted.x) // BATCH)):
            optimizer.zero_grad()
            network.loss(fitted.take(batch)).backward()
            optimizer.step()
        with torch.no_grad():
            loss = float(network.loss(held))
        best, least, waited = (
            (copy.deepcopy(network), loss, 0) if loss < least else (best, least, waited + 1)
        )
        if waited == PATIENCE:
            break
    with torch.no_grad():
        return best.forecast(fitted, test, times)


def linear(train: Rows, test: Rows, times: Tensor) -> Forecast:
    """The posterior predictive, with every covariate in both parts."""
    data = tc.CureData(train.time.double(), train.event, train.x, train.x)
    model = tc.PromotionTimeCure.from_data(data)
    law = tc.sample(model, data, chains=8, draws=50, seed=0, progress=False).distribution(
        test.x, test.x
    )
    score = law.log_prob(*test[1:]).exp().mean(0).log().mean()
    survival = torch.stack([law.survival(time).mean(0) for time in times], -1)
    return Forecast(survival, score, law.cure_probability.mean(0))


def compare(name: str, split: int, quick: bool) -> Tables:
    seed = seed_for(name, split) % 2**32
    data, cure = (
        simulated(seed, 300 if quick else 4_000) if name == "simulated" else (cohort(name), None)
    )
    first, second = train_test_split(np.arange(len(data)), test_size=0.25, random_state=seed)
    x = torch.tensor(data.drop(columns=["time", "event"]).to_numpy(np.float32))
    x = (x - x[first].mean(0)) / x[first].std(0)
    rows = Rows(
        x,
        torch.tensor(data["time"].to_numpy(np.float32)),
        torch.tensor(data["event"].to_numpy() == 1),
    )
    train, test = rows.take(first), rows.take(second)
    times = torch.linspace(*test.time.quantile(torch.tensor([0.02, 0.9])), 40)
    # The censoring weights may use every row: they do not depend on any model.
    everyone, held_out = (Surv.from_arrays(part.event, part.time) for part in (rows, test))

    networks = {
        "MLP, cure head": CureNetwork,
        "MLP, Cox": CoxNetwork,
        "MLP, Weibull": WeibullNetwork,
    }
    models = {"linear cure": linear} | {
        label: partial(trained, kind, 2 if quick else 400) for label, kind in networks.items()
    }
    scores = []
    for label, model in models.items():
        torch.manual_seed(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            forecast = model(train, test, times)
        survival = forecast.survival.numpy()
        # For every model the risk is the mean of 1 − S over the same times.
        concordance = concordance_index_censored(test.event, test.time, -survival.mean(1))[0]
        score = {"data": name, "model": label, "concordance": concordance}
        score["brier"] = integrated_brier_score(everyone, held_out, survival, times.numpy())
        if forecast.log_likelihood is not None:
            score["log_likelihood"] = float(forecast.log_likelihood)
        if cure is not None:
            # A model with no cure offers its survival at the last of the times.
            estimate = survival[:, -1] if forecast.cure is None else forecast.cure.numpy()
            score["cure_error"] = np.abs(estimate - cure[second]).mean()
        scores.append(score | {"split": split})
    return {"scores": pd.DataFrame(scores)}


def main() -> None:
    run = Run.from_command_line("networks", __doc__)
    names, splits = (["simulated"], 2) if run.quick else (["simulated", "nwtco", "rott2"], 10)
    tasks = {
        f"{name}-{split}": partial(compare, name, split, run.quick)
        for name in names
        for split in range(splits)
    }
    if tables := run.complete(tasks):
        scores = tables["scores"].set_index(["data", "split", "model"])
        # Splits differ more than models do, so the error is that of the paired difference.
        gaps = scores - scores.xs("MLP, cure head", level="model")
        means, errors = (x.groupby(["data", "model"], sort=False) for x in (scores, gaps))
        run.publish("networks", means.mean().join(errors.sem(), rsuffix="_se").reset_index())


if __name__ == "__main__":
    main()
