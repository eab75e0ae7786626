import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import LocalCluster

import replijax as rx
from replijax.storage._store.tallies import Survey
from tests.run.test_store import DAMAGE, SAMPLES

SAMPLE = SAMPLES / "format-1.zarr"


def test_an_unfinished_store_is_described_and_drawn(run):
    shutil.copytree(SAMPLE, "run.zarr")
    output = run("info run.zarr")[1]
    assert "pending cells: 2 (33.3%)" in output
    assert "alpha=0.5" in output
    assert run("plot run.zarr")[1].endswith("wrote: run.png\n")


def test_the_tallies_say_what_the_cells_do(run, monkeypatch):
    sweep = "sweep --r 1:11:7 --c 1 2 1e308 3 4 --steps 2 --chunk-size 4 --out"
    summary = run(f"{sweep} a.nc")[1].partition("time:")[0]
    assert "unconverged cells: 7" in summary
    with monkeypatch.context() as patch:
        patch.delattr(Survey, "count")  # so the cells are never read
        patch.delattr("replijax.cli.output.sweeps._slabs")
        assert run(f"{sweep} a.zarr")[1].startswith(summary)
        described = run("info a.zarr")[1]
    assert sorted(described.splitlines()) == sorted(run("info a.nc")[1].splitlines())
    # One tally is missing, as a released sweep leaves it; one is of other cells; one is cut short.
    tallies = Path("a.zarr/status/tallies")
    (tallies / "c.0.0").replace(tallies / "c.6.1")
    (tallies / "c.3.0").write_text('{"statuses": {"conv')
    assert run("info a.zarr")[1] == described
    run(f"{sweep} a.zarr")
    monkeypatch.delattr(Survey, "count")
    assert run("info a.zarr")[1] == described
    Path("a.zarr/status/c.2.0").unlink()
    assert "pending cells: 3 " in run("info a.zarr")[1]


@pytest.mark.parametrize("released", [False, True])
def test_info_tells_a_missing_or_truncated_chunk_from_a_result(run, refused, released):
    if released:
        shutil.copytree(SAMPLE, "a.zarr")
    else:
        run("sweep --r 2 6 10 --rho 2 5 --chunk-size 2 --out a.zarr")
    for key in ("frequency/c.2.0.0", "phase/c.0.0", "residual/c.2.0"):
        file = Path("a.zarr", key)
        whole = file.read_bytes()
        for damage in (DAMAGE["emptied"], DAMAGE["deleted"], lambda it: it.write_bytes(whole[:-1])):  # noqa: B023
            damage(file)
            assert "a.zarr is damaged; run its sweep again" in refused("info a.zarr")
        file.write_bytes(whole)
    assert run("info a.zarr")[0] == 0


def test_info_on_a_store_imports_neither_jax_nor_xarray():
    program = f"""
import sys
from replijax.cli import main
main(["info", {str(SAMPLE)!r}])
print(sorted({{"jax", "xarray", "pandas"}} & set(sys.modules)))
"""
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert output.endswith("format version: 1\n[]\n")


@pytest.mark.parametrize("command", ["sweep --r 2 4", "simulate --steps 3", "basins --starts 9"])
def test_each_kind_of_result_goes_through_netcdf_to_a_picture(run, command):
    assert run(f"{command} --out a.nc")[0] == run("plot a.nc --out b.svg")[0] == 0
    assert "format version: 1" in run("info a.nc")[1]
    assert Path("b.svg").exists()


def test_a_sweep_on_a_scheduler(run):
    with LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        assert run(f"sweep --r 2 6 --scheduler {cluster.scheduler_address} --out a.zarr")[0] == 0
        assert cluster.scheduler.n_tasks == 2  # one waits for a worker, and one is the chunk
    assert rx.load("a.zarr").phase.values.tolist() == ["PD", "PC"]


def test_bad_input_gets_one_line(run, refused):
    assert "there is no missing.zarr" in refused("info missing.zarr")
    run("sweep --r 2 6 --out a.zarr")
    assert "nu is 0.001 there and 0.1 here" in refused("sweep --r 2 6 --nu 0.1 --out a.zarr")


def test_a_picture_of_a_sample_of_the_cells_says_so(run, tmp_path, monkeypatch):
    monkeypatch.setattr("replijax.cli.output.sweeps.MAX_PIXELS", 3)
    assert run("sweep --r 2:7:6 --rho 1:5:3 --plot a.svg")[0] == 0
    assert "9 of 18 cells, evenly sampled" in (tmp_path / "a.svg").read_text()
