"""Numba's cache on disk never holds back an upgrade, and nothing depends on having one."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import replijax
from replijax.populations.structured._kernels import compiling

LOOP = """
from replijax.populations.structured._kernels.compiling import compiled
from {imported} import ANSWER

@compiled
def answer():
    return ANSWER
"""
PROGRAM = "from replijax.populations.structured._kernels.loop import answer; print(answer())"
KERNELS = Path("replijax", "populations", "structured", "_kernels")


@pytest.fixture
def install(tmp_path):
    """An installed package with just `compiling` and a loop, which is quick to import."""
    (tmp_path / KERNELS).mkdir(parents=True)
    (tmp_path / "replijax" / "_core").mkdir()
    for folder in tmp_path.glob("replijax/**/"):
        (folder / "__init__.py").touch()
    shutil.copy(compiling.__file__, tmp_path / KERNELS)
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_default_lattice_runs_where_no_folder_can_be_written(tmp_path):
    source = Path(replijax.__file__).parent
    shutil.copytree(source, tmp_path / "replijax", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / KERNELS / "__pycache__").touch()
    call = "rx.simulate(rx.Lattice(rx.games.PublicGoods()), 2).final_state.sum().item()"
    expected = eval(call, {"rx": replijax})
    assert answer_in(tmp_path, f"import replijax as rx; print({call})") == str(expected)


def test_the_loops_import_only_from_the_sources_that_name_their_cache():
    loops = [
        file.read_text()
        for file in Path(compiling.__file__).parent.glob("*.py")
        if "@compiled" in file.read_text() or "@inner" in file.read_text()
    ]
    lines = [line for text in loops for line in text.splitlines()]
    imported = {line.split()[1] for line in lines if line.startswith("from replijax")}
    assert imported
    assert all(module.startswith(compiling.SOURCES) for module in imported)
