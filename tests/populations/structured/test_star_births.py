"""Birth-death's own loop for a star, against the exact chain and the loop for any graph."""

import itertools
from dataclasses import dataclass

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import replijax as rx
from replijax.populations.structured._kernels import any_graph
from replijax.populations.structured.rules import birth_death
from tests.fit import ACCEPT, REJECT
from tests.populations.structured.test_rules import SCORINGS, START, both, by_loops, fit

OPTIONS = {"rule": "birth_death", "schedule": "sequential"}
TEN = rx.games.Matrix(np.random.default_rng(0).normal(size=(10, 10)))


def star(size, hub):
    return np.roll(nx.to_numpy_array(nx.star_graph(size - 1)), hub, axis=(0, 1))


@pytest.mark.parametrize("scoring", SCORINGS, ids=lambda it: "-".join(map(str, it.values())))
def test_it_follows_the_chain(scoring):
    network, model = both(star(5, 2), scoring, nu=0.03, beta=1.3, **OPTIONS)
    sample = by_loops(network, START, 2, 3000)
    assert fit(model, START, 2, sample) > ACCEPT
    assert fit(model._replace(rule="death_birth"), START, 2, sample) < REJECT
    assert fit(model._replace(beta=0), START, 2, sample) < REJECT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("game", "hub", "options"),
    [
        (rx.games.PunishingInstitutions(), 0, {"nu": 0.1, "accounting": "mean"}),
        (rx.games.PublicGoods(3), 60, {"nu": 0.02, "beta": 1e4}),
        (rx.games.PublicGoods(3), 7, {"nu": 0, "accounting": "mean"}),
        (TEN, 1, {"nu": 0.1, "self_interaction": True, "beta": 0.3}),
    ],
)
def test_it_gives_the_states_and_times_of_the_general_loop(monkeypatch, game, hub, options):
    monkeypatch.setattr(any_graph, "TABLE_ROWS", 20)  # so the hub's payoffs come through a window
    start = np.arange(61, dtype=np.int8) % len(game.strategies)

    def run():
        loops = rx.Network(game, star(61, hub), **OPTIONS, **options)._loops()
        loops.begin(np.array([1, 2], np.uint32), start)
        times = [0, *range(1, 40), 10_000 if options["nu"] == 0 else 50]
        steps = itertools.pairwise(times)
        return [(loops.advance(*it), *loops.sites.tolist()) for it in steps], loops._state.scratch

    own, own_tree = run()
    monkeypatch.setattr(birth_death, "on_star", None)
    general, general_tree = run()
    assert own_tree.shape != general_tree.shape
    assert len(set(own)) > 5
    assert own == general


@dataclass(frozen=True)
class Crowded(rx.games.PublicGoods):
    def payoffs(self, counts):
        return jnp.where(counts[1] > 3, jnp.nan, jnp.stack(super().payoffs(counts)))


def test_a_payoff_that_is_not_finite_ends_the_run_once_somebody_earns_it():
    loops = rx.Network(Crowded(), star(9, 0), nu=0.5, **OPTIONS)._loops()
    loops.begin(np.zeros(2, np.uint32), np.zeros(9, np.int8))
    assert not loops.failed
    loops.advance(0, 50)
    assert loops.failed
