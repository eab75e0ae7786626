"""The documented behaviour of Windows, macOS and mounted volumes, imitated."""

import errno
import os
import shutil
import threading
import unicodedata
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import pandas as pd
import portalocker
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import replijax as rx
from replijax.run._distribute.team import Team
from replijax.storage import names, paths
from replijax.storage._backends.base import Folder
from tests.models import mixed
from tests.run.test_store import GRID, SAMPLES


def bar_renaming(monkeypatch, is_barred, code):
    replace = Path.replace

    def replace_unless_barred(source, target):
        if is_barred(source, Path(target)):
            raise OSError(code, os.strerror(code))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", replace_unless_barred)
    monkeypatch.setattr(paths, "RENAME_PAUSES", (0, 0))


def test_a_locked_file_is_never_opened_again(tmp_path, monkeypatch):
    locked, lock, open_file = [], portalocker.lock, Path.open

    def open_unless_locked(path, *arguments, **options):
        if any(Path(it.name) == path and not it.closed for it in locked):
            raise PermissionError(errno.EACCES, "another process has locked a portion of the file")
        return open_file(path, *arguments, **options)

    monkeypatch.setattr(portalocker, "lock", lambda it, how: (lock(it, how), locked.append(it)))
    monkeypatch.setattr(Path, "open", open_unless_locked)
    for _ in range(2):
        assert (rx.sweep(mixed(), GRID, store=tmp_path / "a.zarr").status == "converged").all()
    assert len(locked) == 2


@dataclass(frozen=True)
class Alike(rx.Game):
    b: float = 3.0
    B: float = 1.0
    aux: float = 0.0
    group_size: int = 2
    strategies = ("C", "D")

    def payoffs(self, counts):
        return [self.b * counts[0] - self.B + self.aux, counts[0] * 1.0]


def test_axes_whose_names_are_no_folders_keep_their_values(run):
    population = rx.Replicator(Alike())
    grid = {"b": [1, 2], ("B", "aux"): [(10, 0), (20, 1), (30, 2)]}
    expected = rx.sweep(population, grid, steps=2)
    for _ in range(2):
        xr.testing.assert_equal(rx.sweep(population, grid, steps=2, store="a.zarr"), expected)
    folders = [it.name.lower() for it in Path("a.zarr").iterdir()]
    assert len(set(folders)) == len(folders)
    assert "aux" not in folders
    rx.sweep(population, {"b": [1, 2], "B": [10, 20]}, steps=2, store="b.zarr")
    assert "b: 1.0 2.0\nB: 10.0 20.0" in run("info b.zarr")[1]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_released_store_opens_only_while_its_folders_are_apart(tmp_path):
    result = xr.Dataset(coords={"b": [1.0], "B": [2.0]}, attrs={"replijax_format": 1})
    result.to_zarr(tmp_path / "a.zarr", zarr_format=3)
    xr.testing.assert_identical(rx.load(tmp_path / "a.zarr"), result)
    shutil.copytree(tmp_path / "a.zarr/B", tmp_path / "a.zarr/b", dirs_exist_ok=True)
    shutil.rmtree(tmp_path / "a.zarr/B")
    with pytest.raises(rx.InputError, match="share one folder"):
        rx.load(tmp_path / "a.zarr")


PIECES = ["b", "B", "~2", "é", "e\u0301", "nul", "COM1", ".", " ", ":", "%3A", "/", "Status"]


@given(
    st.lists(st.lists(st.sampled_from(PIECES), max_size=2).map("".join), unique=True, min_size=8)
)
def test_stored_names_are_distinct_folders_everywhere(wanted):
    renamed = names.for_folders([*wanted, "status"])
    stored = [renamed.get(it, it) for it in [*wanted, "status"]]
    assert stored[-1] == "status"
    assert len({unicodedata.normalize("NFC", it).lower() for it in stored}) == len(stored)
    for name in stored:
        assert name == name.rstrip(". ") != ""
        assert not set(name) & set('<>:"/\\|?*')
        assert PureWindowsPath(name).stem.rstrip().upper() not in ("NUL", "COM1")


@pytest.mark.parametrize("how", ["sweep", "save"])
def test_an_empty_mount_point_becomes_a_store(tmp_path, monkeypatch, how):
    mount = tmp_path / "volume.zarr"
    (mount / "lost+found").mkdir(parents=True)
    bar_renaming(
        monkeypatch, lambda *ends: any(mount not in it.parents for it in ends), errno.EBUSY
    )
    expected = rx.sweep(mixed(), GRID)
    if how == "sweep":
        rx.sweep(mixed(), GRID, store=mount)
    else:
        rx.save(expected, mount)
    xr.testing.assert_equal(rx.load(mount), expected)
    assert not list(tmp_path.rglob(".draft*"))


def test_a_folder_that_cannot_be_filled_is_left_empty(tmp_path, monkeypatch):
    (tmp_path / "a.zarr").mkdir()
    bar_renaming(monkeypatch, lambda _, target: target.name == "zarr.json", errno.EIO)
    with pytest.raises(OSError, match="Input/output"):
        rx.save(rx.load(SAMPLES / "format-1.nc"), tmp_path / "a.zarr")
    assert not list((tmp_path / "a.zarr").iterdir())


def test_a_file_that_is_open_in_excel_does_not_cost_the_result(run, monkeypatch):
    for name in ("a.csv", "a-2.csv"):
        Path(name).write_text("precious")
    bar_renaming(monkeypatch, lambda _, target: target.name == "a.csv", errno.EACCES)
    code, output, errors = run("sweep --r 2 6 --quiet --out a.csv")
    assert code == 1
    assert "phases: " in output
    assert errors.count("a-3.csv") == 1
    assert pd.read_csv("a-3.csv").phase.tolist() == ["PD", "PC"]
    assert Path("a.csv").read_text() == Path("a-2.csv").read_text() == "precious"


def test_the_main_thread_waits_only_in_short_pieces(tmp_path, monkeypatch):
    timeouts, wait = [], threading.Condition.wait

    def note_and_wait(condition, timeout=None):
        if threading.current_thread() is threading.main_thread():
            timeouts.append(timeout)
        return wait(condition, timeout)

    def assert_waits_briefly(action):
        ready = threading.Event()
        threading.Timer(0.15, ready.set).start()
        with monkeypatch.context() as patch:
            patch.setattr(threading.Condition, "wait", note_and_wait)
            # Starting a thread waits for it with no timeout, but only until it has begun.
            patch.setattr(threading.Thread, "start", uncounted(threading.Thread.start))
            action(ready)
        assert timeouts
        assert all(it is not None and it < 1 for it in timeouts)
        timeouts.clear()

    def uncounted(start):
        def start_uncounted(thread):
            before = len(timeouts)
            start(thread)
            del timeouts[before:]

        return start_uncounted

    assert_waits_briefly(lambda ready: list(Folder(tmp_path).each(ready.wait, [5])))
    assert_waits_briefly(lambda ready: Team(alone=True)._wait(ready.is_set))
    assert_waits_briefly(lambda _: rx.load(SAMPLES / "format-1.zarr"))
