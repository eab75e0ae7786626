import signal
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import replijax as rx
from replijax.cli.options import joining
from replijax.run._distribute import agreement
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


@pytest.mark.parametrize(
    ("options", "variable", "devices"),
    [
        ("--coordinator 127.0.0.1:1", None, [1]),
        ("--coordinator 127.0.0.1:1", "CUDA_VISIBLE_DEVICES", None),
        ("--coordinator node0:1", None, None),
        ("--coordinator node0:1 --local-devices 2 3", None, [2, 3]),
    ],
)
def test_processes_of_one_node_take_different_gpus(monkeypatch, options, variable, devices):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **named: calls.append(named))
    monkeypatch.setattr(jax.distributed, "shutdown", lambda: None)
    for name in joining.DEVICE_VARIABLES:
        monkeypatch.setenv(name, "3" if name == variable else "")
    with joining.joined("sweep", f"{options} --process-count 2 --process-index 1".split()):
        assert [it.get("local_device_ids") for it in calls] == [devices]
        assert not jax.config.jax_enable_preemption_service


def test_processes_that_claim_the_same_gpus_are_warned(monkeypatch):
    gpus = [SimpleNamespace(platform="gpu", local_hardware_id=it) for it in (0, 1)]
    monkeypatch.setattr(jax, "local_devices", lambda: gpus)
    claims = []
    for visible in ("0,1", "2,3", "0,1"):
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
        claims.append(agreement._claimed_gpus())
    agreement._warn_of_shared_gpus(claims[:2])
    with pytest.warns(UserWarning, match="processes 0 and 2 both use GPU 0 of"):
        agreement._warn_of_shared_gpus(claims)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["command", "python"])
def test_sigterm_ends_a_sweep_of_several_processes(way):
    # The signal comes from the first chunk, so it is sure to arrive during the sweep.
    program = """
import signal, time
from replijax.run._plan import Plan
def compute(*_):
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(5)
    os._exit(0)
Plan.compute = compute
"""
    if way == "python":
        sweep = "rx.sweep(rx.Replicator(rx.games.PublicGoods()), {'r': [1, 2]}, chunk_size=1)"
        ends = processes.run(f"{processes.JOIN}{program}import replijax as rx\n{sweep}", 2)
    else:
        ends = run_in_two("", None, program)
    codes = [code for code, _, _ in ends]
    assert -signal.SIGTERM in codes
    assert 0 not in codes


def test_distributed_outside_any_job_is_explained(refused, monkeypatch):
    def find_nothing():
        raise ValueError("coordinator_address should be defined.")

    monkeypatch.setattr(jax.distributed, "initialize", find_nothing)
    assert "found no job to join" in refused("sweep --distributed")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--process-index 0", "give all three"),
        ("--local-devices 0", "needs --distributed or --coordinator"),
        ("--coordinator 127.0.0.1 --process-count 2 --process-index 0", "takes HOST:PORT"),
        ("--coordinator 127.0.0.1:1 --process-count 2 --process-index 2", "0 and 1, got 2"),
        ("--distributed --scheduler tcp://127.0.0.1:1", "leave one out"),
    ],
)
def test_bad_options_are_refused_before_joining(refused, joins, options, message):
    assert message in refused(f"sweep {options}")
    assert not joins


def run_in_two(options, folders, prelude=""):
    program = f"""{prelude}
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
