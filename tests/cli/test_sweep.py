import importlib.metadata
import importlib.util
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import replijax as rx
from replijax.cli.without_dask import hide_dask_unless_needed
from tests import oracle


def test_a_sweep_writes_its_data_picture_and_summary(run):
    code, output, _ = run("sweep --rho 2 5 --r 2:10:2 --out a.csv --plot a.png --densities b.pdf")
    assert code == 0
    assert "phases: PC 25.0%, C 25.0%, PD 25.0%, D 25.0%\nunconverged cells: 0" in output
    assert "wrote: a.csv, a.png, b.pdf" in output
    table = pd.read_csv("a.csv")
    assert table.columns[:8].tolist() == ["rho", "r", "PC", "C", "PD", "D", "phase", "status"]
    assert table.phase.tolist() == ["D", "C", "PD", "PC"]
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_options_reach_the_model(run):
    run("sweep --R -1:1:3 --no-wasteful --c_punish 2 --steps 2 --start .1 .2 .3 .4 --out a.csv")
    expected = oracle.iterate(
        2, [0.1, 0.2, 0.3, 0.4], r=[-1, 0, 1], rho=5, c_punish=2, wasteful=False
    )
    np.testing.assert_allclose(pd.read_csv("a.csv")[["PC", "C", "PD", "D"]], expected, atol=1e-13)


@pytest.mark.parametrize("axes", ["--r 1:11:5", "--r 1:11:5 --rho 1:8:4 --alpha 0.2 0.5"])
def test_one_and_three_axes_are_drawn(run, axes):
    assert run(f"sweep {axes} --plot a.svg")[0] == 0
    assert "<svg" in Path("a.svg").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--alpha 0:2:3", "alpha must be between 0 and 1, got 2"),
        ("--nu nan", "--nu must be finite"),
        ("--group-size 2.5", "whole number, got 2.5"),
        ("--group-size 999", "composition table"),
        ("--start 0.5 0.5", "start needs 4 values"),
        ("--alhpa 0.5", "Did you mean '--alpha'"),
        ("--r 1:11:0", "count in --r 1:11:0"),
        ("--r 1:11", "start:stop:count"),
        ("--r ''", "--r is empty"),
        ("--r 1 --r 2", "given twice"),
        ("--rho 1,8", "write 1.8 for a decimal, or 1 8 for a list"),
        ("--r 1:2:1e6 --rho 1:2:1e6", "past the limit"),
        ("--out missing/a.csv", "no folder missing"),
        ("--out a.xlsx", "must end in"),
        ("--plot a.png", "draws 1 to 3 axes"),
    ],
)
def test_bad_input_gets_one_line(refused, options, message):
    assert message in refused(f"sweep {options}")


def test_a_failed_write_leaves_the_old_file(run, monkeypatch):
    def fail(self, file, **options):
        file.write("half")
        raise OSError(28, "No space left on device")

    Path("a.csv").write_text("precious")
    monkeypatch.setattr(pd.DataFrame, "to_csv", fail)
    code, _, errors = run("sweep --r 1 2 --out a.csv --quiet")
    message = "[Errno 28] No space left on device; make room for a.csv, or write elsewhere"
    assert (code, errors) == (1, f"replijax: error: {message}\n")
    assert [path.read_text() for path in Path().iterdir()] == ["precious"]


def test_help_and_version(run):
    assert "sweep" in run("--help")[1]
    assert "--c-punish" in run("sweep --help")[1]
    version = subprocess.check_output([sys.executable, "-m", "replijax", "--version"], text=True)
    assert version == f"replijax {rx.__version__}\n"


@pytest.mark.parametrize(
    ("arguments", "is_found"),
    [("sweep --r 2", False), ("sweep --Scheduler=x", True), ("sweep --game my.py:Game", True)],
)
def test_dask_is_hidden_only_from_a_command_that_cannot_need_it(arguments, is_found, monkeypatch):
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    monkeypatch.delitem(sys.modules, "dask", raising=False)
    hide_dask_unless_needed(arguments.split())
    assert (importlib.util.find_spec("dask") is not None) == is_found
    assert importlib.metadata.version("numpy") == np.__version__


@pytest.mark.slow
def test_the_program_loads_the_plots_while_it_compiles_and_never_loads_dask(tmp_path):
    program = """
import sys, threading
def note(event, about):
    if event == "import" and about[0] in ("matplotlib", "dask.array", "scipy.sparse"):
        print(about[0], "on", threading.current_thread().name)
sys.addaudithook(note)
from replijax.cli import main
sys.exit(main())
"""
    options = ["sweep", "--r", "2", "9", "--rho", "2", "5", "--plot", tmp_path / "a.png"]
    output = subprocess.check_output([sys.executable, "-c", program, *options], text=True)
    assert output.startswith("matplotlib on replijax preload\nPunishingInstitutions")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
