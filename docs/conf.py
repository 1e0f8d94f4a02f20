"""Sphinx's settings. The pages are plain Markdown, and the hooks below add what a site needs."""

import re
from pathlib import Path

from sphinx.application import Sphinx

import torchcure

project = "torchcure"
release = torchcure.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

default_role = "literal"  # Docstrings put code between single backticks, as Markdown does.
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_numpy_docstring = False
napoleon_use_ivar = True
napoleon_custom_sections = [("Columns", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"torchcure {release}"
html_show_copyright = False


def add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    """Make the sidebar from the index page: a group for each heading, with its list of pages."""
    if name != "index":
        return
    for section in source[0].split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        entries = re.findall(r"^- \[(.*?)\]\((.*?)\.md\)", section, re.MULTILINE)
        pages = "".join(f"{title} <{page}>\n" for title, page in entries)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}```\n"


def unlink_folders(app: Sphinx, name: str, source: list[str]) -> None:
    """Name a linked folder of the repository, since the site cannot show one."""

    def replace(link: re.Match[str]) -> str:
        is_folder = (Path(app.srcdir).parent / link[2]).is_dir()
        return f"{link[1]} (`{link[2]}/`)" if is_folder else link[0]

    source[0] = re.sub(r"\[([^]]*)\]\(\.\./([^)]*)\)", replace, source[0])


def prepare_docstring(
    app: Sphinx, kind: str, name: str, thing: object, options: object, lines: list[str]
) -> None:
    """Help Napoleon to read two things that Google's style of docstring lacks."""
    text = "\n".join(lines).replace("these arguments:\n\n", "these arguments.\n\nKeyword Args:\n")
    if kind == "property" and text.strip():
        text = f": {text}"  # It would take the words before the first colon for a type.
    lines[:] = text.split("\n")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
    app.connect("source-read", unlink_folders)
    app.connect("autodoc-process-docstring", prepare_docstring, priority=400)
