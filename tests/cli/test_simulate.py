from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import replijax as rx

GAME = rx.games.PunishingInstitutions()


def test_a_lattice_run_with_every_output(run):
    code, _, _ = run(
        "simulate --population LATTICE --neighborhood Von-Neumann --side 9 --steps 4 --seed 2 "
        "--out a.csv --plot a.png --snapshots 0 4 --snapshot-plot b.png --animation a.gif"
    )
    assert code == 0
    assert len(list(Path().iterdir())) == 4
    expected = rx.simulate(rx.Lattice(GAME, 9, "von_neumann"), 4, seed=2).frequency
    np.testing.assert_allclose(pd.read_csv("a.csv", index_col="time"), expected)


def test_a_stochastic_sweep_with_replicates_and_survival(run):
    code, output, _ = run(
        "sweep --population Wright_Fisher --size 1e3 --r 2 8 --rho 1 2 --steps 9 --nu 0.2 "
        "--replicates 2 --survival c=0.05 --plot a.png --out a.csv"
    )
    assert code == 0
    assert "C 100.0%" in output
    assert pd.read_csv("a.csv").replicate.tolist() == [0, 1] * 4


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate --population latice", "Did you mean 'lattice'"),
        ("simulate --r 1 2", "takes one value here"),
        ("simulate --animation a.gif", "snapshots show a Lattice"),
        ("simulate --population lattice --group-size 5", "has no effect"),
        ("simulate --population wright-fisher --size 5", "below the group size"),
        ("sweep --population moran --nu 0.2", "no effect in the rare-mutation limit"),
        ("sweep --population lattice --r 1 2", "give steps"),
    ],
)
def test_bad_input_gets_one_line(refused, line, message):
    assert message in refused(line)
