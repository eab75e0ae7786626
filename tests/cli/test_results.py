import shutil
from pathlib import Path

import pytest
from distributed import LocalCluster

import replijax as rx
from tests.run.test_store import SAMPLES

SAMPLE = SAMPLES / "format-1.zarr"


def test_an_unfinished_store_is_described_and_drawn(run):
    shutil.copytree(SAMPLE, "run.zarr")
    output = run("info run.zarr")[1]
    assert "pending cells: 2 (33.3%)" in output
    assert "alpha=0.5" in output
    assert run("plot run.zarr")[1].endswith("wrote: run.png\n")


@pytest.mark.parametrize("command", ["sweep --r 2 4", "simulate --steps 3", "basins --starts 9"])
def test_each_kind_of_result_goes_through_netcdf_to_a_picture(run, command):
    assert run(f"{command} --out a.nc")[0] == run("plot a.nc --out b.svg")[0] == 0
    assert "format version: 1" in run("info a.nc")[1]
    assert Path("b.svg").exists()


def test_a_sweep_on_a_scheduler(run):
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert run(f"sweep --r 2 6 --scheduler {cluster.scheduler_address} --out a.zarr")[0] == 0
        assert cluster.scheduler.n_tasks == 1
    assert rx.load("a.zarr").phase.values.tolist() == ["PD", "PC"]


def test_bad_input_gets_one_line(run, refused):
    assert "there is no missing.zarr" in refused("info missing.zarr")
    run("sweep --r 2 6 --out a.zarr")
    assert "nu is 0.001 there and 0.1 here" in refused("sweep --r 2 6 --nu 0.1 --out a.zarr")


def test_a_picture_of_a_sample_of_the_cells_says_so(run, tmp_path, monkeypatch):
    monkeypatch.setattr("replijax.cli.results.MAX_PIXELS", 3)
    assert run("sweep --r 2:7:6 --rho 1:5:3 --plot a.svg")[0] == 0
    assert "9 of 18 cells, evenly sampled" in (tmp_path / "a.svg").read_text()
