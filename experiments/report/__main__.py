from experiments.report import refreshed
from experiments.runner import HERE

for path in (HERE.parent / "README.md", *(HERE.parent / "docs").glob("*.md")):
    path.write_text(refreshed(path.read_text("utf-8")), "utf-8")
