from pathlib import Path

import pandas as pd
import pytest


def test_bifurcate_reports_folds_and_the_cusp(run):
    code, output, _ = run(
        "bifurcate --r 8:10 --rho 2 --start D --out a.csv --plot a.png "
        "--follow-fold rho 1.5:2.2 --fold-plot b.png"
    )
    assert code == 0
    assert "fold at r = 8.980686" in output
    assert "cusp at r = 8.98218" in output
    folds = pd.read_csv("a.csv").query("bifurcation == 'fold'")
    assert folds.r.tolist() == pytest.approx([8.9806861, 8.9796133], abs=1e-7)


@pytest.mark.parametrize("axes", ["--map b.png --corners PC PD D", "--r 2 4", "--r 2 4 --rho 5 6"])
def test_basins_with_no_one_and_two_axes(run, axes):
    assert run(f"basins --starts 200 {axes} --plot a.png --out a.csv")[0] == 0
    table = pd.read_csv("a.csv")
    assert set(table.attractor) == {"PC", "PD", "D"}
    assert table.fraction.sum() == pytest.approx(len(table) / 3)
    assert Path("a.png").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bifurcate --rho 2", "give one parameter a range"),
        ("bifurcate --r 9:9", "two different ends"),
        ("bifurcate --group-size 3:9", "static"),
        ("basins --population lattice", "not a Lattice"),
        ("basins --map a.png --corners PC PD X", "unknown strategy 'X'"),
    ],
)
def test_bad_input_gets_one_line(refused, line, message):
    assert message in refused(line)
