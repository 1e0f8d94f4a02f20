"""Default fits to many rows, beside another checkout's. Run it on an idle machine.

Each fit runs in a new process, after a small one has warmed it up. Contenders take
turns. `--against FOLDER` names the other checkout.
"""

import json
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd

from experiments.runner import HERE, Run, Tables
from experiments.size import cohort

# Half of such a fit's time can go to the system for fresh memory, which varies from run to run.
_LAPLACE_REPEATS = 4
# It may use only what every release offers.
_WORKER = """
import json, os, sys, time, warnings
import pandas as pd, torch, torchcure as tc
path, method, threads, seed = sys.argv[1:]
torch.set_num_threads(int(threads))
warnings.simplefilter("ignore")
data = pd.read_pickle(path)
x, z = ([name for name in data if name[0] == part] for part in "xz")
options = dict(time="time", event="event", incidence=x, latency=z, seed=int(seed), progress=False)
options["weights"] = "count" if "count" in data else None
tc.fit(data.sample(500, random_state=0), method="laplace", **options)
start = time.perf_counter()
fit = tc.fit(data, method=method, **options)
seconds, least = time.perf_counter() - start, fit.summary().min()
status = open("/proc/self/status", encoding="utf-8") if os.path.exists("/proc") else []
peak = next((int(line.split()[1]) for line in status if "VmHWM" in line), float("nan"))
found = dict(seconds=seconds, peak_gb=peak * 1024 / 1e9, ess=least["ess_bulk"])
warned = any(isinstance(warning, tc.ConvergenceWarning) for warning in fit.warnings)
print(json.dumps(found | dict(tail=least["ess_tail"], warned=warned)))
"""


def billing(rows: int) -> pd.DataFrame:
    """Three yes-or-no covariates a part, and whole units of time: a few thousand kinds of row."""
    data = cohort(rows, 3)
    return (data.filter(regex="^[xz]") > 0).assign(time=np.ceil(data["time"]), event=data["event"])


def measure(
    folder: str, path: str, method: str, threads: int, seed: int, **labels: object
) -> Tables:
    command = [sys.executable, "-c", _WORKER, path, method, str(threads), str(seed)]
    output = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout
    case = labels | {"method": method, "threads": threads, "seed": seed}
    return {"large": pd.DataFrame([case | json.loads(output)])}


def main() -> None:
    run = Run.from_command_line("large", __doc__, against="")
    scale, rounds = (1_000, 1) if run.quick else (1, 2)
    repeated = billing(1_000_000 // scale)
    frames = {
        "200,000 rows": cohort(200_000 // scale, 10),
        "1,000,000 rows": cohort(1_000_000 // scale, 10),
        "repeated": repeated,
        "counted": repeated.value_counts().reset_index(),
    }
    paths = {name: str((run.work / f"{k}.pkl").resolve()) for k, name in enumerate(frames)}
    for name, frame in frames.items():
        frame.to_pickle(paths[name])
    ours, other = str(HERE.parent), run.arguments.against
    sides = [
        ("ours", ours, 1),
        ("ours", ours, 2),
        *[("other", other, 1), ("other", other, 2)] * bool(other),
    ]
    cases = [(name, "mcmc", *side) for name in list(frames)[:2] for side in sides[:3]]
    cases += _LAPLACE_REPEATS * [("1,000,000 rows", "laplace", *side) for side in sides]
    cases += [(name, m, *sides[0]) for m in ("mcmc", "laplace") for name in list(frames)[2:]]
    tasks = {
        f"{seed}-{index}": partial(
            measure, folder, paths[name], method, threads, seed, data=name, contender=contender
        )
        for seed in range(rounds)
        for index, (name, method, contender, folder, threads) in enumerate(
            cases[-1:] if run.quick else cases
        )
    }
    if tables := run.complete(tasks):
        sizes = {name: len(frame) for name, frame in frames.items()}
        run.publish("large", tables["large"].assign(rows=lambda x: x["data"].map(sizes)))


if __name__ == "__main__":
    main()
