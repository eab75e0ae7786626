"""Real sweeps in real processes, stopped in every way that a job can be.

`python -m tests.run.crashes 20` runs the long form: 20 kills for each population.
"""

import contextlib
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

import replijax as rx

GAME = rx.games.PunishingInstitutions()
SWEEPS = {
    "map": (
        "--r 1:11:160 --rho 1:8:100 --chunk-size 100",
        (rx.Replicator(GAME), {"r": np.linspace(1, 11, 160), "rho": np.linspace(1, 8, 100)}),
        {},
    ),
    "lattice": (
        "--population lattice --side 9 --r 2:6:160 --steps 60 --replicates 2 --seed 4 "
        "--chunk-size 2",
        (rx.Lattice(GAME, side=9), {"r": np.linspace(2, 6, 160)}),
        {"steps": 60, "replicates": 2, "seed": 4},
    ),
}


def finished_chunks(store):
    """The files of each chunk that has its status, and what rewriting them would change."""
    keys = [it.name for it in (store / "status").glob("c.*") if it.suffix != ".partial"]
    files = [store / name for key in keys for name in (f"status/{key}", f"frequency/{key}.0")]
    return {file: (file.stat().st_ino, file.stat().st_mtime_ns) for file in files}


@contextlib.contextmanager
def writer(name, store, prelude="", options=""):
    program = f"{prelude}\nfrom replijax.cli import main\nraise SystemExit(main())"
    command = [
        sys.executable,
        "-c",
        program,
        "sweep",
        *SWEEPS[name][0].split(),
        *options.split(),
        "--quiet",
        "--out",
        store,
    ]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for_progress(process, store):
    before, deadline = len(finished_chunks(store)), time.monotonic() + 120
    while len(finished_chunks(store)) <= before:
        assert process.poll() is None, process.stderr.read() or "the sweep ended too soon"
        assert time.monotonic() < deadline
        time.sleep(0.005)


def stop_midway(name, store, how, delay):
    # A background job may have inherited an ignored SIGINT.
    prelude = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    kept = finished_chunks(store)
    with writer(name, store, prelude) as process:
        wait_for_progress(process, store)
        time.sleep(delay)
        process.send_signal(how)
        errors = process.communicate(timeout=60)[1]
    assert kept.items() <= finished_chunks(store).items()
    return process.returncode, errors


def kill_while_creating(name, store):
    with writer(name, store) as process:
        while not any(store.parent.glob(".draft-*/zarr.json")) and not store.exists():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.001)


def assert_same_bits(first, second):
    xr.testing.assert_equal(first, second)
    assert first.frequency.values.tobytes() == second.frequency.values.tobytes()


def resume_and_compare(name, store):
    _, arguments, settings = SWEEPS[name]
    settings = settings | {"progress": False}
    kept = finished_chunks(store)
    assert (rx.load(store).status == "pending").any()
    assert_same_bits(
        rx.sweep(*arguments, **settings, store=store), rx.sweep(*arguments, **settings)
    )
    assert kept.items() <= finished_chunks(store).items()


def survive_kills(name, store, kills):
    # A delay spans a chunk's writes, yet is short enough to leave chunks for the last kill.
    moments = random.Random(0)
    for _ in range(kills):
        assert (
            stop_midway(name, store, signal.SIGKILL, moments.uniform(0, 0.02))[0] == -signal.SIGKILL
        )
    resume_and_compare(name, store)


if __name__ == "__main__":
    for population in SWEEPS:
        with tempfile.TemporaryDirectory() as folder:
            store = Path(folder, "run.zarr")
            kill_while_creating(population, store)
            survive_kills(population, store, int(sys.argv[1]))
        print(f"{population}: the same bits after {sys.argv[1]} kills")
