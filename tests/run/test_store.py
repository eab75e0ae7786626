import json
import os
import shutil
import signal
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import replijax as rx
from replijax.run._collect.store import Store
from tests import oracle
from tests.models import Rooted, Snowdrift, mixed
from tests.run import crashes

GRID = {"r": [2.0, 6.0, 10.0], "rho": [2.0, 5.0]}
SAMPLES = Path(__file__).parent.parent / "data"


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


def contents(folder):
    return {
        it: (it.read_bytes(), it.stat().st_mtime_ns) for it in folder.rglob("*") if it.is_file()
    }


def assert_refused_untouched(store, message, population, grid=GRID, **options):
    before = contents(store.parent)
    with pytest.raises(rx.InputError, match=message):
        rx.sweep(population, grid, store=store, **options)
    assert contents(store.parent) == before


@pytest.mark.parametrize("grid", [GRID, {}, {"wasteful": [False, True], "nu": [0, 0.1]}])
def test_a_store_holds_what_memory_does_and_opens_in_plain_xarray(store, grid):
    expected = rx.sweep(mixed(), grid)
    crashes.assert_same_bits(rx.sweep(mixed(), grid, store=store, chunk_size=4), expected)
    plain = xr.open_zarr(store)
    for name in expected:
        assert plain[name].values.tolist() == expected[name].values.tolist()
    assert expected.attrs.items() <= plain.attrs.items()


@pytest.mark.parametrize("name", ["format-1.zarr", "format-1-crc32c.zarr"])
def test_the_stored_sample_of_format_1_opens_whole_and_resumes(store, name):
    sample = rx.load(SAMPLES / name)
    assert sample.status.values.tolist() == [["converged"] * 2, ["pending"] * 2, ["converged"] * 2]
    assert sample.phase.values.tolist() == [["D", "PD"], ["", ""], ["C", "PC"]]
    assert sample.frequency[1].isnull().all()
    np.testing.assert_allclose(sample.frequency[0, 1], oracle.iterate(99, r=2, rho=5), atol=1e-12)
    assert json.loads(sample.parameters)["alpha"] == 0.5
    xr.testing.assert_equal(rx.load(SAMPLES / "format-1.nc"), sample)
    shutil.copytree(SAMPLES / name, store)
    with pytest.warns(UserWarning, match="was begun with"):
        resumed = rx.sweep(mixed(), GRID, store=store)
    assert resumed.phase[1].values.tolist() == ["D", "PC"]


@pytest.mark.filterwarnings("ignore:.*was begun with")
def test_a_lattices_store_from_before_it_had_rules_resumes_with_the_same_bits(store):
    sample = SAMPLES / "format-1-lattice.zarr"  # only its middle chunk's status is missing
    shutil.copytree(sample, store)
    lattice = rx.Lattice(rx.games.PunishingInstitutions(), 8, nu=0.05)
    with pytest.raises(rx.InputError, match="rule is proportional there and fermi here"):
        rx.sweep(lattice.replace(rule="fermi"), {"r": [1, 4, 7]}, steps=3, store=store)
    resumed = rx.sweep(lattice, {"r": [1, 4, 7]}, steps=3, store=store)
    assert rx.load(sample).status[1] == "pending"
    np.testing.assert_array_equal(resumed.frequency, xr.open_zarr(sample).frequency)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["map", "lattice"])
def test_a_killed_sweep_resumes_to_the_same_bits(store, name):
    crashes.survive_kills(name, store, kills=2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["map", "lattice"])
def test_ctrl_c_and_a_failed_write_lose_nothing(store, name):
    advice = f"the finished cells are in {store}, and the same command resumes"
    ended = crashes.stop_midway(name, store, signal.SIGINT, 0)
    assert ended == (130, f"replijax: interrupted; {advice}\n")
    no_room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (40, 40))"
    with crashes.writer(name, store, no_room) as process:
        assert "finished chunks are safe" in process.communicate(timeout=120)[1]
    assert process.returncode == 1
    crashes.resume_and_compare(name, store)


@pytest.mark.slow
def test_a_live_store_refuses_a_second_writer_and_can_be_read(store):
    with crashes.writer("map", store) as process:
        crashes.wait_for_progress(process, store)
        process.send_signal(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
        assert_refused_untouched(store, "another sweep is writing", *crashes.SWEEPS["map"][1])
        process.send_signal(signal.SIGCONT)
        for _ in range(3):
            live = rx.load(store)
            assert (live.phase.values[live.status.values == "converged"] != "").all()


DAMAGE = {
    "emptied": lambda file: os.truncate(file, 0),
    "cut short": lambda file: os.truncate(file, 40),
    "deleted": Path.unlink,
    "zeroed": lambda file: file.write_bytes(
        file.read_bytes()[:20].ljust(file.stat().st_size, b"\0")
    ),
}


@pytest.mark.parametrize("how", DAMAGE)
def test_a_damaged_chunk_is_never_read_and_is_computed_again(store, how):
    first = rx.sweep(mixed(), GRID, store=store, chunk_size=2)
    DAMAGE[how](store / "frequency" / "c.1.0.0")
    with pytest.raises(rx.InputError, match=r"run\.zarr is damaged; run its sweep again"):
        rx.load(store)
    crashes.assert_same_bits(rx.sweep(mixed(), GRID, store=store), first)


def test_a_guest_writes_into_a_store_that_another_holds(store, monkeypatch):
    write = Store.write

    def hand_over(host, chunk, outputs):
        draft = store / "frequency" / "c.9.partial"
        draft.touch()
        with Store.open(store, host.plan, False, guest=True) as guest:
            write(guest, chunk, outputs)
        assert draft.exists()

    monkeypatch.setattr(Store, "write", hand_over)
    written = rx.sweep(mixed(), GRID, store=store, chunk_size=2)
    crashes.assert_same_bits(written, rx.sweep(mixed(), GRID))


def test_an_array_that_the_user_added_is_loaded_too(store):
    rx.sweep(mixed(), GRID, store=store)
    group = zarr.open_group(store, use_consolidated=False)
    group.create_array("cost", data=np.arange(3.0), dimension_names=["r"])
    with pytest.warns(UserWarning, match="Consolidated"):
        zarr.consolidate_metadata(store)
    assert rx.sweep(mixed(), GRID, store=store).cost.values.tolist() == [0, 1, 2]


def test_failures_of_an_earlier_run_are_still_counted(store):
    for _ in range(2):
        with pytest.warns(rx.ConvergenceWarning, match="1 of 2 cells"):
            rx.sweep(rx.Replicator(Rooted()), {"a": [-1, 1]}, store=store, chunk_size=1)


def test_another_sweep_is_refused_with_the_difference(store):
    rx.sweep(mixed(), GRID, store=store)
    for message, population, grid, options in [
        ("alpha is 0.5 there and 0.4 here", mixed(alpha=0.4), GRID, {}),
        (r"rho\[1\] is 5.0 there and 6.0 here", mixed(), GRID | {"rho": [2, 6]}, {}),
        ("rho has 2 values there and 1 here", mixed(), GRID | {"rho": [2]}, {}),
        ("the axes", mixed(), dict(reversed(GRID.items())), {}),
        ("steps is None there and 5 here", mixed(), GRID, {"steps": 5}),
        ("dtype is float64 there and float32 here", mixed(), GRID, {"dtype": "float32"}),
        ("game is PunishingInstitutions there and Snowdrift", rx.Replicator(Snowdrift()), {}, {}),
    ]:
        assert_refused_untouched(store, message, population, grid, **options)
    assert (rx.sweep(mixed(r=99), GRID, store=store, chunk_size=1).status == "converged").all()


def test_another_seed_and_an_edited_game_are_refused(store):
    def lattice(bonus):
        @dataclass(frozen=True)
        class Mine(Snowdrift):
            def payoffs(self, counts):
                return super().payoffs(counts) + bonus * (counts[0] == 7)

        return rx.Lattice(Mine(), side=3)

    rx.sweep(lattice(0), {}, steps=1, seed=1, store=store)
    assert_refused_untouched(store, "seed is 1 there and 2 here", lattice(0), {}, steps=1, seed=2)
    assert_refused_untouched(store, "of Mine have been edited", lattice(1e-6), {}, steps=1, seed=1)


def test_an_edit_that_vanishes_on_the_grids_diagonal_is_refused(store):
    def population(weight):
        @dataclass(frozen=True)
        class Mine(Snowdrift):
            def payoffs(self, counts):
                return [weight * (self.b - self.c), 0]

        return rx.Replicator(Mine())

    grid = {"b": [1, 2, 3], "c": [1, 2, 3]}
    rx.sweep(population(0), grid, steps=1, store=store)
    assert_refused_untouched(store, "have been edited", population(1), grid, steps=1)


def test_a_foreign_folder_and_a_newer_format_are_refused(store):
    store.mkdir()
    (store / "notes.txt").write_text("precious")
    assert_refused_untouched(store, "not a replijax result", mixed())
    shutil.rmtree(store)
    rx.sweep(mixed(), GRID, store=store)
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"]["replijax_format"] = 2
    (store / "zarr.json").write_text(json.dumps(metadata))
    assert_refused_untouched(store, "format version 2.*upgrade replijax", mixed())
