"""One of two ranks. It saves its gradients under DDP, and those of a lone process on all rows."""

import copy
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torchcure.nn.head import CureHead


class Network(nn.Module):
    def __init__(self, head):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 2))
        self.head = head

    def forward(self, x):
        return self.head(*self.encoder(x).unbind(-1))


def step(network, forward, x, time, event):
    network.zero_grad()
    network.head.loss(forward(x), time, event, dataset_size=40).backward()
    gradients = {name: parameter.grad.clone() for name, parameter in network.named_parameters()}
    torch.optim.SGD(network.parameters(), lr=0.1).step()
    return gradients


def main(folder):
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    torch.manual_seed(0)
    # The second rank's rows hold no event.
    rows = torch.randn(40, 3).double(), 5 * torch.rand(40), torch.arange(40) < 15
    shard = [column.chunk(2)[rank] for column in rows]
    steps = []
    for find_unused in (False, True):
        alone = Network(CureHead.from_outcomes(*rows[1:])).double()
        shared = copy.deepcopy(alone)
        wrapped = DistributedDataParallel(shared, find_unused_parameters=find_unused)
        steps += [(step(shared, wrapped, *shard), step(alone, alone, *rows)) for _ in range(2)]
    torch.save(steps, folder / f"{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
