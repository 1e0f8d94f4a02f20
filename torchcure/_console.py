"""For the project's commands, whose output may go to a console with few characters."""

import io
import sys


def escape_unprintable() -> None:
    """Print what the console lacks as an escape, as Python does on stderr, rather than fail."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
