import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

from experiments import report

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {
    page: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL) for page in PAGES
}


def by_name(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@by_name([page for page in PAGES if CODE[page]])
def test_code_runs_with_no_warning_of_ours(page, tmp_path, monkeypatch, torchrun):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    with torch.random.fork_rng():
        for block in CODE[page]:
            if block.startswith("# torchrun"):
                (tmp_path / "script.py").write_text(block, "utf-8")
                assert "tensor(" in torchrun(tmp_path / "script.py")
            else:
                exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")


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
