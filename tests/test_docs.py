import re

import pytest
import torch

from docs import outputs
from docs.outputs import PAGES
from experiments import report

BLOCKS = {page: list(outputs.BLOCK.finditer(page.read_text("utf-8"))) for page in PAGES}
SHOWN = """284 rows, smallest ESS 10,928
       median  lower
ifn    -0.361  0.004
cure     0.21   0.10   0.70
"""


def by_name(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@by_name([page for page in PAGES if BLOCKS[page]])
def test_code_prints_what_the_page_shows(page):
    with torch.random.fork_rng():
        for block, printed in outputs.run(page):
            shown = block["output"] or ""
            if page.name == "README.md" and not shown:  # It may leave an output out, to stay short.
                assert "Warning: " not in printed
            else:
                assert outputs.agree(shown, printed), (
                    f"Run python -m docs.outputs on {page.name}. It shows\n{shown}\n"
                    f"but the code prints\n{printed}"
                )


@by_name([page for page in PAGES if any(map(outputs.is_script, BLOCKS[page]))])
def test_scripts_run_on_two_ranks(page, tmp_path, torchrun):
    for block in filter(outputs.is_script, BLOCKS[page]):
        (tmp_path / "script.py").write_text(block["code"], "utf-8")
        assert "tensor(" in torchrun(tmp_path / "script.py")


@pytest.mark.parametrize(
    ("old", "new", "is_current"),
    [
        ("-0.361", " -0.363", True),
        ("0.004", "0.003", True),
        ("-0.361", "-0.461", False),
        ("-0.361", "0.361", False),
        ("0.70", "0.74", True),
        ("0.70", "0.80", False),
        ("10,928", "9,870", True),
        ("10,928", "5,000", False),
        ("284", "285", False),
        ("median", "mean", False),
        ("0.004", "0.004 0.5", False),
        ("0.004", "NaN", False),
    ],
)
def test_an_output_may_differ_only_by_rounding_and_monte_carlo_error(old, new, is_current):
    assert outputs.agree(SHOWN, SHOWN.replace(old, new)) == is_current


def test_refreshing_writes_outputs_warnings_and_figures(tmp_path):
    warns = "```python\nimport warnings, torchcure as t\nwarnings.warn('Odd', t.DataWarning)\n```\n"
    draws = "```python\nimport matplotlib.pyplot as plt\nplt.plot([1])\nprint(2)\n```\n"
    image = "\n![A dot](figures/page/dot.png)\n"
    page = tmp_path / "page.md"
    (tmp_path / "figures").mkdir()
    page.write_text(f"{warns}\nWords.\n\n{draws}\n```text\n1\n```\n{image}", "utf-8")
    outputs.refresh(page)
    assert page.read_text("utf-8") == (
        f"{warns}\n```text\nDataWarning: Odd\n```\n\nWords.\n\n{draws}\n```text\n2\n```\n{image}"
    )
    assert (tmp_path / "figures/page/dot.png").exists()


@by_name(PAGES)
def test_generated_parts_are_current(page):
    assert report.refreshed(page.read_text("utf-8")) == page.read_text("utf-8")


@by_name(PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
