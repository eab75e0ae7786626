"""Replicates on random graphs share their kernels, and give what each graph gives by itself."""

import contextlib
import dataclasses
from unittest import mock

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import replijax as rx
from replijax._core.devices import backend, programs
from replijax._core.devices.profile import DeviceProfile

R = 3.0
GAME = rx.games.PublicGoods(r=R)


def giant_component(seed):
    """Weighted graphs that differ in their numbers of nodes and of edges."""
    graph = nx.gnp_random_graph(60, 0.04, seed=seed)
    giant = graph.subgraph(max(nx.connected_components(graph), key=len)).copy()
    for first, second, attributes in giant.edges(data=True):
        attributes["weight"] = 1 + (first + second) % 3
    return giant


def by_degree(network, sites):
    return (network.degrees / network.degrees.sum() * (sites == 0)).sum()


def richest(view):
    best = jnp.argmax(jnp.where(view.weights > 0, view.payoffs, -jnp.inf))
    return view.tally(jnp.arange(len(view.payoffs)) == best)


@contextlib.contextmanager
def new_programs():
    with mock.patch.object(programs, "Program", wraps=programs.Program) as made:
        yield made


def graph_of(run):
    return nx.Graph(run.edges.values.tolist())


def mean_payoff_by_hand(graph, sites):
    """In each group, all share R for each cooperator, who pays 1."""
    groups = [[host, *graph[host]] for host in graph]
    return sum((R - 1) * (sites[group] == 0).sum() for group in groups) / len(graph)


@pytest.mark.parametrize(
    ("graph", "rule", "observe", "profile"),
    [
        pytest.param(
            "scale-free:40:2", "fermi", "mean_payoff", backend.HOST, marks=pytest.mark.slow
        ),
        ("small-world:40:4:0.2", "fermi", by_degree, backend.HOST),
        (giant_component, "fermi", "mean_payoff", backend.HOST),
        pytest.param("small-world:40:4:0.2", richest, None, backend.HOST, marks=pytest.mark.slow),
        pytest.param(
            "random-regular:40:3", "fermi", None, DeviceProfile(False), marks=pytest.mark.slow
        ),
    ],
)
def test_more_replicates_compile_next_to_nothing(graph, rule, observe, profile):
    network = rx.Network(GAME, graph, rule=rule)
    with backend.imitating(profile):
        rx.sweep(network, {}, steps=2, replicates=3, observe=observe)
        with new_programs() as made:
            rx.sweep(network, {}, steps=2, replicates=20, seed=1, observe=observe)
    assert made.call_count <= 3  # a rare graph needs a larger padded shape


def test_the_mean_payoff_is_that_of_the_runs_own_graph():
    network = rx.Network(GAME, giant_component, rule="fermi")
    for seed in range(3):
        run = rx.simulate(network, 1, seed=seed, observe="mean_payoff")
        expected = mean_payoff_by_hand(graph_of(run), run.final_state.values)
        assert run.mean_payoff[-1] == pytest.approx(expected, rel=1e-13)


def test_an_observable_reads_the_runs_own_graph_with_jax_or_with_numpy():
    def at_the_hub(network, sites):
        return sites[int(np.asarray(network.degrees).argmax())] + np.max(network.degrees).item()

    network = rx.Network(GAME, "small-world:40:4:0.2", rule="fermi")
    for seed in range(2):
        run = rx.simulate(network, 1, seed=seed, observe=by_degree)
        degrees = np.bincount(run.edges.values.ravel())
        sites = run.final_state.values
        assert run.by_degree[-1] == pytest.approx(np.average(sites == 0, weights=degrees), 1e-13)
        run = rx.simulate(network, 1, seed=seed, observe=at_the_hub)
        assert run.at_the_hub[-1] == sites[degrees.argmax()] + degrees.max()


@pytest.mark.slow
@pytest.mark.parametrize("interaction", ["groups", "pairs"])
@pytest.mark.parametrize("schedule", ["synchronous", "sequential"])
def test_a_rule_of_ones_own_runs_as_on_the_same_graph_given_by_itself(interaction, schedule):
    random = rx.Network(
        GAME, giant_component, richest, schedule, interaction, nu=0.2, weight="weight"
    )
    graph = dataclasses.replace(random.for_run(4, 0)._topology, maker=None)
    runs = [
        rx.simulate(network, 3, seed=4, observe="mean_payoff")
        for network in (random, random._unchecked(graph=graph))
    ]
    np.testing.assert_array_equal(runs[0].final_state, runs[1].final_state)
    np.testing.assert_allclose(runs[0].mean_payoff, runs[1].mean_payoff, rtol=1e-13)
