"""The cost of a training step with our head, beside one with torchsurv's Weibull loss."""

from collections.abc import Callable
from time import perf_counter

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torchsurv.loss.weibull import neg_log_likelihood_weibull

import torchcure as tc
from experiments.runner import Run

Step = Callable[[], None]


def steps(rows: int, encoder: str) -> list[Step]:
    """A step of Adam on one batch, with our loss and with theirs."""
    frame = tc.simulation.simulate(rows, seed=0)
    x, time = (torch.tensor(frame[names].to_numpy("float32")) for names in (["w1", "w2"], "time"))
    event = torch.tensor(frame["event"].to_numpy() == 1)
    head = tc.CureHead.from_outcomes(time, event)

    def ours(outputs: Tensor) -> Tensor:
        return head.loss(head(*outputs.unbind(-1)), time, event, dataset_size=rows)

    def theirs(outputs: Tensor) -> Tensor:
        return neg_log_likelihood_weibull(outputs, event, time)

    def step_with(loss: Callable[[Tensor], Tensor], *others: Tensor) -> Step:
        hidden = [nn.Linear(2, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, 2)]
        network = nn.Sequential(*hidden) if encoder == "MLP" else nn.Linear(2, 2)
        optimizer = torch.optim.Adam([*network.parameters(), *others], lr=1e-4)

        def step() -> None:
            optimizer.zero_grad()
            loss(network(x)).backward()
            optimizer.step()

        return step

    return [step_with(ours, head.phi), step_with(theirs)]


def microseconds(step: Step, repeats: int = 10) -> float:
    start = perf_counter()
    for _ in range(repeats):
        step()
    return 1e6 * (perf_counter() - start) / repeats


def main() -> None:
    run, results = Run.from_command_line("head_step", __doc__), []
    torch.manual_seed(0)
    for encoder in ("MLP", "linear"):
        for rows in (64, 256, 1024, 4096):
            # They take turns, so that a busy machine slows both alike.
            pair, rounds = steps(rows, encoder), range(1 if run.quick else 40)
            ours, theirs = np.median([[microseconds(step) for step in pair] for _ in rounds], 0)
            results.append({"encoder": encoder, "rows": rows, "ours": ours, "weibull": theirs})
    run.publish("head_step", pd.DataFrame(results).eval("ratio = ours / weibull"))


if __name__ == "__main__":
    main()
