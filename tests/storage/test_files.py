import re
import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr

import replijax as rx
from tests.models import mixed

RESULTS = {
    "sweep": lambda: rx.sweep(mixed(), {"r": [2, 7], "wasteful": [True]}),
    "run": lambda: rx.simulate(rx.Lattice(mixed().game, 9), 3, snapshots=[1]),
    "basins": lambda: rx.basins(mixed(), starts=9),
}


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("kind", RESULTS)
def test_a_saved_result_opens_whole(tmp_path, kind, suffix):
    result = RESULTS[kind]()
    rx.save(result, tmp_path / f"a{suffix}")
    xr.testing.assert_identical(rx.load(tmp_path / f"a{suffix}"), result)


def test_csv_keeps_every_digit_across_several_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(rx.storage.tables, "ROWS_A_WRITE", 4)
    result = rx.sweep(mixed(), {"r": [2, 4, 7, 8, 10], "rho": [1, 5]})
    rx.save(result, tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv", index_col=["r", "rho"], converters={"PD": float})
    assert table.PD.to_xarray().equals(result.frequency.sel(strategy="PD", drop=True))


def test_a_store_is_never_overwritten(tmp_path):
    result = RESULTS["sweep"]()
    rx.save(result, tmp_path / "a.zarr")
    with pytest.raises(rx.InputError, match="never overwritten"):
        rx.save(result, tmp_path / "a.zarr")


def test_what_is_not_ours_is_refused(tmp_path):
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "foreign.nc")
    xr.Dataset({"a": 1}, attrs={"replijax_format": 1}).to_zarr(tmp_path / "old.zarr", zarr_format=2)
    (tmp_path / "text.nc").write_text("r,PC")
    for path in tmp_path.iterdir():
        with pytest.raises(rx.InputError, match="not a replijax result"):
            rx.load(path)


def test_a_data_array_and_a_selected_coordinate_are_kept(tmp_path):
    result = RESULTS["sweep"]()
    rx.save(result.sel(r=7), tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv").r.tolist() == [7]
    fixation = rx.fixation_probabilities(rx.Moran(rx.games.PublicGoods()))
    rx.save(fixation, tmp_path / "a.nc")
    xr.testing.assert_equal(rx.load(tmp_path / "a.nc"), fixation)


def test_a_write_without_room_says_so_and_keeps_the_old_file(tmp_path):
    program = """
import resource, numpy as np, xarray as xr, replijax as rx
result = xr.Dataset({"frequency": ("r", np.random.default_rng(0).random(10_000))})
resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))
for name in "a.nc", "a.csv", "a.zarr":
    try:
        rx.save(result, name)
    except OSError as error:
        print(error)
"""
    (tmp_path / "a.nc").write_text("precious")
    said = subprocess.check_output([sys.executable, "-B", "-c", program], text=True, cwd=tmp_path)
    assert re.findall(r"make room for (\S+),", said) == ["a.nc", "a.csv", "a.zarr"]
    assert [it.read_text() for it in tmp_path.iterdir()] == ["precious"]


def test_a_bare_array_opens_again_and_its_csv_columns_are_distinct(run, tmp_path):
    array = xr.DataArray([[0.3, 0.7]], {"beta": [1.0], "strategy": ["alpha", "beta"]})
    for name in ("a.nc", "a.csv"):
        rx.save(array.rename("frequency"), name)
    assert rx.load("a.nc").equals(array)
    assert run("info a.nc")[0] == 0
    assert (tmp_path / "a.csv").read_text().startswith("beta,alpha,frequency_beta\n")
