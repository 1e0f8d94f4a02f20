"""What reaches a console: progress bars, and text that it may be unable to print."""

import io
import sys

from tqdm import tqdm

_PATIENCE_SECONDS = 3.0


def escape_unprintable() -> None:
    """Print what the console lacks as an escape, as Python does on stderr, rather than fail."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def progress_bar(
    total: int, progress: bool | None, unit: str = "it", task: str = "Sampling"
) -> tqdm:
    """A bar that shows at once, never, or (for None) only when a run turns out to be long."""
    delay = _PATIENCE_SECONDS if progress is None else 0.0
    return tqdm(total=total, desc=task, unit=unit, disable=progress is False, delay=delay)
