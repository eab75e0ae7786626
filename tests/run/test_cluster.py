import contextlib
import importlib
import os
import queue
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import networkx as nx
import numpy as np
import pytest
from distributed import Client, LocalCluster

import replijax as rx
from replijax._core.devices import backend
from replijax._core.devices.profile import DeviceProfile
from replijax.run._distribute import cluster
from replijax.run._distribute.hardware import own_hardware
from replijax.run._plan import Plan
from tests.models import Snowdrift
from tests.own_dynamics import Logit
from tests.run import crashes

POPULATION = rx.Replicator(rx.games.PublicGoods(group_size=2))
GRID = {"r": np.linspace(1, 3, 7), "c": np.linspace(0.5, 1.5, 300)}


@contextlib.contextmanager
def local_cluster(workers, processes):
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=1, processes=processes, silence_logs=60, **options
        ) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_without_workers_says_so_and_again_when_all_have_gone(monkeypatch, tmp_path):
    notices, computing, go_on = queue.Queue(), threading.Event(), threading.Event()
    compute = Plan.compute

    def held_up(*arguments):
        computing.set()
        go_on.wait(60)
        return compute(*arguments)

    expected = rx.sweep(POPULATION, GRID, steps=2)
    monkeypatch.setattr(cluster, "notify", notices.put)
    monkeypatch.setattr(cluster, "WATCH_SECONDS", 0.02)
    monkeypatch.setattr(Plan, "compute", held_up)
    with ThreadPoolExecutor(1) as caller, local_cluster(0, processes=False) as client:
        for mistake in ({"steps": -1}, {"store": tmp_path / "missing" / "run.zarr"}):
            with pytest.raises(rx.InputError):
                caller.submit(rx.sweep, POPULATION, GRID, client=client, **mistake).result(60)
        sweep = caller.submit(rx.sweep, POPULATION, GRID, steps=2, client=client)
        assert "has no workers; waiting" in notices.get(timeout=60)
        client.cluster.scale(1)
        assert computing.wait(60)
        [worker] = client.cluster.workers.values()
        client.sync(worker.close, executor_wait=False)
        assert "has no workers; waiting" in notices.get(timeout=60)
        go_on.set()
        client.cluster.scale(2)
        crashes.assert_same_bits(sweep.result(60), expected)
    assert notices.empty()


def test_the_workers_hardware_decides_and_not_the_callers(monkeypatch):
    cpu = own_hardware()
    tpu = cpu._replace(platform="tpu", profile=DeviceProfile(on_cpu=False))
    lattice, grid = rx.Lattice(POPULATION.game, side=4), {"r": np.linspace(1, 5, 32)}

    def refuse(plan, *_):
        raise LookupError(plan.dtype.name, plan.chunks.shape[0])

    def decision(*workers, **settings):
        answers = list(workers)
        monkeypatch.setattr(cluster, "own_hardware", answers.pop)
        with pytest.raises(LookupError) as raised:
            rx.sweep(lattice, grid, steps=1, client=client, **settings)
        return raised.value.args

    monkeypatch.setattr(Plan, "compute", refuse)
    with local_cluster(2, processes=False) as client:
        dtype, small = decision(cpu, cpu)
        assert dtype == "float64"
        dtype, large = decision(tpu, tpu)
        assert dtype == "float32"
        assert large > small
        assert decision(cpu, tpu) == decision(tpu, cpu) == ("float32", small)
        with pytest.raises(rx.InputError, match="use float32"):
            decision(cpu, tpu, dtype="float64")
        monkeypatch.setattr(backend, "current_profile", lambda: tpu.profile)
        assert decision(cpu, cpu) == ("float64", small)


LOCAL_FILES = {
    "own_game.py": """
from dataclasses import dataclass
import replijax as rx
import own_costs
from own_tools.shapes import doubled

@dataclass(frozen=True)
class Game(rx.Game):
    strategies = ("C", "D")
    group_size: int = 2
    b: float = 3.0

    def payoffs(self, counts):
        from own_bonus import BONUS
        return [doubled(self.b) - own_costs.cost(), self.b + BONUS]
""",
    "own_costs.py": "import own_tools.shapes\ndef cost(): return own_tools.shapes.doubled(1.0)",
    "own_bonus.py": "BONUS = 0.5",
    "own_tools/shapes.py": "FACTOR = 2\ndef doubled(x): return FACTOR * x",
}


@contextlib.contextmanager
def importable(folder, files):
    """Modules that only this process can import, and only within the block."""
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        (folder / name).write_text(text)
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.syspath_prepend(folder)
            yield importlib.import_module("own_game")
    finally:
        for name in [it for it in sys.modules if it.startswith("own_")]:
            del sys.modules[name]


@pytest.mark.slow
def test_a_game_takes_its_local_modules_to_the_workers(tmp_path):
    with local_cluster(1, processes=True) as client:

        def phases(folder, edits):
            with importable(tmp_path / folder, LOCAL_FILES | edits) as module:
                population, grid = rx.Replicator(module.Game()), {"b": [1.25, 2.25, 3.25]}
                result = rx.sweep(population, grid, steps=2, client=client)
                return "".join(result.phase.values)

        assert phases("first", {}) == "DDC"  # C leads where 2 b - 2 > b + BONUS
        assert phases("edited", {"own_bonus.py": "BONUS = 0.0"}) == "DCC"
        locked = LOCAL_FILES["own_costs.py"] + "\nimport threading\nLOCK = threading.Lock()"
        with pytest.raises(rx.InputError, match=r"a worker cannot import own_\w+.*install it"):
            phases("locked", {"own_costs.py": locked})


@pytest.mark.slow
def test_dask_workers_survive_a_kill_and_run_a_notebooks_game(tmp_path):
    with local_cluster(2, processes=True) as client:
        for name, (_, arguments, settings) in crashes.SWEEPS.items():
            client.wait_for_workers(2)
            store, victim = tmp_path / f"{name}.zarr", next(iter(client.run(os.getpid).values()))

            def kill_midway(store=store, victim=victim):
                deadline = time.monotonic() + 120
                while not crashes.finished_chunks(store) and time.monotonic() < deadline:
                    time.sleep(0.005)
                os.kill(victim, signal.SIGKILL)

            killer = threading.Thread(target=kill_midway)
            killer.start()
            result = rx.sweep(
                *arguments,
                **settings,
                client=client,
                store=store,
                chunk_size=100 if name == "map" else 2,
            )
            killer.join()
            crashes.assert_same_bits(result, rx.sweep(*arguments, **settings))

        log = tmp_path / "traces"

        @dataclass(frozen=True)
        class Notebook(Snowdrift):
            def payoffs(self, counts):
                with log.open("a") as file:
                    print(os.getpid(), file=file)
                return [self.b - self.c / counts[0], self.b * (counts[0] > 0)]

        def traces_on_workers():
            return [it for it in log.read_text().split() if int(it) != os.getpid()]

        grid = {"b": np.linspace(2, 4, 40)}
        for population in (rx.Replicator(Notebook()), Logit(Notebook())):
            local = rx.sweep(population, grid)
            crashes.assert_same_bits(rx.sweep(population, grid, client=client, chunk_size=1), local)
            first = traces_on_workers()
            crashes.assert_same_bits(rx.sweep(population, grid, client=client, chunk_size=1), local)
            assert len(set(first)) == 2
            assert traces_on_workers() == first


@pytest.mark.slow
def test_random_graphs_and_a_users_rule_travel_to_the_workers():
    def voter(view):
        return view.tally(view.weights)

    class Ageing(rx.rules.Aspiration):
        def remember(self, view, choice):
            return {"aspiration": view.memory["aspiration"] + self.habit}

    network = rx.Network(POPULATION.game, lambda seed: nx.random_regular_graph(3, 8, seed))
    grid, settings = (
        {"rule": ["fermi", voter, Ageing(habit=1)]},
        {"steps": 4, "replicates": 2, "chunk_size": 1},
    )
    with local_cluster(1, processes=True) as client:
        result = rx.sweep(network, grid, client=client, **settings)
    crashes.assert_same_bits(result, rx.sweep(network, grid, **settings))
