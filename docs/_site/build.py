"""Build the website: `python docs/_site/build.py OUTPUT`.

The pages are copied into a folder with the layout of the repository, so that their relative links
work in both. The navigation and the page of each public name are added to that copy alone.
"""

import importlib.resources
import inspect
import re
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

import replijax as rx

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
# Many systems have no font that MathML can be set in.
MATH_FONT = importlib.resources.files("ziamath") / "fonts" / "STIXTwoMath-Regular.ttf"
MODULES = {
    "Analyses, populations and results": rx,
    "Games": rx.games,
    "Update rules": rx.rules,
    "Plots": rx.plot,
}
# Sphinx fails if a page is missing here.
NAVIGATION = {
    "Start here": ["docs/lesson", "docs/choosing", "docs/examples/README"],
    "Models": [
        *("docs/models", "docs/own-game", "docs/repeated-games", "docs/own-dynamics"),
        *("docs/spaces", "docs/networks", "docs/rules", "docs/graph-files"),
    ],
    "Analyses": [
        *("docs/analyses", "docs/phase-diagrams", "docs/bifurcations"),
        *("docs/finite-populations", "docs/fitting"),
    ],
    "Running": ["docs/command-line", "docs/storage", "docs/scale"],
    "Gallery": ["figures/README", "docs/replication", "notebooks/README"],
    "Reference": [
        *("docs/api", "reference/index", "docs/limits", "docs/performance"),
        *("docs/egttools", "docs/upgrading"),
    ],
    "How it works": [
        *("docs/inside/long-run", "docs/inside/continuation", "docs/inside/finite-populations"),
        *("docs/inside/kernels", "docs/inside/stores", "CONTRIBUTING"),
    ],
}


def toctree(pages: list[str], *options: str) -> str:
    """A list of pages, as MyST writes it."""
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def append(page: Path, text: str) -> None:
    """Add text to the end of a page."""
    page.write_text(page.read_text("utf-8") + text, "utf-8")


def copy_pages(source: Path) -> None:
    """Copy all that the manual shows, with the README as its front page."""
    for folder in ("docs", "figures", "notebooks"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("_*", ".*"))
    for name in ("CONTRIBUTING.md", "CITATION.cff"):
        shutil.copy(ROOT / name, source)
    # Matplotlib's player fetches its icons from the web, so manual.css has some instead.
    for notebook in source.glob("notebooks/*.ipynb"):
        text = re.sub(r"https://[\w./-]*font-awesome[\w./-]*", "", notebook.read_text("utf-8"))
        notebook.write_text(text, "utf-8")
    shutil.copy(ROOT / "README.md", source / "index.md")
    for caption, pages in NAVIGATION.items():
        append(source / "index.md", toctree(pages, ":hidden:", f":caption: {caption}"))
    for folder in ("docs/examples", "notebooks"):
        append(source / folder / "README.md", toctree(["*"], ":hidden:", ":glob:"))


def signature(cls: type) -> str:
    """The arguments of a class. Sphinx would show those of `__new__`, which takes anything."""
    if not inspect.isfunction(cls.__init__):
        return ""
    _self, *arguments = inspect.signature(cls.__init__).parameters.values()
    return str(inspect.Signature([it.replace(annotation=it.empty) for it in arguments]))


def reference_page(module: str, name: str, item: object) -> str:
    """The page of one function or class, from its docstring."""
    title = f"{module.replace('replijax', 'rx')}.{name}"
    lines = [title, "=" * len(title), "", f".. currentmodule:: {module}", ""]
    if not inspect.isclass(item):
        return "\n".join([*lines, f".. autofunction:: {name}", ""])
    # The fields are in the class's own docstring, and Python's methods need no page.
    methods = [
        method
        for method, it in inspect.getmembers(item, inspect.isroutine)
        if not method.startswith("_") and str(getattr(it, "__module__", "")).startswith("replijax")
    ]
    members = [f"   :members: {', '.join(methods)}", "   :inherited-members:"] if methods else []
    return "\n".join([*lines, f".. autoclass:: {name}{signature(item)}", *members, ""])


def write_reference(folder: Path) -> None:
    """Write a page for each public name, and an index with the first line of each."""
    folder.mkdir()
    index = ["# Every public name"]
    pages = []
    for heading, module in MODULES.items():
        index += ["", f"## {heading}", "", "| Name | Purpose |", "| --- | --- |"]
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
            item = getattr(module, name)
            if inspect.ismodule(item) or (module is rx.games and item is rx.Game):
                continue
            # `fit` and `Fit` must not be one file where the case of a name does not count.
            page = f"{module.__name__}.{name}{'-class' if inspect.isclass(item) else ''}"
            text = reference_page(module.__name__, name, item)
            (folder / f"{page}.rst").write_text(text, "utf-8")
            index.append(f"| [`{name}`]({page}.rst) | {item.__doc__.splitlines()[0]} |")
            pages.append(page)
    (folder / "index.md").write_text("\n".join(index) + toctree(pages, ":hidden:"), "utf-8")


def main(output: str) -> int:
    """Build afresh. Any warning, such as that of a broken link, is a failure."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "source")
        copy_pages(source)
        write_reference(source / "reference")
        options = ["--quiet", "--fail-on-warning", "--conf-dir", str(HERE)]
        site = Path(folder, "site")
        failed = build_main([*options, "--doctree-dir", f"{folder}/trees", str(source), str(site)])
        shutil.copy(str(MATH_FONT), site / "_static")
        shutil.copytree(site, output, dirs_exist_ok=True)
    print(f"the manual is at {Path(output, 'index.html')}")
    return failed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
