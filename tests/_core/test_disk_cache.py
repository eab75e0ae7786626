"""Kernels that are kept on disk."""

import collections
import os
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import replijax as rx
from replijax._core.devices import backend, disk_cache, fingerprints, programs
from replijax.analysis import _linear as linear
from tests.own_dynamics import Imitation

STATE = np.array([[0.25, 0.75]])
PAYOFFS = np.array([[0.0, 3], [1, 2]])
RATE = 0.25 * 0.75 * (PAYOFFS[0] - PAYOFFS[1]) @ STATE[0]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty cache. JAX's own is switched off, since a kernel from there is not saved."""
    monkeypatch.setenv(disk_cache.VARIABLE, str(tmp_path))
    monkeypatch.setattr(programs, "_kept", collections.OrderedDict())
    compilation_cache.reset_cache()
    jax.config.update("jax_enable_compilation_cache", False)
    yield tmp_path / "kernels"
    jax.config.update("jax_enable_compilation_cache", True)
    compilation_cache.reset_cache()


def compilations(kind=rx.ContinuousReplicator):
    """How many kernels a new process would compile for one rate, which must be right."""
    programs._kept.clear()
    with mock.patch.object(backend, "compile_ahead", wraps=backend.compile_ahead) as compiler:
        rates = linear.rates_at(kind(rx.games.Matrix(PAYOFFS)), STATE)
    assert rates[0, 0] == pytest.approx(RATE)
    return compiler.call_count


def test_a_kernel_is_compiled_once_and_again_if_its_file_is_damaged(folder):
    assert [compilations(), compilations()] == [2, 0]
    assert folder.stat().st_mode & 0o077 == 0
    first, second = folder.iterdir()
    first.write_bytes(first.read_bytes()[:-100])
    assert [compilations(), compilations()] == [1, 0]
    first.write_bytes(second.read_bytes())
    assert compilations() == 1


def test_a_users_code_is_never_kept(folder):
    assert [compilations(Imitation), compilations(Imitation)] == [1, 1]
    assert not list(folder.glob("*"))


def test_nor_is_a_built_in_game_that_has_been_patched(monkeypatch):
    compilations()
    payoffs = rx.games.Matrix.payoffs
    monkeypatch.setattr(rx.games.Matrix, "payoffs", lambda game, counts: payoffs(game, counts))
    assert [compilations(), compilations()] == [1, 1]


def test_a_name_changes_with_all_that_could_change_the_machine_code(monkeypatch):
    names = [
        fingerprints.of_kernel(linear.examine, (3,)),
        fingerprints.of_kernel(linear.examine, (4,)),
    ]
    monkeypatch.setattr(fingerprints, "sources_are_unchanged", lambda: True)
    for change in (
        lambda: monkeypatch.setattr(fingerprints, "_SOURCES", "edited"),
        lambda: monkeypatch.setattr(fingerprints, "_installation", lambda: "upgraded"),
        lambda: monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=SSE4_2"),
    ):
        change()
        names.append(fingerprints.of_kernel(linear.examine, (3,)))
    with jax.default_prng_impl("rbg"):
        names.append(fingerprints.of_kernel(linear.examine, (3,)))
    assert len(set(names) - {None}) == 6
    for unknown in (lambda: 0, compilations, Imitation, np.ones(2), object()):
        assert fingerprints.of_kernel(linear.examine, (unknown,)) is None


def test_nothing_is_saved_once_the_sources_have_changed(folder, monkeypatch):
    monkeypatch.setattr(fingerprints, "_digest_of_sources", lambda: "edited")
    compilations()
    assert not list(folder.glob("*"))


@pytest.mark.parametrize("trouble", ["off", "not a folder", "shared", "full"])
def test_without_a_usable_folder_it_only_compiles(folder, monkeypatch, trouble):
    if trouble == "off":
        monkeypatch.chdir(folder.parent)
        monkeypatch.setenv(disk_cache.VARIABLE, "off")
    elif trouble == "not a folder":
        folder.touch()
    elif trouble == "shared":
        compilations()
        folder.chmod(0o777)
    else:
        monkeypatch.setattr(disk_cache.Path, "replace", mock.Mock(side_effect=OSError))
    files = set(folder.parent.rglob("*.*"))
    assert [compilations(), compilations()] == [2, 2]
    assert set(folder.parent.rglob("*.*")) == files


def test_the_files_that_were_used_longest_ago_are_deleted(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 2 * 10**6)
    folder.mkdir(0o700)
    for age, name in enumerate(["new.kernel", "old.kernel", "left.unfinished", "notes.txt"]):
        (folder / name).write_bytes(bytes(10**6))
        os.utime(folder / name, (1000 - age, 1000 - age))
    assert [compilations(), compilations()] == [2, 0]
    assert {it.name for it in folder.iterdir() if len(it.name) < 20} == {"new.kernel", "notes.txt"}


PROGRAM = """
import replijax as rx
from replijax._core.devices import backend
compiler, calls = backend.compile_ahead, []
backend.compile_ahead = lambda *given, **static: calls.append(1) or compiler(*given, **static)
best, *_ = rx.equilibria(rx.ContinuousReplicator(rx.games.Matrix([[-1, 4], [0, 2]])), starts=8)
print(best.state[0].round(6), len(calls))
"""


@pytest.mark.slow
def test_two_processes_may_fill_it_at_once_and_a_third_compiles_nothing(folder):
    """These kernels call LAPACK. And JAX's own cache gives kernels that cannot be saved again."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder.parent / "jax")}

    def outputs(count):
        command = [sys.executable, "-c", PROGRAM]
        started = [
            subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
            for _ in range(count)
        ]
        return [process.communicate()[0].split() for process in started]

    assert [state for state, _ in outputs(2)] == ["0.666667"] * 2
    assert outputs(1) == [["0.666667", "0"]]
    for file in folder.iterdir():
        file.unlink()
    assert [state for _ in range(2) for state, _ in outputs(1)] == ["0.666667"] * 2
