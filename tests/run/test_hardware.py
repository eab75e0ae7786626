import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import replijax as rx
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.devices.profile import DeviceProfile
from tests.models import mixed
from tests.run import crashes


@pytest.mark.slow
def test_four_devices_are_all_used_and_give_the_same_bits(tmp_path):
    program = f"""
import jax
jax.config.update("jax_num_cpu_devices", 4)
import replijax as rx
from replijax.run._plan import Plan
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


def test_a_devices_form_has_the_least_memory_that_any_reports(monkeypatch):
    reports = [{"bytes_limit": 3 * 2**30}, None, {"bytes_limit": 2**30}]
    devices = [SimpleNamespace(memory_stats=lambda it=it: it) for it in reports]
    monkeypatch.setattr(backend, "current_platform", lambda: "imagined")
    monkeypatch.setattr(jax, "local_devices", lambda backend: devices)
    assert backend.current_profile() == DeviceProfile(on_cpu=False, memory=2**30)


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
