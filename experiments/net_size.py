"""The time and memory of net(...) as the rows grow. Each fit runs in a new process, on one core."""

import json
import subprocess
import sys
from functools import partial

import pandas as pd

from experiments.runner import HERE, Run, Tables

_WORKER = """
import json, os, sys, time, warnings
import torch, torchcure as tc
from experiments.net_bands import simulate
rows, method = int(sys.argv[1]), sys.argv[2]
torch.set_num_threads(1)
warnings.simplefilter("ignore")
data, new = simulate("wave", rows, 0), simulate("wave", 1_000, 1)
options = dict(time="time", event="event", method=method, seed=0, progress=False)
start = time.process_time()
fit = tc.fit(data, incidence="net(prefix='x_')", **options)
seconds = time.process_time() - start
status = open("/proc/self/status", encoding="utf-8") if os.path.exists("/proc") else []
peak = next((int(line.split()[1]) for line in status if "VmHWM" in line), float("nan"))
cure = fit.cure_probability(new)
found = dict(seconds=seconds, peak_gb=peak * 1024 / 1e9, parameters=fit.model.layout.size)
found["coverage"] = 100 * new["cure"].between(cure["lower"], cure["upper"]).mean()
print(json.dumps(found | dict(error=(cure["median"] - new["cure"]).abs().mean())))
"""


def measure(rows: int, method: str) -> Tables:
    command = [sys.executable, "-c", _WORKER, str(rows), method]
    output = subprocess.run(command, cwd=HERE.parent, check=True, stdout=subprocess.PIPE).stdout
    return {"size": pd.DataFrame([{"rows": rows, "method": method} | json.loads(output)])}


def main() -> None:
    run = Run.from_command_line("net_size", __doc__)
    cases = [(rows, "laplace") for rows in ([200] if run.quick else [2_000, 20_000, 200_000])]
    cases += [] if run.quick else [(2_000, "mcmc")]
    if tables := run.complete({f"{x}-{y}": partial(measure, x, y) for x, y in cases}):
        run.publish("net_size", tables["size"])


if __name__ == "__main__":
    main()
