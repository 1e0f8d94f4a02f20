"""Effective draws a second against NumPyro and, if it is installed, nutpie. Run it alone.

Contenders take turns, and each figure is a median over the rounds. ESS is the least bulk ESS
over the coefficients, by one estimator for all. A peer's varies tenfold with its seed, so the
headline race takes many rounds.
"""

import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchcure as tc
from experiments.peer_model import PeerModel
from experiments.runner import Run
from torchcure.inference.diagnostics import mixing
from torchcure.likelihood.target import CureTarget

COHORTS = {
    "e1684": (tc.datasets.load_e1684, ["age", "ifn", "sex"]),
    "colon": (tc.datasets.load_colon, ["lev", "lev5fu", "node4", "age"]),
}
# Rounds against every peer, and in all against NumPyro.
PEER_ROUNDS = {"e1684": (50, 170), "colon": (11, 11)}
Contender = Callable[[int], tuple[float, ...]]  # from a seed to (seconds, bulk ESS, tail ESS)

VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "2 threads": {"threads": 2},
    "float32": {"dtype": torch.float32},
    "univariate": {"kernel": "univariate"},
    "Laplace": {"method": "laplace"},
}
COLD_STARTS = {
    "torchcure": """
import sys, pandas, torch, torchcure
torch.set_num_threads(1)
data, terms = pandas.read_json(sys.stdin), ["age", "ifn", "sex"]
torchcure.fit(data, time="time", event="event", incidence=terms, latency=terms).summary()
""",
    "NumPyro": """
import sys, pandas
from experiments.numpyro_peer import NumPyroPeer, PeerModel
data = pandas.read_json(sys.stdin)
x = data[["age", "ifn", "sex"]]
NumPyroPeer(PeerModel(data["time"], data["event"], x, x)).run_once()
""",
}


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    start = perf_counter()
    result = action()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return perf_counter() - start, result


def ours(
    data: pd.DataFrame, incidence: Any, latency: Any, threads: int = 1, **options: Any
) -> Contender:
    arguments = {"time": "time", "event": "event", "incidence": incidence, "latency": latency}

    def contend(seed: int) -> tuple[float, ...]:
        torch.set_num_threads(threads)
        seconds, fit = timed(
            lambda: tc.fit(data, **arguments, seed=seed, progress=False, **options)
        )
        torch.set_num_threads(1)
        return seconds, *fit.summary()[["ess_bulk", "ess_tail"]].min()

    return contend


def numpyro(model: PeerModel, **lengths: int) -> Contender:
    from experiments.numpyro_peer import NumPyroPeer  # Here, so that JAX is in no other's memory.

    peer = NumPyroPeer(model, **lengths)

    def contend(seed: int) -> tuple[float, ...]:
        # A new warm-up each time, so that one lucky or unlucky adaptation does not decide.
        peer.warm_up(seed)
        return judged(*peer.sample(seed))

    return contend


def nutpie(model: PeerModel) -> Contender:
    from experiments.nutpie_peer import NutpiePeer

    peer = NutpiePeer(model)
    return lambda seed: judged(*peer.sample(seed))


def judged(draws: np.ndarray, seconds: float) -> tuple[float, ...]:
    return seconds, *(float(ess.min()) for ess in mixing(torch.from_numpy(draws))[:2])


def race(contenders: dict[str, Contender], rounds: int, first: int = 0) -> pd.DataFrame:
    """A row for each contender in each round."""
    seeds = range(first, rounds)
    rows = [(seed, name, *run(seed)) for seed in seeds for name, run in contenders.items()]
    return pd.DataFrame(rows, columns=["seed", "contender", "seconds", "ess", "tail"])


def cold_start(script: str, _seed: int) -> tuple[float, ...]:
    rows = tc.datasets.load_e1684().to_json().encode()
    command = [sys.executable, "-W", "ignore", "-c", script]
    return timed(lambda: subprocess.run(command, input=rows, check=True))[0], np.nan, np.nan


def gradient_cost(
    data: pd.DataFrame, terms: list[str], device: str, calls: int
) -> dict[str, float]:
    """Microseconds for 64 chains' float32 gradient, and for as many exponentials as it takes."""
    rows = tc.CureData(data["time"], data["event"], data[terms], data[terms]).to(device)
    model = tc.PromotionTimeCure.from_data(rows)
    target = CureTarget.of([model], [rows]).to(torch.float32)
    w = target.start.expand(64, -1)[None].contiguous()
    # θ, the risk and θ(1 − F) for each row, and the hazard at each node.
    powers = torch.zeros(64 * (3 * len(rows) + len(model.head.baseline.node_basis)), device=device)
    actions = {"gradient": lambda: target.gradient(w), "exponentials": powers.exp2}
    times = [[timed(action)[0] for action in actions.values()] for _ in range(calls)]
    return dict(zip(actions, 1e6 * np.median(times, 0), strict=True))


def main() -> None:
    run = Run.from_command_line("speed", __doc__, device="cpu")
    device = run.arguments.device
    rounds = 1 if run.quick else 3
    brief = {"warmup": 5, "draws": 10} if run.quick else {}
    tables: dict[str, dict[str, pd.DataFrame]] = {"speed": {}, "variants": {}, "gradient": {}}
    for name, (load, terms) in list(COHORTS.items())[: 1 if run.quick else None]:
        data = load()
        variants = {
            label: ours(data, terms, terms, device=device, **brief, **options)
            for label, options in VARIANTS.items()
        }
        variants["Laplace"](0)  # The first fit in a process is slower.
        peer = PeerModel(data["time"], data["event"], data[terms], data[terms])
        rivals = {"NumPyro": numpyro(peer, **brief), "torchcure": variants["default"]}
        others = {"nutpie": nutpie(peer)} if find_spec("nutpie") and not run.quick else {}
        some, every = (1, 2) if run.quick else PEER_ROUNDS[name]
        races = [race(rivals | others, some), race(rivals, every, some)]
        tables["speed"][name] = pd.concat([table for table in races if len(table)])
        tables["variants"][name] = race(variants, rounds)
        tables["gradient"][name] = pd.DataFrame([gradient_cost(data, terms, device, 100 * rounds)])
    for name, parts in tables.items():
        run.publish(name, pd.concat(parts, names=["data"]).reset_index("data"))
    if not run.quick:
        starts = {name: partial(cold_start, script) for name, script in COLD_STARTS.items()}
        run.publish("cold_start", race(starts, rounds)[["contender", "seconds"]])


if __name__ == "__main__":
    warnings.simplefilter("ignore", tc.FollowUpWarning)
    main()
