"""Streaming a large sweep to a store, and one Dask worker against two. Needs 2 GB of disk."""

import os
import tempfile

import harness
import numpy as np
from harness import report

import replijax as rx

GAME = rx.games.PunishingInstitutions()


def map_rate(rows, store=None):
    """Points a second, on the same plane whatever the number of rows."""
    rx.sweep(rx.Replicator(GAME), {}, progress=False)
    grid = {"r": np.linspace(1, 8, rows), "rho": np.linspace(1, 8, 10_000)}
    taken = harness.seconds(
        lambda: rx.sweep(rx.Replicator(GAME), grid, store=store, progress=False)
    )
    return rows * 10_000 / taken


def dask_rates():
    from distributed import Client, LocalCluster

    def cluster(workers):
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        return LocalCluster(n_workers=workers, **options)

    def pin(core):
        for thread in os.listdir("/proc/self/task"):  # noqa: PTH208
            os.sched_setaffinity(int(thread), {core})

    def sweep(client):
        grid = {"r": np.linspace(2, 6, 32)}
        return lambda: rx.sweep(rx.Lattice(GAME), grid, steps=1000, client=client, progress=False)

    with cluster(1) as small, cluster(2) as large, Client(small) as one, Client(large) as two:
        for client in (one, two):
            for core, worker in zip(os.sched_getaffinity(0), client.nthreads(), strict=False):
                client.run(pin, core, workers=[worker])
        return harness.race({"one": (sweep(one), 1), "two": (sweep(two), 1)}, rounds=2)


def main():
    before = harness.in_fresh_process(map_rate, 500)[0]
    with tempfile.TemporaryDirectory() as folder:
        streamed, peak = harness.in_fresh_process(map_rate, 2500, f"{folder}/run.zarr")
    in_memory = (before + harness.in_fresh_process(map_rate, 500)[0]) / 2
    report("in memory, 5 million points", in_memory / 1e6, "M points/s")
    report("to a store, 25 million points", streamed / 1e6, "M points/s")
    report("  against memory", streamed / in_memory, "times", at_least=0.7)
    report("  peak memory", peak, "GB", at_most=1.5)
    rates = dask_rates()
    report("two single-core Dask workers / one", rates["two"] / rates["one"], "times", at_least=1.7)


if __name__ == "__main__":
    harness.run(globals())
