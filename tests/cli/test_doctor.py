import pytest

from replijax._core.devices.backend import Kernel
from replijax.cli.commands import doctor


@pytest.fixture(autouse=True)
def few_runs(monkeypatch):
    monkeypatch.setattr(doctor, "ON_CPU", 64)


@pytest.mark.slow
def test_a_sound_device_passes_and_one_that_miscomputes_fails(run, monkeypatch):
    code, output, _ = run("doctor --only map moran own-game")
    assert code == 0
    assert "no GPU or TPU" in output
    assert output.count(" ok: ") == 3

    sound = Kernel.__call__

    def faulty(kernel, population, columns, *arguments, **static):
        if "profile" in static and not static["profile"].on_cpu:
            columns = columns | {"beta": columns["beta"] / 10}
        return sound(kernel, population, columns, *arguments, **static)

    monkeypatch.setattr(Kernel, "__call__", faulty)
    code, output, errors = run("doctor --only map moran")
    assert (code, output.count("FAILED")) == (1, 2)
    assert "disagree in map, moran" in errors


def test_an_unknown_check_is_refused(refused):
    assert "lattice" in refused("doctor --only latice")


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "left_out"), [("float32", 3), ("float64", 0)])
def test_every_check_passes(run, dtype, left_out):
    code, output, _ = run(f"doctor --dtype {dtype}")
    assert (code, output.count(" ok: ")) == (0, len(doctor.all_checks()) - left_out)
    assert output.count("not run") == left_out
