from dataclasses import dataclass

import jax
import numpy as np
import pytest

import replijax as rx
from tests import oracle
from tests.fit import ACCEPT, REJECT, p_value
from tests.models import Rooted, Snowdrift

Game = rx.games.PunishingInstitutions


def random_sites(side, strategies=4):
    return np.random.default_rng(side).integers(strategies, size=(side, side))


def children(lattice, sites, runs):
    keys = jax.random.split(jax.random.key(0), runs)
    return np.asarray(jax.jit(jax.vmap(lattice.step, (0, None)))(keys, sites))


@pytest.mark.parametrize("wasteful", [True, False])
@pytest.mark.parametrize(
    ("neighborhood", "side"), [("moore", 3), ("moore", 7), ("von_neumann", 3), ("von_neumann", 6)]
)
def test_payoffs_are_a_naive_loops(x64, neighborhood, side, wasteful):
    model, sites = {"r": 3.3, "rho": 2.7, "alpha": 0.3, "wasteful": wasteful}, random_sites(side)
    lattice = rx.Lattice(Game(**model), side, neighborhood, precision="float64")
    expected = oracle.lattice_payoffs(sites, neighborhood, **model)
    np.testing.assert_allclose(jax.jit(lattice.payoffs)(sites), expected, atol=1e-12)


@pytest.mark.parametrize(("neighborhood", "side"), [("moore", 5), ("von_neumann", 3)])
def test_parents_and_mutations_fit_their_exact_chances(neighborhood, side):
    sites, runs, model = random_sites(side), 20_000, {"r": 3.0, "rho": 2.0}
    sample = children(rx.Lattice(Game(**model), side, neighborhood, nu=0.1, beta=0.3), sites, runs)
    observed = (sample[..., None] == np.arange(4)).sum(axis=0)

    def fit(nu, beta):
        chances = oracle.lattice_child_chances(sites, neighborhood, nu, beta, **model)
        return p_value(observed, chances * runs, constraints=side**2)

    assert fit(0.1, 0.3) > ACCEPT
    assert fit(0.11, 0.3) < REJECT
    assert fit(0.1, 0.34) < REJECT


@pytest.mark.parametrize("beta", [100, 1e12])
def test_the_strongest_selection_picks_only_the_fittest_across_strips(beta):
    # The pattern repeats, so a small oracle covers a lattice that is cut into several strips.
    tile, model = random_sites(11), {"r": 4.1, "rho": 50.0}
    lattice = rx.Lattice(Game(**model), side=187, nu=0, beta=beta)
    after = rx.simulate(lattice, 1, start=np.tile(tile, (17, 17))).final_state.values
    chances = np.tile(oracle.lattice_child_chances(tile, "moore", 0, 100, **model), (17, 17, 1))
    assert np.take_along_axis(chances, after[..., None], axis=2).min() > 1e-6


def test_neighbours_steps_and_strips_are_independent():
    run = rx.simulate(rx.Lattice(Game(), 187, nu=0.5), 2, snapshots=[1, 2])
    first, second = run.snapshot.values
    shifts = [(0, 1), (1, 1), *((rows, 0) for rows in range(1, 94))]
    for other in [second, *(np.roll(first, shift, (0, 1)) for shift in shifts)]:
        pairs = np.bincount((4 * first + other).ravel())
        assert p_value(pairs, np.full(16, first.size / 16)) > ACCEPT / len(shifts)


@pytest.mark.slow
def test_a_tiny_mutation_rate_is_honoured_and_zero_is_zero():
    lattice = rx.Lattice(rx.games.PublicGoods(r=1), 500, nu=1e-7, beta=50)
    # Each cooperator is a new mutant, since none ever has a child.
    mutants = (
        rx.sweep(lattice, {}, steps=1200, average_last=1200, start="D").frequency[0] * 1200 * 500**2
    )
    assert float(mutants) == pytest.approx(30, abs=16)
    assert (rx.simulate(lattice.replace(nu=0), 50, start="C").final_state == 0).all()


@pytest.mark.parametrize(
    ("neighborhood", "r", "rho", "nu", "cooperators", "spread"),
    [
        ("moore", 4, 2, 1e-3, 0.715, 0.002),
        ("moore", 3.5, 1.4, 1e-3, 0.632, 0.002),
        ("von_neumann", 3.2, 1, 2e-3, 0.471, 0.006),
    ],
)
def test_reference_values(neighborhood, r, rho, nu, cooperators, spread):
    lattice = rx.Lattice(Game(r=r, rho=rho), 200, neighborhood, nu)
    mean = rx.sweep(lattice, {}, steps=1500, average_last=500, replicates=3).frequency.mean(
        "replicate"
    )
    np.testing.assert_allclose(mean[[1, 3]], [cooperators, 0.999 - cooperators], atol=2 * spread)


def test_a_game_of_many_strategies():
    @dataclass(frozen=True)
    class Crowd(rx.Game):
        group_size: int = 2
        strategies = tuple("abcdefghij")

        def payoffs(self, counts):
            return counts * np.arange(10)

    sites, lattice = random_sites(5, 10), rx.Lattice(Crowd(), 5, nu=0.3, beta=0)
    expected = np.zeros((5, 5))
    for site in np.ndindex(5, 5):
        for centre in oracle.around(site, 5, "moore"):
            alike = sum(sites[it] == sites[site] for it in oracle.around(centre, 5, "moore"))
            expected[site] += alike * sites[site]
    np.testing.assert_array_equal(jax.jit(lattice.payoffs)(sites), expected)
    observed = np.bincount(children(lattice, np.full((5, 5), 8), 2000).ravel())
    assert p_value(observed, np.where(np.arange(10) == 8, 0.7, 0.3 / 9) * 50_000) > ACCEPT


def test_an_unused_infinite_payoff_is_harmless_and_a_used_one_is_reported():
    assert np.isfinite(rx.simulate(rx.Lattice(Snowdrift(), 8), 5, start="wait").frequency).all()
    with pytest.raises(rx.InputError, match="not finite"):
        rx.simulate(rx.Lattice(Rooted(a=-1), 8), 5, record_every=5)
