"""What the host adds to a trivial kernel, and `info` on 10**8 cells. Needs 3 GB of disk."""

import itertools
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import harness
import numpy as np
from harness import report

import replijax as rx

TRIVIAL = rx.Replicator(rx.games.PublicGoods(group_size=2))
BYTES_A_CELL = 84  # of the result in memory, with its strings


def sweep(side, store=None):
    grid = {"r": np.linspace(1, 3, side), "nu": np.linspace(0, 0.01, side)}
    return rx.sweep(TRIVIAL, grid, steps=1, store=store, progress=False)


def host_rates(side):
    """Cells a second."""
    source, numbers = np.ones(side**2 * BYTES_A_CELL, np.uint8), itertools.count()
    with tempfile.TemporaryDirectory() as folder:
        contenders = {
            "NumPy": source.copy,
            "into memory": lambda: sweep(side),
            "into a store": lambda: sweep(side, f"{folder}/{next(numbers)}.zarr"),
            "resuming a finished store": lambda: sweep(side, f"{folder}/0.zarr"),
            "loading it": lambda: rx.load(f"{folder}/0.zarr"),
        }
        return harness.race({name: (it, side**2) for name, it in contenders.items()})


def info_seconds(side):
    """The whole command, with the store's tallies and then without."""
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "run.zarr")
        sweep(side, store)

        def best():
            command = [sys.executable, "-m", "replijax", "info", store]
            return min(harness.seconds(lambda: subprocess.check_output(command)) for _ in range(3))

        with_tallies = best()
        shutil.rmtree(store / "status" / "tallies")
        return with_tallies, best()


def main(side=2000, large_side=10_000):
    rates = harness.in_fresh_process(host_rates, side, cores=2)[0]
    copy = rates.pop("NumPy")
    report(f"NumPy copy of {BYTES_A_CELL} bytes a cell", copy / 1e6, "M cells/s")
    for name, rate in rates.items():
        most = {"into memory": 5, "into a store": 20}.get(name)
        report(f"{side} x {side}, one step, {name}", rate / 1e6, "M cells/s")
        report("  time against the copy", copy / rate, "times", at_most=most)
    with_tallies, without = harness.in_fresh_process(info_seconds, large_side)[0]
    report(f"replijax info, {large_side**2:,} cells", with_tallies, "s", at_most=2)
    report("  on a store without tallies", without, "s")


if __name__ == "__main__":
    harness.run(globals())
