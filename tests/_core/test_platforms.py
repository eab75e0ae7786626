"""A second CPU back end, under another name, stands in for an accelerator."""

import os
import subprocess
import sys

import jax
import pytest

from replijax._core.devices import backend, platforms

PROGRAM = """
import sys
import jax
from jax.extend.backend import backends, register_backend_factory
from jaxlib.xla_client import make_cpu_client
register_backend_factory("other", make_cpu_client)
if sys.argv[1] == "late":
    jax.devices()
import replijax as rx
population = rx.Replicator(rx.games.StagHunt())
print(*rx.sweep(population, {"nu": [0, 0.1]}, steps=2, store=sys.argv[2]).status.values)
print(*(it.stability for it in rx.equilibria(rx.Replicator(rx.games.Matrix([[2, 0], [0, 1]])))))
print(*backends(), jax.devices()[0].client is backends()["other"])
"""


@pytest.mark.slow
@pytest.mark.parametrize(("when", "started"), [("early", "other cpu"), ("late", "other")])
def test_stores_and_equilibria_work_when_only_an_accelerator_is_named(when, started, tmp_path):
    command = [sys.executable, "-c", PROGRAM, when, tmp_path / "run.zarr"]
    output = subprocess.check_output(
        command, text=True, env=os.environ | {"JAX_PLATFORMS": "other"}
    )
    statuses, stabilities, back_ends = output.splitlines()
    assert statuses == "completed completed"
    assert sorted(stabilities.split()) == ["source", "stable", "stable"]
    assert back_ends == f"{started} True"


@pytest.mark.parametrize(
    ("given", "expected"),
    [("cuda", "cuda,cpu"), ("tpu", "tpu,cpu"), ("cpu,cuda", "cpu,cuda"), (None, None), ("", "")],
)
def test_the_cpu_is_added_last_and_only_if_it_was_left_out(given, expected):
    before = jax.config.jax_platforms
    try:
        jax.config.update("jax_platforms", given)
        platforms.include_cpu()
        assert jax.config.jax_platforms == expected
    finally:
        jax.config.update("jax_platforms", before)


def test_exact_arithmetic_does_without_a_cpu(monkeypatch):
    devices = jax.local_devices()

    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return devices

    monkeypatch.setattr(jax, "local_devices", local_devices)
    with backend.exact_arithmetic():
        assert jax.numpy.asarray(1 + 2**-40).item() == 1 + 2**-40
