"""A network as users meet it: in runs, sweeps and stores, with any kind of graph."""

import subprocess
import sys
from dataclasses import dataclass

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import replijax as rx
from replijax._core.devices import backend
from tests import graph_oracle as oracle
from tests.fit import ACCEPT, p_value
from tests.models import Rooted

GAME = rx.games.PublicGoods(r=3.5)
DILEMMA = rx.games.Matrix([[1, 0], [1.4, 0]], strategies=["C", "D"])
KARATE = nx.karate_club_graph()


def test_every_kind_of_graph_is_the_same_graph():
    weights = nx.to_numpy_array(KARATE)
    kinds = [weights, weights.tolist(), sparse.coo_matrix(weights), nx.to_pandas_adjacency(KARATE)]
    expected = rx.Network(DILEMMA, KARATE, weight="weight")
    assert all(rx.Network(DILEMMA, it).graph == expected.graph for it in kinds)
    assert (
        rx.Network(DILEMMA, KARATE).graph
        == rx.Network(DILEMMA, weights > 0).graph
        != expected.graph
    )
    sites = np.arange(34) % 3 % 2
    model = oracle.Model(weights, oracle.from_matrix(DILEMMA.matrix), interaction="pairs")
    np.testing.assert_allclose(jax.jit(expected.payoffs)(sites), model.payoffs(sites), rtol=1e-6)


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        (nx.DiGraph([(0, 1), (1, 0)]), {}, "directed.*to_undirected"),
        ([[0, 1], [2, 0]], {}, "directed.*symmetric"),
        ([[0, -1], [-1, 0]], {}, "from 0 to 1 has a negative weight"),
        (nx.Graph([("a", "b"), ("b", "b")]), {}, "'b' has a loop.*self_interaction"),
        (nx.compose(nx.path_graph(2), nx.empty_graph(4)), {}, r"node 2 is isolated \(2 in all"),
        (nx.MultiGraph([(0, 1), (0, 1)]), {}, "parallel edges"),
        ([[0, 1], [1, 2], [2, 0]], {}, "must be square"),
        ([[0, np.nan], [np.nan, 0]], {}, "finite"),
        (nx.Graph(), {}, "two or more nodes"),
        (KARATE, {"weight": "wieght"}, "no attribute 'wieght'"),
        ("scale-free:100", {}, "scale-free:NODES:LINKS"),
        ("random-regular:5:3", {}, "DEGREE even"),
        ("scale-free:1e12:2", {}, "past the limit"),
        ("edges.csv", {}, "there is no file"),
        (nx.petersen_graph, {}, "must take one seed"),
        (
            KARATE,
            {"rule": "birth_death"},
            "birth_death has no meaning with the schedule synchronous",
        ),
        (KARATE, {"self_interaction": True}, "self_interaction has no meaning with .* groups"),
        (KARATE, {"rule": "fermy"}, "Did you mean 'fermi'"),
    ],
)
def test_a_flaw_is_refused_with_its_remedy(graph, options, message):
    with pytest.raises(rx.InputError, match=message):
        rx.Network(GAME, graph, **options)


def test_options_without_effect_are_refused():
    with pytest.raises(rx.InputError, match="groups of 2 only"):
        rx.Network(DILEMMA, KARATE, interaction="groups")
    with pytest.raises(rx.InputError, match="best has no strength of selection"):
        rx.sweep(rx.Network(GAME, KARATE, "best"), {"beta": [1, 2]}, steps=1)
    with pytest.raises(rx.InputError, match="make side even"):
        rx.Lattice(GAME, 5, "honeycomb")
    with pytest.raises(rx.InputError, match="side must be between 3 and 736"):
        rx.Lattice(GAME, 1000, "cubic")
    with pytest.raises(rx.InputError, match="34 nodes needs"):
        rx.simulate(rx.Network(GAME, KARATE), 1, start=[0, 1, 0])


@pytest.mark.slow
def test_rules_schedules_and_graphs_are_axes_and_a_store_knows_its_graphs(tmp_path):
    graphs = [KARATE, nx.cycle_graph(9), "random-regular:20:3"]
    grid = {"graph": graphs, "rule": ["fermi", "best"], "schedule": ["synchronous", "sequential"]}
    network, settings = rx.Network(GAME, KARATE, nu=0.05), {"steps": 9, "replicates": 3}
    swept = rx.sweep(network, grid, **settings)
    assert swept.graph.values.tolist() == ["Zachary's Karate Club", "graph 1", graphs[2]]
    for size, part in zip((34, 9, 20), swept.frequency, strict=True):
        np.testing.assert_allclose(part * size, np.rint(part * size), atol=1e-9)
    for _ in range(2):
        stored = rx.sweep(
            network, grid, **settings, store=tmp_path / "a.zarr", chunk_size=2, threads=1
        )
        xr.testing.assert_equal(stored, swept)
    graphs[1] = nx.path_graph(9)
    with pytest.raises(rx.InputError, match="the graph or"):
        rx.sweep(network, grid, **settings, store=tmp_path / "a.zarr")
    named = rx.sweep(network, {"graph": {"club": KARATE, "ring": nx.cycle_graph(9)}}, steps=1)
    assert named.graph.values.tolist() == ["club", "ring"]


def test_each_replicate_has_a_fresh_graph_which_all_cells_share():
    def ring(seed):
        return nx.cycle_graph(3 + seed % 1000)

    network = rx.Network(GAME, ring, nu=0.5)
    swept = rx.sweep(network, {"r": [1, 2]}, steps=1, replicates=6, seed=5)
    sizes = np.array([network.for_run(5, it).individuals for it in range(6)])
    assert len(set(sizes)) == 6
    players = swept.frequency.values * sizes[:, None]
    np.testing.assert_allclose(players, np.rint(players), atol=1e-9)
    run = rx.simulate(network, 1, seed=5)
    assert run.sizes["node"] == sizes[0]
    np.testing.assert_array_equal(rx.simulate(network, 1, seed=6, start=run).edges, run.edges)


def test_the_scale_free_generator_has_the_law_of_its_degrees():
    degrees = rx.Network(GAME, "scale-free:30000:2").degrees
    k = np.arange(2, 30)
    expected = 30_000 * 12 / (k * (k + 1) * (k + 2))
    assert p_value(np.bincount(degrees)[k], expected) > ACCEPT


@pytest.mark.parametrize(
    ("name", "before", "after"),
    [
        ("graph", "small-world:30:4:0.0001", "small-world:30:4:0.0002"),
        (
            "graph",
            lambda _: nx.random_regular_graph(3, 10, 0),
            lambda it: nx.random_regular_graph(3, 10, it),
        ),
        ("rule", {"a": "fermi", "b": "best"}, {"a": "fermi", "b": "linear"}),
    ],
)
def test_a_store_is_not_misled_by_a_label_or_by_one_graph(tmp_path, name, before, after):
    settings = {"steps": 1, "replicates": 2, "store": tmp_path / "a.zarr"}
    rx.sweep(rx.Network(DILEMMA, KARATE), {name: before}, **settings)
    with pytest.raises(rx.InputError, match="holds another sweep"):
        rx.sweep(rx.Network(DILEMMA, KARATE), {name: after}, **settings)


def test_a_random_network_is_by_default_that_of_its_first_run():
    network = rx.Network(DILEMMA, "scale-free:12:2")
    run = rx.simulate(network, 0)
    np.testing.assert_array_equal(run.edges, network._topology.edges())
    assert "scale-free:12:2" in run.parameters


def test_a_start_that_names_nodes_is_read_by_name():
    network = rx.Network(DILEMMA, nx.Graph([("b", "a"), ("a", "c")]))
    by_name = {"a": "D", "b": "C", "c": "C"}
    earlier = rx.simulate(rx.Network(DILEMMA, nx.path_graph("abc")), 0, start=["D", "C", "C"])
    for start in (by_name, pd.Series(by_name), earlier, earlier.final_state):
        assert rx.simulate(network, 0, start=start).final_state.values.tolist() == [0, 1, 0]
    assert rx.simulate(network, 0, start={"D": 1}).final_state.all()
    with pytest.raises(rx.InputError, match="lacks node 'c'"):
        rx.simulate(network, 0, start={"a": "D", "b": "C"})


def test_a_series_is_read_by_node_whatever_its_index():
    network = rx.Network(DILEMMA, nx.Graph([(2, 0), (0, 1)]), rule="best", nu=0)
    for index in (pd.RangeIndex(3), pd.Index([0, 1, 2]), pd.Index(["0", "1", "2"])):
        assert network._checked_start(pd.Series(["C", "D", "D"], index)).tolist() == [1, 0, 1]
    named = rx.Network(DILEMMA, nx.path_graph(["Zo\u00eb", "b", "a"]), rule="best", nu=0)
    assert named._checked_start(pd.Series([0, 1, 1])).tolist() == [0, 1, 1]
    by_name = pd.Series({"a": 1, "b": 0, "Zoe\u0308": 0})
    step = jax.jit(lambda key: named.step(key, by_name))
    assert step(jax.random.key(0)).tolist() == [0, 1, 1]
    with pytest.raises(rx.InputError, match="'a', which is repeated"):
        named._checked_start(pd.concat([by_name, by_name[:1]]))


def test_an_axis_of_starts_may_name_nodes():
    network = rx.Network(DILEMMA, nx.path_graph("abc"))
    starts = [{"a": "C", "b": "C", "c": "C"}, pd.Series({"c": "D", "a": "D", "b": "D"})]
    swept = rx.sweep(network.replace(nu=0), {"start": starts}, steps=1)
    assert swept.phase.values.tolist() == ["C", "D"]
    with pytest.raises(rx.InputError, match="unknown strategy 'E'"):
        rx.sweep(network, {"start": [{"E": 1}]}, steps=1)


def test_the_network_of_one_run_keeps_its_graph():
    def weighted_ring(seed):
        return nx.Graph((a, b, {"w": 2}) for a, b in nx.cycle_graph(3 + seed % 1000).edges)

    network = rx.Network(DILEMMA, weighted_ring)
    one = network.for_run(3, 2)
    assert one.individuals != network.individuals
    assert one.for_run(0, 1).graph == one.replace(beta=2).graph == one.graph
    assert one.replace(weight="w").for_run(0, 0)._topology.strengths.sum() == 4 * one.individuals
    drawn = rx.Network(DILEMMA, "scale-free:12:2")
    run = rx.simulate(drawn.for_run(3, 2), 0, seed=5)
    np.testing.assert_array_equal(run.edges, drawn.for_run(3, 2)._topology.edges())
    # The generator's name would not repeat that run, as it does this one.
    assert "sources" not in run.attrs
    run = rx.simulate(drawn, 0, seed=5)
    assert "scale-free:12:2" in run.sources
    assert drawn.for_run(5, 0)._topology.digest in run.parameters


def test_a_multigraph_without_parallel_edges_is_a_graph():
    multigraph = nx.MultiGraph([(0, 1, "road"), (1, 2, 7)])
    assert rx.Network(GAME, multigraph).graph == rx.Network(GAME, nx.path_graph(3)).graph


def test_values_that_need_each_other_are_set_together():
    grid = {"rule": "birth_death", "schedule": ["sequential"], "weight": [None, "weight"]}
    assert (rx.sweep(rx.Network(DILEMMA, KARATE), grid, steps=1).status == "completed").all()
    assert rx.Network(DILEMMA, KARATE).replace(weight="weight")._topology.weights.max() == 7


@pytest.mark.parametrize("schedule", ["synchronous", "sequential"])
def test_a_subclasss_payoffs_drive_its_dynamics(schedule):
    @dataclass(frozen=True)
    class Contrary(rx.Lattice):
        def payoffs(self, state):
            return -super().payoffs(state)

    lattice = Contrary(rx.games.Matrix([[0, 0], [1, 1]]), 4, nu=0, rule="best", schedule=schedule)
    assert rx.simulate(lattice, 30).frequency.values[-1].tolist() == [1, 0]


def test_a_stencil_tosses_a_coin_on_a_tie_past_the_range_of_its_floats():
    lattice = rx.Lattice(
        rx.games.Matrix(np.ones((2, 2))), 40, "von_neumann", nu=0, beta=1e300, rule="fermi"
    )
    board = np.indices((40, 40)).sum(axis=0) % 2
    switched = (rx.simulate(lattice, 1, start=board).final_state != board).mean()
    assert switched == pytest.approx(0.5, abs=0.05)


def test_an_edited_rule_is_noticed(tmp_path):
    def rule_with(bias):
        return lambda view: view.tally(view.weights) + bias * view.own

    def sweep(bias):
        network = rx.Network(GAME, nx.cycle_graph(6), rule_with(bias))
        return rx.sweep(network, {}, steps=1, store=tmp_path / "a.zarr")

    sweep(1.0)
    with pytest.raises(rx.InputError, match="the rule of Network"):
        sweep(2.0)


@pytest.mark.parametrize("schedule", ["synchronous", "sequential"])
def test_a_payoff_that_is_not_finite_is_reported(schedule):
    network = rx.Network(Rooted(), KARATE, "fermi", schedule)
    with pytest.warns(rx.ConvergenceWarning, match="1 of 2"):
        swept = rx.sweep(network, {"a": [-1, 1]}, steps=3)
    assert swept.status.values.tolist() == ["invalid", "completed"]
    with pytest.raises(rx.InputError, match="not finite"):
        rx.simulate(network.replace(a=-1), 3)


def test_a_fixed_run_stops_and_keeps_its_average():
    network = rx.Network(GAME.replace(r=1), KARATE, "fermi", "sequential", nu=0)
    assert rx.sweep(network, {}, steps=10**9, average_last=9000).frequency.values.tolist() == [0, 1]
    run = rx.simulate(network, 10**9, record_every=10**8)
    assert run.frequency.values[1:].tolist() == [[0, 1]] * 10


@pytest.mark.slow
def test_the_accelerator_form_has_the_loops_first_state_and_mean():
    network = rx.Network(GAME, nx.lollipop_graph(4, 5), "fermi", "sequential", nu=0.02)
    settings = {"steps": 3, "average_last": 2, "replicates": 2048}
    with backend.imitating(backend.DeviceProfile(on_cpu=False)):
        wide = rx.sweep(network, {}, **settings).frequency[:, 0]
    looped = rx.sweep(network, {}, **settings).frequency[:, 0]
    assert abs(wide.mean() - looped.mean()) < 4 * (wide - looped).std() / np.sqrt(2048)
    assert np.corrcoef(wide, looped)[0, 1] > 0.2


def test_a_run_keeps_its_nodes_names_and_is_drawn(tmp_path):
    graph = nx.florentine_families_graph()
    start = ["D" if it == "Medici" else "C" for it in graph]
    run = rx.simulate(rx.Network(DILEMMA, graph, "best", nu=0), 2, start=start, snapshots=[0, 1, 2])
    assert run.snapshot.sel(snapshot_time=0, node="Medici") == 1
    assert set(run.node[run.snapshot[1] == 1].values) >= {"Medici", *graph["Medici"]} - {"Albizzi"}
    rx.save(run, tmp_path / "a.nc")
    rx.save(run, tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv").shape == (3, 3)
    places = nx.circular_layout(graph)
    axes = rx.plot.snapshots(rx.load(tmp_path / "a.nc"), positions=places)
    edges, dots = axes[1].collections
    assert len(edges.get_segments()) == graph.number_of_edges()
    np.testing.assert_array_equal(dots.get_array(), run.snapshot[1])
    np.testing.assert_allclose(dots.get_offsets(), list(places.values()))
    rx.plot.animate(run, tmp_path / "a.gif")
    assert (tmp_path / "a.gif").stat().st_size > 1000


@pytest.mark.parametrize(("neighborhood", "shape"), [("ring", (1, 4)), ("cubic", (4, 4))])
def test_other_lattices_go_on_and_are_drawn(neighborhood, shape):
    lattice = rx.Lattice(GAME, 4, neighborhood, nu=0.1)
    rest = rx.simulate(lattice, 3, start=rx.simulate(lattice, 2))
    xr.testing.assert_equal(rest.final_state, rx.simulate(lattice, 5).final_state)
    assert rx.plot.snapshots(rest)[0].images[0].get_array().shape == shape


def test_numba_is_imported_only_when_it_is_used():
    program = """
import sys, replijax as rx
rx.Network(rx.games.PublicGoods(), [[0, 1], [1, 0]]), rx.simulate, rx.sweep
print("numba" in sys.modules, "networkx" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", program]) == b"False False\n"


def share(lattice, steps, last, **settings):
    return rx.sweep(lattice, {}, steps=steps, average_last=last, **settings).frequency[0].item()


def test_reference_values():
    """The others, and the thresholds, are in benchmarks/bench_networks.py."""
    weak = DILEMMA.replace(matrix=[[1, 0], [1.9, 0]])
    nowak_may = rx.Lattice(weak, 200, nu=0, rule="best", self_interaction=True)
    assert share(nowak_may, 600, 300, start=[0.9, 0.1]) == pytest.approx(0.315, abs=0.006)
    fermi = {"neighborhood": "von_neumann", "nu": 0, "rule": "fermi", "schedule": "sequential"}
    szabo_toke = rx.Lattice(DILEMMA, 100, beta=10, self_interaction=True, **fermi)
    assert share(szabo_toke, 1500, 1000) == pytest.approx(0.52, abs=0.01)
    assert share(rx.Lattice(GAME.replace(r=4), 100, beta=2, **fermi), 3000, 2500) == pytest.approx(
        0.511, abs=0.015
    )
