import jax
import numpy as np
import pytest

import replijax as rx
from tests.run import processes
from tests.run.crashes import assert_same_bits

SWEEP = "sweep --game public-goods --group-size 2 --r 1:3:5 --c 1 2 --chunk-size 2 --quiet"


@pytest.fixture
def joins(monkeypatch):
    """The real function would look for a cluster, so it is never called without an address."""
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *it, **named: calls.append(it))
    monkeypatch.setattr(jax.distributed, "shutdown", lambda: calls.append("left"))
    return calls


def test_distributed_leaves_it_to_jax_to_find_the_job(run, joins):
    assert "--coordinator" in run("sweep --distributed --help")[1]
    assert not joins
    assert run(f"{SWEEP} --steps 2 --Distributed")[0] == 0
    assert joins == [(), "left"]


def test_distributed_outside_any_job_is_explained(refused, monkeypatch):
    def find_nothing():
        raise ValueError("coordinator_address should be defined.")

    monkeypatch.setattr(jax.distributed, "initialize", find_nothing)
    assert "found no job to join" in refused("sweep --distributed")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--process-index 0", "give all three"),
        ("--coordinator 127.0.0.1 --process-count 2 --process-index 0", "takes HOST:PORT"),
        ("--coordinator 127.0.0.1:1 --process-count 2 --process-index 2", "0 and 1, got 2"),
        ("--distributed --scheduler tcp://127.0.0.1:1", "leave one out"),
    ],
)
def test_bad_options_are_refused_before_joining(refused, joins, options, message):
    assert message in refused(f"sweep {options}")
    assert not joins


def run_in_two(options, folders):
    program = f"""
from replijax.cli import main
joining = f"--coordinator {{address}} --process-count {{count}} --process-index {{index}}"
sys.argv[1:] = f"{SWEEP} {options} {{joining}}".split()
sys.exit(main())
"""
    return processes.run(program, 2, folders)


@pytest.mark.slow
def test_only_the_first_process_writes_and_prints(tmp_path):
    folders = [tmp_path / "first", tmp_path / "second"]
    for folder in folders:
        folder.mkdir()
    store = tmp_path / "run.zarr"
    first, second = run_in_two(f"--max-steps 3 --out {store} --plot a.png", folders)
    assert (first[0], first[1][-1]) == (0, f"wrote: {store}, a.png")
    assert [line.split(":")[1] for line in first[2]] == [" warning"]
    assert second == (0, [], [])
    assert [[it.name for it in folder.iterdir()] for folder in folders] == [["a.png"], []]
    population = rx.Replicator(rx.games.PublicGoods(group_size=2))
    with pytest.warns(rx.ConvergenceWarning):
        alone = rx.sweep(population, {"r": np.linspace(1, 3, 5), "c": [1, 2]}, max_steps=3)
    assert_same_bits(rx.load(store), alone)

    first, second = run_in_two("--out missing/a.csv", folders)
    assert (first[0], len(first[2]), second) == (2, 1, (2, [], []))
    assert "no folder missing" in first[2][0]
