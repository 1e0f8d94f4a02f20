"""The cost of a training step with our head, beside one with torchsurv's Weibull loss.

`--compile 1` also times one case under `torch.compile`, which needs a C++ compiler.
"""

import warnings
from collections.abc import Callable
from time import process_time

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torchsurv.loss.weibull import neg_log_likelihood_weibull

import torchcure as tc
from experiments.runner import Run

Step = Callable[[], None]


def steps(rows: int, encoder: str, compile: bool = False) -> list[Step]:
    """A step of Adam on one batch, with our loss, with theirs, and perhaps with ours compiled."""
    frame = tc.simulation.simulate(rows, seed=0)
    x, time = (torch.tensor(frame[names].to_numpy("float32")) for names in (["w1", "w2"], "time"))
    event = torch.tensor(frame["event"].to_numpy() == 1)
    with warnings.catch_warnings(action="ignore", category=tc.FollowUpWarning):
        head = tc.CureHead.from_outcomes(time, event)

    def ours(outputs: Tensor) -> Tensor:
        return head.loss(head(*outputs.unbind(-1)), time, event, dataset_size=rows)

    def theirs(outputs: Tensor) -> Tensor:
        return neg_log_likelihood_weibull(outputs, event, time)

    def step_with(loss: Callable[[Tensor], Tensor], *others: Tensor, compile: bool = False) -> Step:
        hidden = [nn.Linear(2, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, 2)]
        network = nn.Sequential(*hidden) if encoder == "MLP" else nn.Linear(2, 2)
        optimizer = torch.optim.Adam([*network.parameters(), *others], lr=1e-4)

        def forward() -> Tensor:
            return loss(network(x))

        compute = torch.compile(forward, fullgraph=True) if compile else forward

        def step() -> None:
            optimizer.zero_grad()
            compute().backward()
            optimizer.step()

        return step

    compiled = [step_with(ours, head.phi, compile=True)] if compile else []
    return [step_with(ours, head.phi), step_with(theirs), *compiled]


def microseconds(step: Step, repeats: int = 10) -> float:
    start = process_time()
    for _ in range(repeats):
        step()
    return 1e6 * (process_time() - start) / repeats


def main() -> None:
    run, results = Run.from_command_line("head_step", __doc__, compile=0), []
    torch.manual_seed(0)
    for encoder in ("MLP", "linear"):
        for rows in (64, 256, 1024, 4096):
            # They take turns, so that a busy machine slows both alike.
            compile = bool(run.arguments.compile) and (encoder, rows) == ("MLP", 256)
            each, rounds = steps(rows, encoder, compile), range(1 if run.quick else 15)
            times = np.median([[microseconds(step) for step in each] for _ in rounds], 0)
            named = dict(zip(("ours", "weibull", "compiled"), times, strict=False))
            results.append({"encoder": encoder, "rows": rows} | named)
    run.publish("head_step", pd.DataFrame(results).eval("ratio = ours / weibull"))


if __name__ == "__main__":
    main()
