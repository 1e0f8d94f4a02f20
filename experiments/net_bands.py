"""The bands of net(...) and of `sample_networks`, against true cure probabilities.

The method's settings were chosen on the first three truths, and on three more that are not here.
"""

import copy
import warnings
from collections.abc import Callable
from functools import partial
from time import process_time

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

import torchcure as tc
from experiments.runner import Run, Tables, seed_for

COLUMNS = [f"x_{k}" for k in range(8)]
# log θ, from the columns.
TRUTHS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "wave": lambda x: np.sin(1.5 * x[0]) + 0.5 * x[1] * x[2] - 0.3,
    "bowl": lambda x: 0.3 * (x[:3] ** 2).sum(0) - 1.1,
    "linear": lambda x: 0.6 * x[0] - 0.4 * x[1] + 0.2 * x[2] - 0.2,
    "saddle": lambda x: 0.35 * (x[0] ** 2 - x[1] ** 2) + 0.4 * x[2] - 0.2,
    "gate": lambda x: 1.6 * np.tanh(x[1]) / (1 + np.exp(-2 * x[0])) + 0.3 * x[2] - 0.2,
    "ripples": lambda x: 0.5 * sum(np.cos(1.2 * x[k] + k) for k in range(4)) - 0.1,
    "peak": lambda x: 0.9 - 0.9 * np.log1p((x[:3] ** 2).sum(0)) + 0.4 * x[3] * np.tanh(x[4]),
    "jump": lambda x: 1.5 * (x[0] > 0.3) + 0.3 * x[1] - 0.8,
}
FORMULAS = {
    "net": "net(prefix='x_')",
    "linear": " + ".join(COLUMNS),
    "smooths": " + ".join(f"s({name})" for name in COLUMNS),
}


def simulate(truth: str, rows: int, seed: int) -> pd.DataFrame:
    """Normal columns and a Weibull latency, with follow-up that reaches the plateau."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((len(COLUMNS), rows))
    theta = np.exp(TRUTHS[truth](x))
    with np.errstate(divide="ignore"):
        onset = 3 * (rng.exponential(size=rows) / rng.poisson(theta)) ** (1 / 1.5)
    leaves = rng.uniform(4, 14, rows)
    outcomes = {"time": np.minimum(onset, leaves), "event": onset <= leaves}
    return pd.DataFrame(x.T, columns=COLUMNS).assign(**outcomes, cure=np.exp(-theta))


def trained(x: Tensor, time: Tensor, event: Tensor, fold: int) -> nn.Module:
    """A network as a user might train it: plain Adam, stopped on a fifth of the rows."""
    layers = nn.Linear(8, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, 1)
    head, held = tc.CureHead.from_outcomes(time, event), torch.arange(len(x)) % 5 == fold
    network, least, waited = nn.Sequential(*layers, head), np.inf, 0
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    while (waited := waited + 1) < 30:
        optimizer.zero_grad()
        head.loss(network(x[~held]), time[~held], event[~held], dataset_size=len(x)).backward()
        optimizer.step()
        with torch.no_grad():
            loss = -network(x[held]).log_prob(time[held], event[held]).mean()
        if loss < least:
            best, least, waited = copy.deepcopy(network), loss, 0
    return best


def band(model: str, data: pd.DataFrame, new: pd.DataFrame, **options: object) -> np.ndarray:
    """The new rows' median, lower and upper cure probabilities."""
    if model in FORMULAS:
        fit = tc.fit(data, time="time", event="event", incidence=FORMULAS[model], **options)
        return fit.cure_probability(new).to_numpy().T
    x, x_new = (torch.tensor(rows[COLUMNS].to_numpy(np.float32)) for rows in (data, new))
    outcomes = torch.tensor(data["time"].to_numpy()), torch.tensor(data["event"].to_numpy())
    networks = [trained(x, *outcomes, fold) for fold in range(3)]
    cure = tc.sample_networks(networks, x, *outcomes, **options).distribution(x_new)
    return np.quantile(cure.cure_probability, [0.5, 0.025, 0.975], 0)


def assess(truth: str, model: str, method: str, repeat: int, quick: bool) -> Tables:
    seed = seed_for("net_bands", truth, repeat)
    data, new = simulate(truth, 200 if quick else 2_000, seed), simulate(truth, 1_000, seed + 1)
    options = {"method": method, "draws": 1_000 if method == "laplace" else None, "seed": seed}
    torch.manual_seed(seed)
    start = process_time()
    with warnings.catch_warnings(action="ignore"):
        median, lower, upper = band(model, data, new, **options, progress=False)
    scores = {
        "coverage": 100 * new["cure"].between(lower, upper).mean(),
        "width": (upper - lower).mean(),
        "error": (median - new["cure"]).abs().mean(),
        "seconds": process_time() - start,
    }
    return {"scores": pd.DataFrame([{"truth": truth, "model": model, "method": method} | scores])}


def main() -> None:
    run = Run.from_command_line("net_bands", __doc__, repeats=2, method="laplace")
    cases = [("wave", "net", "laplace", 0)]
    if not run.quick:
        models, repeats = [*FORMULAS, "sample_networks"], range(run.arguments.repeats)
        method = run.arguments.method
        cases = [(x, model, method, k) for k in repeats for x in TRUTHS for model in models]
    if tables := run.complete(
        {"-".join(map(str, x)): partial(assess, *x, run.quick) for x in cases}
    ):
        scores = tables["scores"].groupby(["truth", "model", "method"], sort=False)
        errors = scores[["coverage", "error"]].sem()
        run.publish("net_bands", scores.mean().join(errors, rsuffix="_se").reset_index())


if __name__ == "__main__":
    main()
