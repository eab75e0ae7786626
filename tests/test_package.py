import ast
import dataclasses
import inspect
import pickle
import pydoc
import re
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

import pytest

import replijax as rx

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def test_import_changes_no_global_state_and_leaves_matplotlib_alone():
    program = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
from replijax import *
assert before == (dict(jax.config.values), dict(os.environ))
assert not jax._src.xla_bridge.backends_are_initialized()
print("matplotlib" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


def test_nothing_slow_is_imported_before_it_is_needed():
    program = """
import contextlib, pickle, sys
def loaded():
    print(*(it for it in ("jax", "pandas", "scipy", "matplotlib") if it in sys.modules), end=";")
def help_on(*commands):
    for command in commands:
        with contextlib.redirect_stdout(None), contextlib.suppress(SystemExit):
            replijax.cli.main([*command.split(), "--help"])
    loaded()
import replijax.cli, replijax.results.phases
from replijax._core import checks, errors, progress, status
from replijax.results import provenance
checks.whole("steps", 3), checks.frequencies([1, 0], "CD"), dir(replijax)
help_on("", "plot", "info", "reproduce")
population = pickle.load(sys.stdin.buffer)
import jax
assert {2.5, 0.25} <= set(jax.tree.leaves(population))
replijax.sweep
help_on("sweep", "simulate", "basins", "bifurcate", "games")
"""
    packed = pickle.dumps(rx.Replicator(rx.games.PublicGoods(r=2.5), nu=0.25))
    assert subprocess.check_output([sys.executable, "-c", program], input=packed) == b";jax;"


def test_type_checkers_and_help_see_the_names_that_are_imported_on_first_use():
    tree = ast.parse(Path(rx.__file__).read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    homes = {alias.name: node.module for node in imports for alias in node.names}
    assert set(homes) - {"plot", "populations"} == set(rx.__all__) == {*rx._HOMES, "games", "rules"}
    for name, home in homes.items():
        assert getattr(rx, name) is getattr(sys.modules[home], name)
    assert set(homes) <= set(dir(rx))
    assert "Run `population` in every cell" in pydoc.render_doc(rx)
    with pytest.raises(AttributeError, match="no attribute 'swep'"):
        _ = rx.swep


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_run_and_print_what_their_comments_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(examples(page), {"__name__": "__main__"})
    promised = re.findall(r"^ *print\(.*\)  # (.*)$", examples(page), re.MULTILINE)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


def test_the_api_page_names_every_export():
    page = (ROOT / "docs" / "api.md").read_text()
    for name in [*rx.__all__, *rx.games.__all__, *rx.rules.__all__, *rx.plot.__all__]:
        assert re.search(rf"[`.]{name}\b", page), name


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_holds_its_pictures_and_no_path(path):
    text = path.read_text()
    assert '"image/png"' in text
    assert not re.search(r"/(home|Users|root|tmp|work)/|site-packages", text)


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (rx, rx.games, rx.rules, rx.plot)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_help_gives_each_argument_the_result_and_an_example(name):
    item = PUBLIC[name]
    text = inspect.cleandoc(item.__doc__)
    assert ">>> " in text
    is_base = inspect.isclass(item) and not dataclasses.is_dataclass(item)
    arguments = (
        {}
        if is_base
        else inspect.signature(item.__init__ if inspect.isclass(item) else item).parameters
    )
    for argument in set(arguments) - {"self"}:
        assert re.search(rf"^ +\**{argument}: ", text, re.MULTILINE), argument
        assert not re.search(r"\bAny\b", str(arguments[argument].annotation)), argument
    if inspect.isfunction(item) and inspect.signature(item).return_annotation is not None:
        assert "\nReturns:" in text


# All that a class may show beside its fields, by the bases that have it.
SHOWN = {
    rx.Game: ("check_group_size expected_payoffs mutation_matrix payoffs replace"),
    rx.games.Table: "from_egttools",
    rx.populations.Population: "for_run parameters players replace step strategies value",
    rx.Replicator: "log_fitness_table mutation_matrix stepper",
    rx.FlowPopulation: "velocity",
    rx.ContinuousReplicator: "field mutation_matrix stepper velocity",
    rx.StochasticPopulation: "frequencies initial_state",
    (rx.Moran, rx.PairwiseComparison, rx.WrightFisher, rx.Lattice, rx.Network): (
        "counts individuals mutation_matrix stepper"
    ),
    (rx.Moran, rx.PairwiseComparison): "log_fitness transitions",
    (rx.Lattice, rx.Network): "degrees payoffs",
    rx.games.NormalForm: "space",
    rx.Equilibria: "to_dataframe",
    rx.View: "tally",
    rx.Rule: "initial_memory odds remember replace",
    (rx.Branch, rx.Equilibrium, rx.PeriodicOrbit, rx.Scan): "to_dataset",
    rx.Bifurcation: "in_words",
    rx.Branch: "period row_of",
    rx.CycleBranch: "multipliers",
}


@pytest.mark.parametrize("name", [name for name, it in PUBLIC.items() if inspect.isclass(it)])
def test_a_public_class_shows_only_what_is_documented_for_users(name):
    cls = PUBLIC[name]
    of_python = {*dir(tuple), *dir(Exception)}
    of_python |= {it for base in (list, Mapping) if issubclass(cls, base) for it in dir(base)}
    shown = {it for it in dir(cls) if not it.startswith("_")} - of_python
    fields = {*getattr(cls, "__dataclass_fields__", ()), *getattr(cls, "_fields", ())}
    if issubclass(cls, rx.Game):  # which may give these two as constants of the class
        fields |= {"strategies", "group_size"}
    listed = " ".join(words for bases, words in SHOWN.items() if issubclass(cls, bases)).split()
    assert shown - fields == set(listed)
    for member in listed:
        assert inspect.getdoc(getattr(cls, member)), member
    manual = "\n".join(base.__doc__ or "" for base in cls.__mro__)
    for field in shown & fields:
        assert re.search(rf"^ +{field}: |`{field}`", manual, re.MULTILINE), field


def test_no_private_name_of_a_library_is_used():
    for source in (ROOT / "replijax").rglob("*.py"):
        assert not re.search(
            r"\b(jax|argparse)\._[a-z]|_string_actions|_matcher", source.read_text()
        )
