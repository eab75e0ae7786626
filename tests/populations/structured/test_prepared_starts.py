"""Starts by name: stripes, halves and a patch."""

import networkx as nx
import numpy as np
import pytest

import replijax as rx
from tests.fit import ACCEPT, REJECT, p_value

GAME = rx.games.OptionalPublicGoods()
LATTICE = rx.Lattice(GAME, 6, "von_neumann", nu=0, rule="fermi", schedule="sequential")


def first_state(population, start):
    return rx.simulate(population, 0, start=start).final_state.values


@pytest.mark.parametrize("schedule", ["sequential", "synchronous"])
def test_on_a_lattice(schedule):
    lattice = LATTICE.replace(schedule=schedule)
    assert first_state(lattice, "stripes").tolist() == [[0, 0, 1, 1, 2, 2]] * 6
    assert first_state(lattice, "stripes:L:c:L").tolist() == [[2, 2, 0, 0, 2, 2]] * 6
    patch = np.pad(np.zeros((2, 2)), 2, constant_values=1)
    np.testing.assert_array_equal(first_state(lattice, "patch:C:D"), patch)


def test_on_a_network_the_regions_spread_from_the_first_node():
    graph = nx.relabel_nodes(nx.cycle_graph(9), str)
    network = rx.Network(GAME, graph, "fermi", "sequential")
    assert first_state(network, "patch:C:D:0.34").tolist() == [0, 0, 1, 1, 1, 1, 1, 1, 0]
    assert first_state(network, "stripes").tolist() == [0, 0, 1, 1, 2, 2, 2, 1, 0]


def test_each_half_draws_its_own_mixture():
    left, right = np.split(first_state(LATTICE.replace(side=100), "halves:3*C+D:D+L"), 2, axis=1)
    counts = np.bincount(left.ravel()), np.bincount(right.ravel())
    assert (len(counts[0]), counts[1][0]) == (2, 0)
    assert p_value(counts[0], np.array([3750, 1250])) > ACCEPT
    assert p_value(counts[0], np.array([2500, 2500])) < REJECT
    assert p_value(counts[1][1:], np.array([2500, 2500])) > ACCEPT


def test_they_are_axes_at_any_size_and_on_random_graphs():
    grid = {"side": [6, 12], "start": ["stripes", "halves:C:L"]}
    result = rx.sweep(LATTICE, grid, steps=0)
    np.testing.assert_allclose(result.frequency.sel(start="stripes"), 1 / 3)
    assert result.frequency.sel(start="halves:C:L").values.tolist() == [[0.5, 0, 0.5]] * 2
    network = rx.Network(GAME, "scale-free:20:2", "fermi", "sequential")
    patches = rx.sweep(network, {}, steps=0, replicates=2, start="patch:L:D:0.25")
    assert patches.frequency.values.tolist() == [[0, 0.75, 0.25]] * 2


def test_a_strategy_keeps_such_a_name():
    game = rx.games.Matrix(np.eye(2), strategies=["spots", "stripes"])
    assert first_state(LATTICE.replace(game=game), "stripes").all()


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("patch:C", "write patch:INSIDE:OUTSIDE"),
        ("halves:C:X", "unknown strategy 'X'"),
        ("patch:C:D:0.001", "would have no site"),
        ("patch:C:D:big", "'big' must be a number"),
        ("halves:0*C:D", "a weight in"),
        ("stripes:" + "C:D:" * 3 + "L", "would have no site"),
    ],
)
def test_a_bad_one_is_refused(start, message):
    with pytest.raises(rx.InputError, match=message):
        first_state(LATTICE, start)
