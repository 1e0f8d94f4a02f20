"""What the experiments share: their arguments, and tasks that resume and spread over ranks."""

import argparse
import datetime
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
import torch.distributed as dist
from tqdm import tqdm

from experiments.fingerprint import fingerprint
from torchcure._console import escape_unprintable
from torchcure.posterior.options import derive_seed

HERE = Path(__file__).parent
RESULTS = HERE / "results"
FIGURES = HERE.parent / "docs" / "figures"

Tables = dict[str, pd.DataFrame]


@dataclass(frozen=True)
class Run:
    """One invocation of an experiment, and where its files go."""

    quick: bool
    work: Path
    results: Path
    figures: Path
    arguments: argparse.Namespace

    @classmethod
    def from_command_line(cls, name: str, description: str | None, **options: Any) -> "Run":
        """Each option becomes a flag, with its value as the default."""
        escape_unprintable()
        parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=description)
        parser.add_argument("--quick", action="store_true", help="a trial run, of no evidence")
        parser.add_argument("--folder", type=Path, help="write everything here instead")
        for option, default in options.items():
            parser.add_argument(f"--{option}", type=type(default), default=default)
        arguments = parser.parse_args()
        work = arguments.folder or HERE / "runs" / (f"{name}-quick" if arguments.quick else name)
        # Only a full run may replace the committed results.
        is_official = not (arguments.quick or arguments.folder)
        results, figures = (RESULTS, FIGURES) if is_official else (work, work)
        for folder in (work / "tasks", results, figures):
            folder.mkdir(parents=True, exist_ok=True)
        # Sums round differently with more threads, and the results must not depend on the machine.
        torch.set_num_threads(1)
        return cls(arguments.quick, work, results, figures, arguments)

    def complete(self, tasks: Mapping[str, Callable[[], Tables]]) -> Tables | None:
        """Run this rank's share of the unfinished tasks. The first rank gets all their tables.

        A task draws its seeds from its own name, so no result depends on who ran it, or when.
        It counts as finished only under the same settings and the same code.
        """
        rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
        options = vars(self.arguments) | {"folder": None, "quick": self.quick}
        paths = {
            name: self.work / "tasks" / f"{name}-{fingerprint(task, options)}.pkl"
            for name, task in tasks.items()
        }
        waiting = [name for name in tasks if not paths[name].exists()]
        if ranks > 1:
            dist.init_process_group("gloo", timeout=datetime.timedelta(days=1))
            dist.barrier()  # Every rank must have seen the same unfinished tasks.
        for name in tqdm(waiting[rank::ranks], unit="task", disable=rank > 0):
            unfinished = paths[name].with_suffix(".partial")
            pd.to_pickle(tasks[name](), unfinished)
            unfinished.replace(paths[name])
        if ranks > 1:
            dist.barrier()
            dist.destroy_process_group()
        if rank > 0:
            return None
        finished = [pd.read_pickle(path) for path in paths.values()]
        keys = dict.fromkeys(key for tables in finished for key in tables)
        return {
            key: pd.concat([tables[key] for tables in finished if key in tables], ignore_index=True)
            for key in keys
        }

    def publish(self, name: str, table: pd.DataFrame) -> None:
        table.to_csv(self.results / f"{name}.csv", index=False, float_format="%.5g")
        print(f"\n{name}\n{table.to_string(index=False, float_format='{:.4g}'.format)}")

    def save_figure(self, name: str, figure: Any) -> None:
        figure.savefig(self.figures / f"{name}.png", dpi=110)


def in_batches(
    job: Callable[..., Tables], cases: Iterable[Any], replicates: int, size: int
) -> dict[str, Callable[[], Tables]]:
    """A task `job(case, range)` for each case and each batch of its replicates."""
    every = range(replicates)
    return {
        f"{position}-{first}": partial(job, case, every[first : first + size])
        for position, case in enumerate(cases)
        for first in every[::size]
    }


def seed_for(*key: object) -> int:
    return derive_seed(*"/".join(map(str, key)).encode())
