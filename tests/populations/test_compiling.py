"""Numba's cache on disk never holds back an upgrade, and nothing depends on having one."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import replijax
from replijax.populations import _compiling as compiling

pytestmark = pytest.mark.slow

LOOP = """
from replijax.populations._compiling import compiled
from {imported} import ANSWER

@compiled
def answer():
    return ANSWER
"""
PROGRAM = "from replijax.populations.structured._kernels.loop import answer; print(answer())"
CLOSURES = """
from replijax.populations._compiling import compiled

def loop_of(choose):
    def advance():
        return choose()
    return compiled(advance)
"""
CHOICE = """
from replijax.populations._compiling import inner

@inner
def choose():
    return {}
"""
KERNELS = Path("replijax", "populations", "structured", "_kernels")
RULES = KERNELS.with_name("rules")


@pytest.fixture
def install(tmp_path):
    """An installed package with just `compiling` and a loop, which is quick to import."""
    (tmp_path / KERNELS).mkdir(parents=True)
    (tmp_path / RULES).mkdir()
    (tmp_path / "replijax" / "_core").mkdir()
    (tmp_path / "replijax/populations/finite/_kernels").mkdir(parents=True)
    for folder in tmp_path.glob("replijax/**/"):
        (folder / "__init__.py").touch()
    shutil.copy(compiling.__file__, tmp_path / "replijax" / "populations")
    (tmp_path / KERNELS / "loop.py").write_text(LOOP.format(imported="replijax._core.constants"))
    (tmp_path / "replijax/_core/constants.py").write_text("ANSWER = 1")
    return tmp_path


def answer_in(folder, program=PROGRAM):
    """What a new process prints. Its home is a file, in which not even root can make a folder."""
    home = folder / "home"
    home.touch()
    environment = {name: it for name, it in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(home), "XDG_CACHE_HOME": str(home), "PYTHONPATH": str(folder)}
    command = [sys.executable, "-B", "-c", program]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).strip()


def test_a_change_in_an_imported_file_alone_is_compiled(install):
    assert answer_in(install) == "1"
    assert list((install / KERNELS).glob("__pycache__/*.nbc"))
    (install / "replijax/_core/constants.py").write_text("ANSWER = 2")
    assert answer_in(install) == "2"


def choices_in(folder, *files):
    """What the loop around each file's `choose` gives, all in one new process."""
    (folder / KERNELS / "closures.py").write_text(CLOSURES)
    lines = ["from replijax.populations.structured._kernels.closures import loop_of"]
    for file in files:
        lines.append(f"from {'.'.join(file.with_suffix('').parts)} import choose")
        lines.append("print(loop_of(choose)())")
    return answer_in(folder, "\n".join(lines)).split()


def test_the_cache_keeps_rules_apart_and_notices_an_edit_of_any(install):
    one, two, outside = RULES / "one.py", RULES / "two.py", Path("outside.py")
    for number, file in enumerate([one, two, outside], 1):
        (install / file).write_text(CHOICE.format(number))
    assert choices_in(install, one, outside) == ["1", "3"]
    assert choices_in(install, two) == ["2"]
    (install / outside).write_text(CHOICE.format(4))
    assert choices_in(install, one, two, outside) == ["1", "2", "4"]
    # Each built-in one has an index of its own, so processes that run side by side share none.
    assert len(list((install / KERNELS).glob("__pycache__/*.nbi"))) == 2
    (install / two).write_text(CHOICE.format(5))
    assert choices_in(install, two) == ["5"]


def test_building_a_population_does_not_import_numba():
    program = """
import sys, replijax as rx
rx.Lattice(rx.games.PublicGoods())._has_loops
rx.Network(rx.games.PublicGoods(), [[0, 1], [1, 0]], "fermi", "sequential")._step_cost
print("numba" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


def test_an_unchanged_loop_is_read_from_the_cache_and_a_damaged_one_is_not(install):
    answer_in(install)
    files = {file: file.stat().st_mtime_ns for file in (install / KERNELS).glob("__pycache__/*")}
    assert answer_in(install) == "1"
    assert files == {it: it.stat().st_mtime_ns for it in (install / KERNELS).glob("__pycache__/*")}
    for file in files:
        file.write_bytes(file.read_bytes()[:30])
    assert answer_in(install) == "1"


def test_a_loop_runs_where_no_folder_can_be_written(install):
    (install / KERNELS / "__pycache__").touch()
    assert answer_in(install) == "1"


def test_the_default_lattice_runs_where_no_folder_can_be_written(tmp_path):
    source = Path(replijax.__file__).parent
    shutil.copytree(source, tmp_path / "replijax", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / KERNELS / "__pycache__").touch()
    call = "rx.simulate(rx.Lattice(rx.games.PublicGoods()), 2).final_state.sum().item()"
    expected = eval(call, {"rx": replijax})
    assert answer_in(tmp_path, f"import replijax as rx; print({call})") == str(expected)


def test_the_loops_use_only_the_sources_that_name_their_cache():
    """Whatever a compiled function reads from its module is frozen into the machine code."""
    package = Path(replijax.__file__).parent
    used = set()
    for file in package.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(file.read_text())))
        origins = {
            alias.asname or alias.name: f"{node.module}.{alias.name}"
            for node in nodes
            if isinstance(node, ast.ImportFrom) and node.module.startswith("replijax")
            for alias in node.names
        }
        for function in (node for node in nodes if isinstance(node, ast.FunctionDef)):
            if {"inner", "compiled"} & set(map(ast.unparse, function.decorator_list)):
                names = {node.id for node in ast.walk(function) if isinstance(node, ast.Name)}
                used |= {origins[name] for name in names & origins.keys()}
                used.add(".".join(file.relative_to(package.parent).parts))
    assert "replijax._core.threefry.PARITY" in used
    decorators = f"{compiling.__name__}."
    assert [name for name in used if not name.startswith((*compiling.SOURCES, decorators))] == []
