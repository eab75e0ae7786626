import codecs
import csv
import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import replijax as rx


def rows(result, path):
    rx.save(result, path)
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("kind", [str, object, np.dtypes.StringDType()])
@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@a", "\ta", "\ra", "  =a", " \ta", "-1"])
def test_no_text_is_a_formula_and_numbers_stay_numbers(tmp_path, name, kind):
    words = np.array([name, "a=b"], kind)
    result = xr.Dataset(
        {
            "frequency": (("=axis", "strategy"), [[-0.5, 1.5], [0.0, 1.0]]),
            "phase": ("=axis", words),
            "@count": ("=axis", [-1, 2]),
        },
        {"=axis": words, "strategy": [name, "b"], "chosen": name},
    )
    safe = f"'{name}"
    assert rows(result, tmp_path / "a.csv") == [
        ["'=axis", safe, "b", "phase", "'@count", "chosen"],
        [safe, "-0.5", "1.5", safe, "-1", safe],
        ["a=b", "0.0", "1.0", "a=b", "2", safe],
    ]


@pytest.mark.parametrize("name", ["a\r=1", "a\n=1", "a,=1"])
def test_a_separator_inside_a_name_starts_no_cell(tmp_path, name):
    result = xr.Dataset({"phase": ("r", [name])}, {"r": [1]})
    assert rows(result, tmp_path / "a.csv") == [["r", "phase"], ["1", name]]


@pytest.mark.parametrize(("last", "mark"), [("e", b""), ("é", codecs.BOM_UTF8)])
def test_only_a_file_with_accents_has_a_byte_order_mark(tmp_path, monkeypatch, last, mark):
    monkeypatch.setattr(rx.storage.tables, "ROWS_A_WRITE", 1)
    rx.save(xr.Dataset({"phase": ("r", ["a", last])}, {"r": [-1, 2]}), tmp_path / "a.csv")
    text = f"r,phase\n-1,a\n2,{last}\n".replace("\n", os.linesep)
    assert (tmp_path / "a.csv").read_bytes() == mark + text.encode()
    assert pd.read_csv(tmp_path / "a.csv").to_dict("list") == {"r": [-1, 2], "phase": ["a", last]}


def test_rows_without_labels_are_numbered_through_all_the_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(rx.storage.tables, "ROWS_A_WRITE", 1)
    found = rows(xr.Dataset({"a": ("state", [5, 6])}), tmp_path / "a.csv")
    assert found == [["state", "a"], ["0", "5"], ["1", "6"]]
