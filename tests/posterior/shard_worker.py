"""One of two ranks, which hold shards of unequal size and unlike rows."""

import sys
from pathlib import Path

import torch
import torch.distributed as dist

import torchcure as tc

if __name__ == "__main__":
    dist.init_process_group("gloo")
    rank, group = dist.get_rank(), dist.group.WORLD
    frame = tc.simulation.simulate(300, seed=3).sort_values("time")
    shard = frame[:100] if rank == 0 else frame[100:]
    data = tc.CureData(shard["time"], shard["event"], shard[["w1", "w2"]], shard[["w1", "w2"]])
    model = tc.PromotionTimeCure.from_data(data, group=group)
    posterior = tc.sample(model, data, seed=rank, draws=100, group=group)
    mode = tc.find_mode(model, data, tau=5, group=group).w
    results = {"frame": frame, "mode": mode, "w": posterior.w, "posterior": posterior}
    torch.save(results, Path(sys.argv[1]) / f"{rank}.pt")
    dist.destroy_process_group()
