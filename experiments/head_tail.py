"""At which log risk a network's loss should take the thin tail, judged against `tc.fit`."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

import torchcure as tc
from experiments.runner import Run
from torchcure.nn.distribution import curve_behind

# None is the head's own loss.
RULES: dict[str, Callable[[Tensor], Tensor] | None] = {
    "A log risk of 0": torch.zeros_like,
    "The batch's mean": torch.mean,
    "The row's own": torch.clone,
    "The row's own, moved towards 0": None,
}


def straggler() -> pd.DataFrame:
    frame = tc.datasets.load_e1684()[["time", "event", "age", "ifn", "sex"]].astype(float)
    frame.loc[frame["time"].idxmax(), "event"] = 1
    return frame


def strong_latency(n: int = 1000) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, n))
    rate = rng.poisson(np.exp(0.2 + 0.4 * a)) * np.exp(b)
    time = (rng.exponential(size=n) / np.maximum(rate, 1e-12)) ** (1 / 1.3)
    end = np.minimum(rng.uniform(0, 30, n), 15)
    return pd.DataFrame({"time": np.minimum(time, end), "event": time < end, "a": a, "b": b})


def trained(frame: pd.DataFrame, network: str, rule: str, steps: int) -> tc.CureDistribution:
    torch.manual_seed(0)
    data = tc.CureData(frame["time"], frame["event"], frame.iloc[:, 2:])
    x = (data.incidence - data.incidence.mean(0)) / data.incidence.std(0)
    hidden = [nn.Linear(x.shape[1], 8), nn.Tanh()] if network == "mlp" else []
    layers = nn.Sequential(*hidden, nn.Linear(8 if hidden else x.shape[1], 2)).double()
    head = tc.CureHead.from_outcomes(data.time, data.event, dtype=torch.float64)

    def predict() -> tc.CureDistribution:
        log_theta, log_risk = layers(x).unbind(-1)
        return head(log_theta, (x + 4) @ layers[0].weight[1] if network == "raw" else log_risk)

    def closure() -> Tensor:
        law, at = predict(), RULES[rule]
        if at is None:
            loss = head.loss(law, data.time, data.event, dataset_size=len(x), reduction="sum")
        else:
            tail = data.event * curve_behind(law).log_spent(at(law.log_risk))
            loss = head.penalty() - (law.log_prob(data.time, data.event) + tail).sum()
        # Normal priors on the weights: the fit's own, or an sd of 1 in the MLP.
        squares = sum(p.square().sum() for p in layers.parameters() if p.ndim == 2)
        loss = (loss + squares / 2 / (1 if hidden else 2.5**2)) / len(x)
        optimizer.zero_grad()
        loss.backward()
        return loss

    parameters = [head.phi, *layers.parameters()]
    optimizer = torch.optim.LBFGS(parameters, max_iter=steps, line_search_fn="strong_wolfe")
    optimizer.step(closure)
    with torch.no_grad():
        return predict()


def fitted(frame: pd.DataFrame) -> tc.Fit:
    names = list(frame.columns[2:])
    parts = {"incidence": names, "latency": names}
    return tc.fit(frame, time="time", event="event", method="laplace", seed=0, **parts)


def main() -> None:
    run, networks = Run.from_command_line("head_tail", __doc__), ("bias", "raw", "mlp")
    warnings.simplefilter("ignore", tc.FollowUpWarning)
    moved, strong, steps = straggler(), strong_latency(), 2 if run.quick else 250
    cure = fitted(moved).cure_probability(moved)["median"].mean()
    slopes = fitted(strong).summary().loc["latency", "median"]
    sd = (strong[slopes.index] @ slopes).std()
    rows = [{"rule": "The mean, in `tc.fit`", "bias": cure, "raw": cure, "sd": sd}]
    for rule in RULES:
        cures = {x: trained(moved, x, rule, steps).cure_probability.mean().item() for x in networks}
        sd = trained(strong, "raw", rule, steps).log_risk.std().item()
        rows.append({"rule": rule, **cures, "sd": sd})
    run.publish("head_tail", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
