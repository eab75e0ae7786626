"""Numba's loop gives the very runs of the JAX kernel, which an observable brings back."""

import numpy as np
import pytest

import replijax as rx

PAPER = rx.games.PunishingInstitutions(rho=2)
DILEMMA = rx.games.SocialDilemma()


@pytest.mark.slow
@pytest.mark.parametrize(
    "population",
    [
        rx.Moran(PAPER, 30, nu=0.05),
        rx.Moran(DILEMMA, 10, beta=0.5, nu=0.1, fitness="linear"),
        rx.PairwiseComparison(DILEMMA, 10**6, nu=0),
    ],
    ids=["groups", "linear", "large"],
)
def test_seeded_runs_are_those_of_the_kernel(population):
    grid = {"beta": [0, 0.5] if population.size == 10 else [0, 1, 1e4]}
    settings = {"steps": 20_000, "average_last": 7000, "replicates": 3, "seed": 5}
    ours = rx.sweep(population, grid, **settings).frequency
    kernels = rx.sweep(population, grid, observe="mean_payoff", **settings).frequency
    np.testing.assert_array_equal(ours, kernels)
    assert len(np.unique(ours[0, :, 0])) == 3
