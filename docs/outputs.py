"""Run the Python blocks of the manual, and write what they print and draw into its pages.

    python -m docs.outputs                  # every page
    python -m docs.outputs docs/terms.md    # only these

What a block prints goes into the text block that follows it, with any warning of torchcure's. The
figures that it draws go to the images that follow it, if those lie in figures/PAGE/.
"""

import argparse
import contextlib
import io
import re
import tempfile
import textwrap
import time
import warnings
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import torch

import torchcure as tc

DOCS = Path(__file__).parent.resolve()
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
WIDTH = 100

# A block inside an HTML comment runs too. It draws a picture whose code the reader does not need.
BLOCK = re.compile(
    r"(?P<source>^```python\n(?P<code>.*?)^```\n(?:-->\n)?)"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?P<images>(?:\n*!\[[^]]*\]\([^)]*\)\n)*)",
    re.DOTALL | re.MULTILINE,
)
_NUMBER = re.compile(r"([-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)")
_WARNINGS = (tc.ConvergenceWarning, tc.DataWarning, tc.FollowUpWarning, tc.MisfitWarning)


def is_script(block: re.Match[str]) -> bool:
    """Whether the block is a program for torchrun, which only the tests start."""
    return block["code"].startswith("# torchrun")


def run(page: Path, *, save_figures: bool = False) -> Iterator[tuple[re.Match[str], str]]:
    """Run a page's blocks in order, in an empty folder, and yield each with what it printed."""
    namespace: dict[str, Any] = {}
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        for block in BLOCK.finditer(text):
            if is_script(block):
                continue
            # The blank lines make a traceback give the page's own line numbers.
            code = "\n" * text.count("\n", 0, block.start("code")) + block["code"]
            with contextlib.chdir(folder), _captured() as printed:
                exec(compile(code, page, "exec"), namespace)
            _close_figures(page, block, save_figures)
            yield block, _tidied(printed.getvalue())


def agree(shown: str, printed: str) -> bool:
    """Whether two outputs have the same words and counts, and nearly the same other numbers.

    Another processor rounds differently. That moves the last digits of a seeded result, and now
    and then gives it other draws, which move it by its Monte Carlo error.
    """
    ours, theirs = _NUMBER.split(shown), _NUMBER.split(printed)
    words = [["".join(part.split()) for part in parts[::2]] for parts in (ours, theirs)]
    errors = [error for line in shown.splitlines() for error in _monte_carlo_errors(line)]
    return words[0] == words[1] and all(map(_are_close, ours[1::2], theirs[1::2], errors))


def _monte_carlo_errors(line: str) -> list[float]:
    """How far other draws could move each number of a line, where the line itself tells."""
    parts = _NUMBER.split(line)
    values = [_value(text) for text in parts[1::2]]
    errors = [
        x / 4 * before.endswith("ESS ") for before, x in zip(parts[::2], values, strict=False)
    ]
    if len(values) >= 3 and all("." in text for text in parts[-6::2]):
        estimate, lower, upper = values[-3:]
        if lower <= estimate <= upper:
            # The ends of two 95% intervals, each from 600 draws, differ by about 4% of the width.
            errors[-3:] = [0.1 * (upper - lower)] * 3
    return errors


def _are_close(shown: str, printed: str, error: float) -> bool:
    """A decimal may also be off by 2 in its last digit, or by 2% of its size."""
    if "." in shown:
        last_digit = 10.0 ** min(
            Decimal(x.replace(",", "")).as_tuple()[2] for x in (shown, printed)
        )
        error = max(error, 2.5 * last_digit, 0.02 * abs(_value(shown)))
    return abs(_value(shown) - _value(printed)) <= error


def _value(number: str) -> float:
    return float(number.replace(",", ""))


@contextlib.contextmanager
def _captured() -> Iterator[io.StringIO]:
    """Collect what is printed, and torchcure's warnings, in the order in which they come."""
    printed = io.StringIO()
    display = {"precision": 3, "width": WIDTH, "max_columns": 20}
    options = [item for name, x in display.items() for item in (f"display.{name}", x)]
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if issubclass(category, _WARNINGS):
            print(textwrap.fill(f"{category.__name__}: {message}", WIDTH), file=printed)
        else:
            show_others(message, category, *where)

    with (
        contextlib.redirect_stdout(printed),
        pd.option_context(*options),
        warnings.catch_warnings(),
    ):
        for category in _WARNINGS:
            warnings.simplefilter("always", category)
        warnings.showwarning = show
        yield printed


def _tidied(printed: str) -> str:
    return "".join(f"{line.rstrip()}\n" for line in printed.rstrip().splitlines())


def _close_figures(page: Path, block: re.Match[str], save: bool) -> None:
    images = re.findall(rf"\(([^)]*figures/{page.stem}/[^)]+)\)", block["images"])
    figures = [plt.figure(number) for number in plt.get_fignums()]
    if images and len(images) != len(figures):
        raise ValueError(f"{page.name}: a block draws {len(figures)} figures for {images}.")
    for image, figure in zip(images if save else [], figures, strict=False):
        (page.parent / image).parent.mkdir(exist_ok=True)
        figure.savefig(page.parent / image, dpi=100, bbox_inches="tight")
    plt.close("all")


def refresh(page: Path) -> None:
    """Rewrite the page's outputs and figures."""
    outputs = {block.start(): printed for block, printed in run(page, save_figures=True)}

    def with_output(block: re.Match[str]) -> str:
        printed = outputs.get(block.start(), block["output"])
        return block["source"] + (f"\n```text\n{printed}```\n" if printed else "") + block["images"]

    page.write_text(BLOCK.sub(with_output, page.read_text("utf-8")), "utf-8", newline="\n")


def main() -> None:
    parser = argparse.ArgumentParser("python -m docs.outputs", description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES)
    pages = parser.parse_args().pages
    plt.switch_backend("Agg")
    torch.set_num_threads(1)  # as in the tests
    for page in pages:
        started = time.process_time()
        refresh(page.resolve())
        print(f"{page.name}: {time.process_time() - started:.1f} CPU seconds")


if __name__ == "__main__":
    main()
