"""Imports run one way: down the layers, and never in a circle of modules.

An import counts wherever it stands: also in a function, under `TYPE_CHECKING` or in a string.
"""

import ast
import graphlib
import importlib.util
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "replijax"
LAYERS = [
    *("_core", "spaces", "_solvers", "games", "populations", "rules", "results", "storage"),
    *("run", "analysis", "plot", "paper", "cli", "__main__"),
]
# The package's own `__init__` gathers the public names, so it lies above all that it exports.
LEVELS = {layer: level for level, layer in enumerate(LAYERS)} | {"": LAYERS.index("plot") + 0.5}
IMPORTERS = ("import_module", "__import__")


def sources_in(folder):
    """The text of each module by its dotted name. A package's name ends in `.__init__`."""
    files = sorted(folder.rglob("*.py"))
    names = (".".join(it.relative_to(folder.parent).with_suffix("").parts) for it in files)
    return {name: file.read_text("utf-8") for name, file in zip(names, files, strict=True)}


def import_graph(sources):
    """For each module, those of the package that it imports."""
    modules = {name.removesuffix(".__init__") for name in sources}
    graph = {}
    for name, text in sources.items():
        tree, package = ast.parse(text), name.rpartition(".")[0]
        found = {*by_statement(tree, package, modules), *by_string(tree, package)}
        module = name.removesuffix(".__init__")
        graph[module] = (found & modules) - {module}
    return graph


def by_statement(tree, package, modules):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield f"{base}.{alias.name}" if f"{base}.{alias.name}" in modules else base


def by_string(tree, package):
    """Each string that can name a module, in a file that imports by name.

    A string may be a whole name, a relative one, or what follows the start of an f-string or a sum.
    Any dotted name of ours counts in every file, since a table may lie apart from its reader.
    """
    strings = [it.value for it in ast.walk(tree) if isinstance(getattr(it, "value", None), str)]
    called = (ast.unparse(it.func) for it in ast.walk(tree) if isinstance(it, ast.Call))
    if any(name.endswith(IMPORTERS) for name in called):
        prefixes = [it for it in strings if it.startswith("replijax.") and it.endswith(".")]
        yield from (prefix + it.replace("-", "_") for prefix in prefixes for it in strings)
        for relative in (it for it in strings if re.fullmatch(r"\.+\w[\w.]*", it)):
            yield importlib.util.resolve_name(relative, package)
    for dotted in (it for it in strings if "." in it):
        yield from (dotted, f"replijax.{dotted}")


def layer_of(module):
    return module.removeprefix("replijax").removeprefix(".").partition(".")[0]


def upward_imports(graph):
    return [
        (module, other)
        for module, others in graph.items()
        for other in sorted(others)
        if LEVELS[layer_of(other)] > LEVELS[layer_of(module)]
    ]


def a_circle(graph):
    """The modules of one circle, or None."""
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


@pytest.fixture(scope="module")
def graph():
    return import_graph(sources_in(PACKAGE))


def test_no_layer_imports_a_higher_one(graph):
    assert upward_imports(graph) == []


def test_no_modules_import_each_other_in_a_circle(graph):
    assert a_circle(graph) is None


def test_the_paper_uses_only_the_public_names(graph):
    used = {it for module in graph if layer_of(module) == "paper" for it in graph[module]}
    assert set(map(layer_of, used)) == {"", "paper"}


def test_the_imports_that_the_package_makes_by_string_are_seen(graph):
    commands = {it for it in graph if it.startswith("replijax.cli.commands.")}
    assert "replijax.cli.commands.sweep" in commands
    assert commands <= graph["replijax.cli.dispatch"]


@pytest.mark.parametrize(
    "text",
    [
        "import replijax.run.high",
        "import replijax.run.high as high",
        "from replijax.run import high",
        "from replijax.run.high import thing",
        "from ..run import high",
        "from ..run.high import thing",
        "if TYPE_CHECKING:\n    from replijax.run.high import Thing",
        "class A:\n    def method(self):\n        import replijax.run.high",
        "importlib.import_module('replijax.run.high')",
        "__import__('replijax.run.high')",
        "import_module('..run.high', __package__)",
        "NAMES = ['high']\nimport_module(f'replijax.run.{NAMES[0]}')",
        "NAMES = ['high']\nimport_module('replijax.run.' + NAMES[0])",
        "HOMES = {'Thing': 'run.high'}\nimport_module(f'replijax.{HOMES[name]}')",
        "HOMES = {'Thing': 'run.high'}",
    ],
)
def test_each_form_of_import_is_caught(text):
    sources = {"replijax.run.high": "from replijax.games import low", "replijax.games.low": "x = 1"}
    assert upward_imports(import_graph(sources)) == []
    assert a_circle(import_graph(sources)) is None
    graph = import_graph(sources | {"replijax.games.low": text})
    assert upward_imports(graph) == [("replijax.games.low", "replijax.run.high")]
    assert set(a_circle(graph)) == set(sources)


def test_a_circle_within_one_layer_is_caught_also_through_its_package():
    sources = {
        "replijax.games.__init__": "from .first import Game",
        "replijax.games.first": "from . import second",
        "replijax.games.second": "from replijax.games import Game",
    }
    assert upward_imports(import_graph(sources)) == []
    assert len(set(a_circle(import_graph(sources)))) == 3
