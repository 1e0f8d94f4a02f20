"""When `compile=True` pays: its fixed cost, and what it saves on each iteration."""

import os
import tempfile
from time import perf_counter

import pandas as pd

from experiments.runner import Run
from experiments.size import cohort, fit


def costs(data: pd.DataFrame, draws: int, **options: object) -> tuple[float, float]:
    """The seconds of a first fit, and of each further iteration."""
    seconds = []
    for count in (draws, draws, 4 * draws):
        start = perf_counter()
        fit(data, draws=count, **options)
        seconds.append(perf_counter() - start)
    return seconds[0], (seconds[2] - seconds[1]) / (3 * draws)


def main() -> None:
    run = Run.from_command_line("compilation", __doc__, device="cpu")
    rows = []
    fit(cohort(200, 1), method="laplace")
    for size, covariates, draws in [(300, 3, 300), (20_000, 10, 60)]:
        data, device = cohort(size, covariates), run.arguments.device
        eager, compiled = (costs(data, draws, compile=x, device=device) for x in (False, True))
        saving, extra = eager[1] - compiled[1], compiled[0] - eager[0]
        row = {"rows": size, "extra_seconds": extra}
        row |= {"eager_ms": 1e3 * eager[1], "compiled_ms": 1e3 * compiled[1]}
        rows.append(row | {"pays_after": draws + extra / saving if saving > 0 else None})
    run.publish("compilation", pd.DataFrame(rows))


if __name__ == "__main__":
    # An empty cache, as on a first use.
    with tempfile.TemporaryDirectory() as os.environ["TORCHINDUCTOR_CACHE_DIR"]:
        main()
