"""How a posterior is to be drawn: the user's options, and the plan that fills their gaps."""

import math
import secrets
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np
import torch
import torch.distributed as dist

from torchcure._settings import check_choice, check_count
from torchcure.inference.adaptation import MOST_DENSE_RANK
from torchcure.model.data import CureData, case_weights
from torchcure.model.layout import Layout
from torchcure.model.spec import baseline_class, tail_of
from torchcure.nn.start import pooled

Method = Literal["mcmc", "laplace"]
KernelName = Literal["block", "univariate"]

DTYPES = {"float64": torch.float64, "float32": torch.float32}
MAX_DRAW_BYTES = 4 * 10**9
MAX_CHAINS = 10_000
# Torch's generator on the CPU tells so many seeds apart.
STREAMS = 2**32

# (rows, chains). Many chains spread the cost of dispatching an operation, until rows outweigh it.
_CHAINS_BY_ROWS = ((1_000, 128), (2_500, 64), (6_000, 32), (math.inf, 16))
_LEAST_CHAINS = 8
# So many chains tune one another sooner, and need fewer draws each.
_CROWD = 128
# Past so many rows the normal approximation needs little tuning, and chains are short.
MANY_ROWS = 50_000
# Chains × dimension, past which the coefficients outweigh dispatch as rows do.
_CROWDED_VALUES = 20_000
# (warm-up, draws, the most chains)
_DEFAULTS = {"block": (60, 200, 128), "univariate": (300, 1_000, 48)}
_LAPLACE_DRAWS = 4_000
# By default a run keeps no more numbers than this, if it can do with fewer.
ROOMY_VALUES = 25_000_000


class Plan(NamedTuple):
    method: Method
    kernel: KernelName | Literal["leapfrog"]
    chains: int
    warmup: int
    draws: int
    seed: int
    dtype: str


@dataclass(frozen=True)
class Options:
    """The arguments that `fit`, `fit_many` and `sample` share."""

    method: Method
    kernel: KernelName
    chains: int | None
    warmup: int | None
    draws: int | None
    seed: int | None
    dtype: torch.dtype
    progress: bool | None
    compile: bool  # accepted, and ignored

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("mcmc", "laplace"))
        check_choice("kernel", self.kernel, get_args(KernelName))
        check_choice("dtype", self.dtype, DTYPES.values())
        check_choice("progress", self.progress, (None, True, False))
        check_choice("compile", self.compile, (True, False))
        limits = {"chains": (1, MAX_CHAINS), "warmup": (0, None), "draws": (1, None)}
        for name, (least, most) in limits.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_count(name, value, least, most))
        object.__setattr__(self, "seed", choose_seed(self.seed))

    def plan(self, layout: Layout, rows: int, *, many: bool = False) -> Plan:
        """Choose what was left open. With `many`, data sets fill the batch in place of chains."""
        spec, dimension = layout.spec, layout.size
        if self.method == "laplace":
            total = min(_LAPLACE_DRAWS, max(ROOMY_VALUES // dimension, _LAPLACE_DRAWS // 4))
            chains, warmup, draws = 1, 0, total // (self.chains or 1) or 1
        else:
            work = rows * baseline_class(spec).row_cost
            fitting = (count for most, count in _CHAINS_BY_ROWS if work <= most and not many)
            warmup, draws, most_chains = _DEFAULTS[self.kernel]
            while (
                most_chains > (16 if dimension < 12_000 else _LEAST_CHAINS)
                and most_chains * dimension > _CROWDED_VALUES
            ):
                most_chains //= 2
            chains = self.chains or min(next(fitting, _LEAST_CHAINS), most_chains)
            if chains >= _CROWD:
                warmup, draws = 2 * warmup // 3, 4 * draws // 5
            if rows > MANY_ROWS and not layout.others and chains >= 16 and self.kernel == "block":
                warmup, draws = warmup // 3, draws // 2
            # These posteriors are curved, and take longer to explore.
            if tail_of(spec).is_curved or spec.monotone:
                warmup, draws = 2 * warmup, 3 * draws
            # The scale that warm-up learns has an entry for each pair outside the large terms.
            large = sum(term.size for term in layout.others if term.size > MOST_DENSE_RANK)
            warmup = max(warmup, min(8 * (dimension - large) // chains, 500))
            warmup = warmup if self.warmup is None else self.warmup
        chains, draws = self.chains or chains, self.draws or draws
        check_memory(chains, draws, dimension)
        dtype = str(self.dtype).removeprefix("torch.")
        return Plan(self.method, self.kernel, chains, warmup, draws, choose_seed(self.seed), dtype)


def fits_in_memory(chains: int, draws: int, dimension: int) -> bool:
    return 8 * chains * draws * dimension <= MAX_DRAW_BYTES


def check_memory(chains: int, draws: int, dimension: int) -> None:
    if not fits_in_memory(chains, draws, dimension):
        size = 8 * chains * draws * dimension
        raise ValueError(
            f"{chains:,} chains × {draws:,} draws × {dimension:,} parameters would need "
            f"{size / 1e9:,.1f} GB of memory, and the limit is {MAX_DRAW_BYTES / 1e9:g} GB. "
            "Ask for fewer chains or draws."
        )


def choose_seed(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else check_count("seed", seed, 0, 2**63 - 1)


def derive_seed(*key: int) -> int:
    """A seed whose stream is unrelated to that of any other key."""
    return int(np.random.SeedSequence([len(key), *key]).generate_state(1, np.uint64)[0]) >> 1


def outcome_key(datasets: Sequence[CureData], group: dist.ProcessGroup | None = None) -> int:
    """A number that tells outcomes apart, so that fits of different data draw independently.

    It hashes a few moments. So it does not depend on the rows' order, on the unit of time, or on
    how subjects are split into spells, merged into counts or shared among ranks.
    """
    text = ""
    for data in datasets:
        weights, time = case_weights(data).detach().double(), data.time.detach().double()
        if data.upper is not None:
            time = torch.where(data.event, (time + data.upper) / 2, time)
        entry = torch.zeros_like(time[:1]) if data.entry is None else data.entry.double()
        events = weights * data.event
        sums = [events.sum(), weights @ (time - entry), weights @ (time**2 - entry**2)]
        count, exposure, square, *ends = pooled(
            torch.stack([*sums, events @ time, events @ time**2]), group
        )
        for moment in (count, square / exposure**2, ends[0] / exposure, ends[1] / exposure**2):
            text += f"{float(moment):.5g} "
    return zlib.crc32(text.encode())


def make_generator(device: torch.device, *key: int) -> torch.Generator:
    return torch.Generator(device).manual_seed(derive_seed(*key))


def check_device(device: torch.device | str | None) -> torch.device:
    try:
        chosen = torch.device("cpu" if device is None else device)
    except (RuntimeError, TypeError):
        chosen = None
    if chosen is None or chosen.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be 'cpu', 'cuda' or 'cuda:N'; got {device!r}.")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        reason = f"torch finds {torch.cuda.device_count()} CUDA devices"
        if not torch.backends.cuda.is_built():
            reason = "this build of torch has no CUDA support"
        raise ValueError(f"device={str(chosen)!r} is not available: {reason}. Use device='cpu'.")
    return chosen
