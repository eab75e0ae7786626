"""Sphinx's settings. Nothing here, and nothing in the site, needs the network."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

import replijax

project = "replijax"
release = replijax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks hold their outputs, and `make check-notebooks` runs them
nb_output_stderr = "remove"

default_role = "py:obj"  # a docstring's `sweep` is a link if there is such a name, or else code
add_module_names = False
autodoc_typehints = "none"  # each argument is explained in words
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"replijax {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False


def _inline_math(writer: Any, node: nodes.math) -> None:
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _display_math(writer: Any, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def _keep_equations(_app: Sphinx, _kind: str, _name: str, _item: Any, _: Any, lines: list) -> None:
    """Show an indented paragraph of a docstring as it is typed, since it is an equation."""
    text = "\n".join(lines)
    parts = re.split(r"(?m)^(?=(?:Args|Attributes|Returns|Example):$)", text, maxsplit=1)
    parts[0] = re.sub(r"(?m)^(\S.*)\n\n(?=    )", r"\1\n\n.. code-block:: text\n\n", parts[0])
    lines[:] = "".join(parts).split("\n")


def setup(app: Sphinx) -> None:
    """Write equations as MathML, which browsers draw without any script."""
    app.add_html_math_renderer("mathml", (_inline_math, None), (_display_math, None))
    app.connect("autodoc-process-docstring", _keep_equations, priority=100)
