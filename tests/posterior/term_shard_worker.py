"""One rank of a saved fit's model, on the rows of only some of its groups."""

import sys
from pathlib import Path

import torch
import torch.distributed as dist

import torchcure as tc
from tests.frames.term_cases import ROWS

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    dist.init_process_group("gloo")
    fit, shard = tc.load(folder / "a.fit"), ROWS[(ROWS["site"] < "c") == dist.get_rank()]
    data = tc.CureData(shard["time"], shard["event"], *fit.design_matrices(shard))
    posterior = tc.sample(fit.model, data, chains=32, draws=100, seed=1, group=dist.group.WORLD)
    torch.save(posterior, folder / f"{dist.get_rank()}.pt")
    dist.destroy_process_group()
