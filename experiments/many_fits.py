"""`fit_many` against the best loop over `fit`, for an ESS of 400 each. Run it on an idle machine.

Each side first picks its quickest settings on other data sets. A fit that falls short of the ESS
is extended until it has it, and that time counts.
"""

import warnings
from itertools import product
from time import perf_counter

import pandas as pd

import torchcure as tc
from experiments.runner import Run
from torchcure.results.fit import state_of

ESS = 400
MODEL = {"time": "time", "event": "event", "incidence": "w1 + w2", "latency": "w1 + w2"}
# (chains, warm-up, draws)
SETTINGS = [
    (chains, warmup, total // chains)
    for chains, warmup, total in product((8, 16, 32), (20, 40), (480, 700))
]


def seconds_for(side: str, frames: list[pd.DataFrame], setting: tuple, device: str) -> float:
    options = dict(zip(("chains", "warmup", "draws"), setting, strict=True))
    options |= MODEL | {"seed": 0, "progress": False, "device": device}
    start = perf_counter()
    if side == "fit_many":
        fits = tc.fit_many(frames, **options)
    else:
        fits = [tc.fit(frame, **options) for frame in frames]
    for fit in fits:
        # The diagnostics are already there, and a summary would add the same cost to both sides.
        while not state_of(fit).run.mixing.ess_bulk[:5].min() >= ESS:
            fit.extend(options["draws"] // 2, progress=False)
    return perf_counter() - start


def main() -> None:
    run = Run.from_command_line("many_fits", __doc__, device="cpu")
    count, trial_count, rounds = (2, 1, 1) if run.quick else (200, 20, 3)
    frames = [tc.simulation.simulate(300, seed=seed) for seed in range(count + trial_count)]
    trial, frames, device = frames[:trial_count], frames[trial_count:], run.arguments.device
    tc.fit(trial[0], **MODEL, method="laplace")
    settings = SETTINGS[-1:] if run.quick else SETTINGS
    best = {
        side: min(settings, key=lambda setting: seconds_for(side, trial, setting, device))
        for side in ("loop over fit", "fit_many")
    }
    rows = [
        (side, *setting, seconds_for(side, frames, setting, device) / count)
        for _ in range(rounds)
        for side, setting in best.items()
    ]
    table = pd.DataFrame(rows, columns=["contender", "chains", "warmup", "draws", "seconds_each"])
    table = table.groupby("contender", sort=False).median().reset_index()
    run.publish("many_fits", table.assign(ratio=table["seconds_each"][0] / table["seconds_each"]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
