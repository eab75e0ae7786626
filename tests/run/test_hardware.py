import os
import re
import signal
import subprocess
import sys
import threading
import time
from dataclasses import dataclass

import jax
import numpy as np
import pytest
from distributed import Client, LocalCluster

import replijax as rx
from replijax._core import backend
from replijax._core.backend import Form, Kernel
from tests import oracle
from tests.models import Snowdrift, matrix_map, mixed
from tests.own_dynamics import Logit
from tests.run import crashes


@pytest.mark.slow
def test_four_devices_are_all_used_and_give_the_same_bits(tmp_path):
    program = f"""
import jax
jax.config.update("jax_num_cpu_devices", 4)
import replijax as rx
from replijax.run.plan import Plan
from tests.run.crashes import SWEEPS
used, compute = set(), Plan.compute
Plan.compute = lambda *it: used.add(jax.numpy.zeros(1).device) or compute(*it)
for name, (_, arguments, settings) in SWEEPS.items():
    rx.save(rx.sweep(*arguments, **settings), {str(tmp_path)!r} + f"/{{name}}.nc")
print(len(used))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "4\n"
    for name, (_, arguments, settings) in crashes.SWEEPS.items():
        crashes.assert_same_bits(rx.load(tmp_path / f"{name}.nc"), rx.sweep(*arguments, **settings))


@pytest.mark.slow
def test_dask_workers_survive_a_kill_and_run_a_notebooks_game(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 60}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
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


@pytest.fixture
def accelerator_form(monkeypatch):
    monkeypatch.setattr(Form, "for_platform", classmethod(lambda cls, _: cls(on_cpu=False)))
    monkeypatch.setattr(backend, "WIDEST_BLOCK", 64)


def test_the_accelerator_form_is_right_and_every_kernel_lowers(accelerator_form, monkeypatch):
    calls, run = {}, Kernel.__call__

    def recording(kernel, *arguments, **static):
        calls[kernel.__name__, type(arguments[0]), *static.values()] = kernel, arguments, static
        return run(kernel, *arguments, **static)

    game = rx.games.PunishingInstitutions(group_size=4)
    r = np.linspace(1, 6, 5)
    single = {"dtype": "float32"}
    exact = rx.sweep(rx.Replicator(game), {"r": r}, steps=3).frequency
    np.testing.assert_allclose(exact, oracle.iterate(3, r=r, rho=5, group_size=4), atol=1e-12)
    monkeypatch.setattr(Kernel, "__call__", recording)
    swept = rx.sweep(rx.Replicator(game), {"r": r, "rho": [2, 500]}, **single)
    assert (swept.dtype, swept.frequency.dtype) == ("float32", np.float32)
    np.testing.assert_allclose(
        swept.frequency[:, 0], oracle.iterate(999, r=r, rho=2, group_size=4), atol=2e-5
    )
    rx.sweep(rx.Replicator(game), {"rho": [2, 500]}, steps=2, **single)
    assert (
        rx.sweep(matrix_map(np.eye(2), nu=0.97), {}, start=[0.9, 0.1], **single).status == "cycle"
    )
    rx.simulate(rx.Replicator(game), 2, **single)
    stochastic = [rx.Lattice(game, side=5), rx.WrightFisher(game, size=20)]
    wide = [rx.sweep(it, {"r": r}, steps=3, **single).frequency for it in stochastic]
    for population in stochastic:
        rx.simulate(population, 2, **single)

    rx.sweep(rx.Moran(game, size=20), {"r": r}, **single)
    rx.simulate(rx.Moran(game, size=20), 2, **single)
    flow = rx.ContinuousReplicator(rx.games.PublicGoods(group_size=2))
    assert rx.sweep(flow, {"r": [1, 3]}, **single).phase.values.tolist() == ["D", "C"]
    rx.simulate(flow, 2, **single)

    assert {name for name, *_ in calls} == {
        "tuned_kernel",
        "careful_kernel",
        "limit_kernel",
        "runs_kernel",
        "first_states_kernel",
    }
    programs = [
        (kernel.for_platform, arguments, static) for kernel, arguments, static in calls.values()
    ]
    gradient = jax.jit(jax.grad(lambda population: rx.fixed_point(population).state[0]))
    for jitted, arguments, static in [*programs, (lambda _: gradient, [rx.Replicator(game)], {})]:
        for platform in ("cuda", "tpu"):
            text = (
                jitted(platform)
                .trace(*arguments, **static)
                .lower(lowering_platforms=(platform,))
                .as_text()
            )
            assert not re.search(r"xf64|<f64|callback|lapack|geev|[Ee]igh?\b|xla_cpu", text)
            for product in re.findall(r"stablehlo.dot_general.*", text):
                assert "HIGHEST, HIGHEST" in product

    monkeypatch.undo()
    for population, expected in zip(stochastic, wide, strict=True):
        np.testing.assert_array_equal(
            rx.sweep(population, {"r": r}, steps=3, **single).frequency, expected
        )


def test_an_option_that_xla_has_dropped_costs_only_itself(monkeypatch):
    known = backend.compiler_options("cpu")
    monkeypatch.setitem(backend._CPU_OPTIONS, "xla_cpu_no_such_option", True)
    assert backend.compiler_options("cpu") == known
    assert Kernel(lambda x: 2 * x)(np.float32(3)) == 6


def test_options_and_dtype_follow_the_platform():
    assert backend.compiler_options("cpu")
    assert not backend.compiler_options("gpu") | backend.compiler_options("tpu")
    assert (backend.driver_dtype(None, "gpu"), backend.driver_dtype(None, "tpu")) == (
        "float64",
        "float32",
    )
    with pytest.raises(rx.InputError, match="use float32"):
        backend.driver_dtype("float64", "tpu")


@pytest.mark.parametrize(
    "second", [{"rho": np.linspace(1, 8, 150)}, {"alpha": np.linspace(0, 1, 150)}]
)
def test_float32_gives_the_phases_of_float64(second):
    grid = {"r": np.linspace(1, 11, 150), **second}
    assert (
        rx.sweep(mixed(), grid, dtype="float32").phase == rx.sweep(mixed(), grid).phase
    ).mean() >= 0.999
