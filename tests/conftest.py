import gc
import os
import shlex
import tempfile

import jax
import pytest
from hypothesis import settings

from replijax._core.devices.profile import OLD_XLA
from replijax.cli import main

# Tracing makes millions of small objects, and notes a traceback for each operation.
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    """Compiling is most of the time, so workers and subprocesses share a cache for this run."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder.name)
        os.environ["REPLIJAX_CACHE"] = os.environ["JAX_COMPILATION_CACHE_DIR"]
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
        # It is also a third as long without LLVM's optimiser. The tuned kernels ask for that
        # themselves, and the long differential run has it throughout.
        flags = "--xla_backend_optimization_level=0"
        if OLD_XLA:  # both cores are busy, so splitting a compilation only adds work
            flags += " --xla_cpu_parallel_codegen_split_count=1 --xla_cpu_use_fusion_emitters=false"
        os.environ.setdefault("XLA_FLAGS", flags)
        # JAX 0.10 logs a false alarm about CPU features for each kernel that it loads.
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder; gives (exit code, output, errors)."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def refused(run, tmp_path):
    """Runs a command line that must fail in one line and write nothing; gives that line."""

    def refused(line):
        before = sorted(tmp_path.iterdir())
        code, output, errors = run(line)
        assert (code, output, errors.count("\n")) == (2, "", 1)
        assert sorted(tmp_path.iterdir()) == before
        return errors

    return refused
