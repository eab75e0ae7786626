"""Each test has a function that every process runs, and then checks what they printed and wrote."""

import os
import signal
import time
from dataclasses import dataclass

import jax
import numpy as np
import pytest

import replijax as rx
from replijax.run._distribute import team
from replijax.run._plan import Plan
from tests.run import processes
from tests.run.crashes import assert_same_bits, finished_chunks

POPULATION = rx.Replicator(rx.games.PublicGoods(group_size=2))
GRID = {"r": np.linspace(1, 3, 7), "c": np.linspace(0.5, 1.5, 300)}
SETTINGS = {"steps": 2, "chunk_size": 300, "progress": False}
COMPUTE = Plan.compute


def report(before=lambda chunk: None, grid=GRID, population=POPULATION, **settings):
    """Sweep, and print the chunks that this process computed, or its error."""
    computed = []

    def compute(plan, chunk, cancelled):
        before(chunk)
        computed.append(chunk)
        return COMPUTE(plan, chunk, cancelled)

    Plan.compute = compute
    try:
        result = rx.sweep(population, grid, **SETTINGS | settings)
    except (Exception, KeyboardInterrupt) as error:
        print(f"{type(error).__name__}: {error}")
        return None
    print(sorted(computed))
    return result


def failing_at(bad_chunk, error):
    def before(chunk):
        if chunk == bad_chunk:
            raise error

    return before


def share_and_refuse(index, folder):
    rx.save(report(), f"{folder}/memory{index}.nc")
    rx.save(report(store=f"{folder}/run.zarr"), f"{folder}/store{index}.nc")
    report(steps=2 + index)
    report(steps=2 - 3 * index)
    report(failing_at(3, ZeroDivisionError("at chunk 3")))
    if index == 1:
        report(distributed=False)


@pytest.mark.slow
def test_two_processes_share_a_sweep_and_its_errors(tmp_path):
    first, second = processes.run_joined(share_and_refuse, 2, tmp_path)
    assert first[:2] == ["[0, 2, 4, 6]"] * 2
    assert second[:2] == ["[1, 3, 5]"] * 2
    assert first[2] == second[2]
    assert "different calls: steps is 2 in process 0 and 3 in process 1" in first[2]
    assert second[3].startswith("InputError: steps must be between 0 and")
    assert first[3] == second[3].replace("InputError:", "InputError: in process 1:")
    assert first[4:] == ["RuntimeError: process 1 failed with ZeroDivisionError: at chunk 3"]
    assert second[4:] == ["ZeroDivisionError: at chunk 3", "[0, 1, 2, 3, 4, 5, 6]"]
    alone = rx.sweep(POPULATION, GRID, **SETTINGS)
    for name in ("memory0.nc", "memory1.nc", "store0.nc", "store1.nc", "run.zarr"):
        assert_same_bits(rx.load(tmp_path / name), alone)


def fill_the_disk(index, store):
    report(failing_at(5, OSError("the disk is full")), store=store, threads=1)


def resume(index, store):
    report(store=store)
    report(store=store)
    report(store=store, steps=3)


@pytest.mark.slow
def test_a_store_resumes_with_another_number_of_processes(tmp_path):
    store = tmp_path / "run.zarr"
    for output in processes.run_joined(fill_the_disk, 2, store):
        assert "the disk is full" in output[0]
    kept = finished_chunks(store)
    pending = np.flatnonzero(rx.load(store).status[:, 0] == "pending").tolist()
    assert 5 in pending
    assert 1 not in pending
    for index, output in enumerate(processes.run_joined(resume, 3, store)):
        assert output[:2] == [str(pending[index::3]), "[]"]
        assert "holds another sweep: steps is 2 there and 3 here" in output[2]
    assert kept.items() <= finished_chunks(store).items()
    assert_same_bits(rx.load(store), rx.sweep(POPULATION, GRID, **SETTINGS))


LARGE = {"r": np.linspace(1, 3, 400), "c": np.linspace(0.5, 1.5, 500)}
LATTICE = rx.Lattice(POPULATION.game, side=5)
OTHER_WORK = {
    "large": lambda: rx.sweep(POPULATION, LARGE, steps=2),
    "lattice": lambda: rx.sweep(LATTICE, {"r": [2, 4, 5]}, steps=3, replicates=3, seed=2**62),
    "one cell": lambda: rx.sweep(POPULATION, {}),
}


def do_other_work(index, folder):
    for name, work in OTHER_WORK.items():
        rx.save(work(), f"{folder}/{name}{index}.nc")
    if index == 1:  # the other analyses share nothing, so one process may run them alone
        population = POPULATION.replace(r=3)
        print(rx.basins(population, {"c": [1, 2]}, starts=8).attractors.values.tolist())
        print(len(rx.equilibria(population)), rx.simulate(population, 2).sizes["time"])
        boundaries = rx.phase_boundaries(population, {"r": (1, 3), "c": (0.5, 1.5)})
        print(type(boundaries).__name__)


@pytest.mark.slow
def test_any_sweep_is_shared_and_other_analyses_stay_local(tmp_path):
    outputs = processes.run_joined(do_other_work, 2, tmp_path)
    assert outputs == [[], ["[1, 1]", "1 3", "Dataset"]]
    for name, work in OTHER_WORK.items():
        for index in range(2):
            assert_same_bits(rx.load(tmp_path / f"{name}{index}.nc"), work())


def differ(index, folder):
    @dataclass(frozen=True)
    class Edited(rx.games.PublicGoods):
        def payoffs(self, counts):
            return [it + index for it in super().payoffs(counts)]

    report(grid=GRID | {"r": [1, 2 + index / 1e9, 3]})
    report(population=POPULATION.replace(nu=index / 10))
    report(population=rx.Replicator(Edited(group_size=2)))
    report(store=f"{folder}/{index}.zarr")
    report(chunk_size=300 * (1 + index))
    os.chdir(f"{folder}/disk{index}")
    report(store="run.zarr")
    report(failing_at(1, KeyboardInterrupt()))
    report()


@pytest.mark.slow
def test_calls_that_differ_are_refused_in_every_process(tmp_path):
    for index in range(2):
        (tmp_path / f"disk{index}").mkdir()
    first, second = processes.run_joined(differ, 2, tmp_path)
    reasons = ["the axis r", "parameter nu", "own code", "the store", "a chunk", "processes reach"]
    for reason, *lines in zip(reasons, first, second, strict=False):
        assert all(line.startswith("InputError") and reason in line for line in lines), lines
    assert first[6:] == ["InterruptedError: process 1 was interrupted", "[0, 2, 4, 6]"]
    assert not list(tmp_path.glob("*.zarr"))


def dawdle(index):
    team.notify = print
    jax.devices()
    time.sleep(35 * index)  # collectives on the CPU wait 30 s for a first contact
    report()


@pytest.mark.slow
def test_a_process_that_comes_late_is_waited_for():
    first, second = processes.run_joined(dawdle, 2)
    assert first[0].startswith("process 0 is waiting for the other processes")
    assert (first[1:], second) == (["[0, 2, 4, 6]"], ["[1, 3, 5]"])


def die(index):
    report(lambda chunk: chunk == 3 and os.kill(os.getpid(), signal.SIGKILL))
    print(end="", flush=True)
    os._exit(0)  # JAX's own exit would wait until it too has missed the other process


@pytest.mark.slow
def test_a_process_that_is_killed_is_missed():
    survivor, victim = processes.run(f"{processes.JOIN}from {__name__} import die\ndie(index)", 2)
    assert victim[0] == -signal.SIGKILL
    assert survivor[1][0].startswith("ConnectionError: process 0 lost contact with the others")
