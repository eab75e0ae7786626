"""A rule's parameters are like any other, and its memories are results."""

import json
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import xarray as xr

import replijax as rx
from replijax._core.devices import backend

GAME = rx.games.Matrix([[1.0, 0.5], [2.0, 0.0]], strategies=["C", "D"])
LATTICE = rx.Lattice(GAME, 6, "von_neumann", nu=0, rule="aspiration")
RULE_FILE = """
from dataclasses import dataclass
import replijax as rx

@dataclass(frozen=True)
class Counting(rx.Rule):
    pace: float
    seed: float = 1.0

    def initial_memory(self, key):
        return {"total": self.seed}

    def odds(self, view):
        return view.own

    def remember(self, view, choice):
        return {"total": view.memory["total"] + self.pace}
"""


@pytest.fixture
def compiled(monkeypatch):
    """The names of the kernels that have been compiled so far."""
    names = []
    original = backend.compile_ahead

    def noting(jitted, *arguments, **static):
        names.append(jitted.__name__)
        return original(jitted, *arguments, **static)

    monkeypatch.setattr(backend, "compile_ahead", noting)
    return names


def test_a_rules_parameters_go_by_their_plain_names():
    changed = LATTICE.replace(habit=0.3, **{"rule.level": 2})
    assert changed.rule == rx.rules.Aspiration(2, 0.3)
    assert {2.0, 0.3} <= {it for it in jax.tree.leaves(changed) if np.isscalar(it)}
    assert LATTICE.replace(rule="q_learning", discount=0.5).parameters["discount"] == 0.5
    with pytest.raises(rx.InputError, match="habit must be between 0 and 1"):
        LATTICE.replace(habit=2)
    with pytest.raises(rx.InputError, match="unknown parameter 'habit'"):
        LATTICE.replace(rule="fermi", habit=0.5)


def test_a_name_that_the_population_has_too_needs_its_owner():
    @dataclass(frozen=True)
    class Own(rx.rules.Aspiration):
        beta: float = 3.0

    lattice = LATTICE.replace(rule=Own())
    assert [lattice.parameters[it] for it in ("population.beta", "rule.beta")] == [1, 3]
    with pytest.raises(rx.InputError, match=r"write 'population\.beta' or 'rule\.beta'"):
        lattice.replace(beta=2)


def test_they_are_axes_that_compile_nothing_anew(compiled):
    settings = {"steps": 3, "start": "C", "observe": "aspiration"}
    result = rx.sweep(LATTICE.replace(beta=100), {"habit": [0, 0.2, 0.5]}, **settings)
    # Everybody earns 4 and is content, so each step closes that share of the gap.
    np.testing.assert_allclose(result.aspiration, 4 - 3.5 * (1 - result.habit) ** 3, rtol=1e-6)
    assert "runs_kernel" in compiled
    compiled.clear()
    rx.sweep(LATTICE.replace(habit=0.7), {"level": [1, 2]}, **settings)
    assert compiled == []


@pytest.mark.slow
def test_another_graph_of_that_size_compiles_nothing(compiled):
    network = rx.Network(GAME, nx.path_graph(14), "aspiration", "sequential", nu=0, beta=1e3)
    rx.simulate(network, 1, start="C")
    assert "runs_kernel" in compiled
    compiled.clear()
    for graph in (
        nx.star_graph(13),
        nx.Graph([*nx.path_graph(5).edges, *((4, it) for it in range(5, 14))]),
    ):
        run = rx.simulate(network.replace(graph=graph, habit=0.01), 8, start="C")
        assert run.final_state_aspiration.argmax("node") == max(graph, key=graph.degree)
    assert compiled == []


@pytest.mark.slow
def test_a_threshold_in_a_rules_parameter_from_a_prepared_start():
    # Those who earn less than the level switch. The middle column of the cooperators earns 4, and
    # every other site less than 3.6.
    lattice = LATTICE.replace(habit=0, beta=1e3)
    settings = {"survives": "C", "above": 0.55, "steps": 1, "start": "halves:C:D"}
    found = rx.threshold(lattice, "level", (3.6, 5), **settings)
    assert found.estimate == pytest.approx(4, abs=0.01)


def test_rules_on_an_axis_keep_their_own_values_and_share_those_of_the_grid(tmp_path):
    rules = [rx.rules.Aspiration(level=1), rx.rules.Aspiration(level=2)]
    settings = {"steps": 3, "start": "C", "observe": "aspiration"}
    result = rx.sweep(LATTICE.replace(rule="fermi"), {"rule": rules, "habit": 0}, **settings)
    assert result.rule.values.tolist() == ["aspiration(level=1.0)", "aspiration(level=2.0)"]
    assert result.aspiration.values.tolist() == [1, 2]
    assert "level" not in json.loads(result.attrs["parameters"])
    with pytest.raises(rx.InputError, match="the rule fermi has no parameter habit"):
        rx.sweep(LATTICE, {"rule": ["aspiration", "fermi"], "habit": [0, 1]}, steps=1)
    store = tmp_path / "run.zarr"
    rx.sweep(LATTICE, {"rule": {"mine": rules[0]}}, store=store, **settings)
    with pytest.raises(rx.InputError, match="edited"):
        rx.sweep(LATTICE, {"rule": {"mine": rules[1]}}, store=store, **settings)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_saved_run_goes_on_with_its_memories_as_if_it_had_never_stopped(tmp_path, suffix):
    lattice = LATTICE.replace(rule="q_learning", exploration=0.3)
    whole = rx.simulate(lattice, 6, snapshots=[3, 6])
    rx.save(rx.simulate(lattice, 3), tmp_path / f"run{suffix}")
    half = rx.load(tmp_path / f"run{suffix}")
    np.testing.assert_array_equal(half.final_state_q, whole.snapshot_q[0])
    rest = rx.simulate(lattice, 3, start=half)
    for name in ("final_state", "final_state_q", "final_state_previous"):
        xr.testing.assert_identical(rest[name], whole[name])


def test_a_start_may_give_some_memories_and_leave_the_others_to_the_rule():
    levels = np.arange(36.0).reshape(6, 6)
    run = rx.simulate(LATTICE, 0, start={"strategy": "D", "aspiration": levels})
    assert run.final_state.all()
    np.testing.assert_array_equal(run.final_state_aspiration, levels)
    assert (
        rx.simulate(LATTICE, 0, start={"C": 1, "aspiration": 2}).final_state_aspiration.min() == 2
    )
    earlier = rx.simulate(LATTICE.replace(rule="fermi"), 2)
    later = rx.simulate(LATTICE, 0, start=earlier)
    xr.testing.assert_identical(later.final_state, earlier.final_state)
    assert (later.final_state_aspiration == 0.5).all()
    starts = {"low": {"aspiration": 0.1}, "high": {"strategy": "stripes", "aspiration": 3}}
    lattice = LATTICE.replace(precision="float64")
    swept = rx.sweep(lattice, {"start": starts}, steps=0, observe="aspiration")
    np.testing.assert_allclose(swept.aspiration, [0.1, 3], rtol=1e-14)


def test_a_networks_memories_follow_the_names_of_its_nodes():
    network = rx.Network(GAME, nx.Graph([("a", "b"), ("b", "c")]), "aspiration")
    run = rx.simulate(network, 0, start={"aspiration": {"c": 3, "a": 1, "b": 2}})
    reordered = network.replace(graph=nx.Graph([("c", "b"), ("b", "a")]))
    assert rx.simulate(reordered, 0, start=run).final_state_aspiration.values.tolist() == [3, 2, 1]


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"aspiration": [1, 2]}, r"give shape \(\) or \(6, 6\)"),
        ({"aspiration": np.nan}, "the memory aspiration"),
        ({"strategy": "C", "aspiraton": 1}, "unknown memory 'aspiraton'"),
    ],
)
def test_a_bad_memory_in_a_start_is_refused(start, message):
    with pytest.raises(rx.InputError, match=message):
        rx.simulate(LATTICE, 1, start=start)


def test_the_pure_step_takes_a_dict_and_refuses_gradients_of_a_memory():
    def mean_aspiration(habit):
        lattice = LATTICE.replace(habit=habit)
        state = lattice.initial_state(jax.random.key(0), "C")
        return lattice.step(jax.random.key(1), state)["aspiration"].mean()

    assert jax.jit(mean_aspiration)(0.2) == pytest.approx(0.5 + 0.2 * (4 - 0.5))
    # A memory also depends on the strategies, so its gradient would lack that part.
    with pytest.raises(rx.InputError, match="a random step has no gradient"):
        jax.jit(jax.grad(mean_aspiration))(0.2)
    with pytest.raises(rx.InputError, match="initial_state makes one"):
        LATTICE.step(jax.random.key(0), np.zeros((6, 6), int))


def test_memories_are_drawn_and_animated(tmp_path):
    run = rx.simulate(LATTICE, 2, snapshots=[0, 2])
    _, last = rx.plot.snapshots(run, memory="aspiration")
    np.testing.assert_array_equal(last.images[0].get_array(), run.final_state_aspiration)
    rx.plot.animate(run, tmp_path / "run.gif", memory="aspiration")
    assert (tmp_path / "run.gif").read_bytes()[:3] == b"GIF"
    learnt = rx.simulate(LATTICE.replace(rule="q_learning"), 0)
    with pytest.raises(rx.InputError, match=r"run.isel\(final_state_q_axis_0=0, "):
        rx.plot.snapshots(learnt, memory="q")


@dataclass(frozen=True)
class Saving(rx.StochasticPopulation):
    game: rx.Game

    def initial_state(self, key, start=None):
        return {"wealth": jnp.zeros(4), "plays": jnp.array([0, 1, 1, 1])}

    def step(self, key, state):
        return {"wealth": state["wealth"] + state["plays"], "plays": state["plays"]}

    def frequencies(self, state):
        return jnp.bincount(state["plays"], length=2) / 4


def test_a_state_that_is_a_dict_keeps_its_keys_beside_the_numbered_names():
    run = rx.simulate(Saving(GAME), 2, start={"wealth": 1}, snapshots=[1], observe="wealth")
    assert (
        run.final_state_wealth.values.tolist() == run.final_state_1.values.tolist() == [1, 3, 3, 3]
    )
    assert run.final_state_plays.values.tolist() == run.final_state.values.tolist()
    assert run.snapshot_wealth.values.tolist() == [[1, 2, 2, 2]]
    assert run.wealth.values.tolist() == [1, 1.75, 2.5]
    by_number = run.assign(final_state_1=run.final_state_1 * 0)
    assert rx.simulate(Saving(GAME), 1, start=by_number).final_state_wealth.sum() == 3
    run["final_state_wealth"] *= 10
    assert rx.simulate(Saving(GAME), 1, start=run).final_state_wealth.values.tolist() == [
        10,
        31,
        31,
        31,
    ]


@pytest.mark.slow
def test_a_users_rule_on_the_command_line_and_in_a_config(run, refused, tmp_path):
    (tmp_path / "mine.py").write_text(RULE_FILE)
    model = "--population lattice --side 4 --game public-goods --rule mine.py:Counting"
    line = f"sweep {model} --pace 1 2 --rule.seed 5 --steps 3 --observe total --start stripes"
    assert run(f"{line} --coexistence 0.1 --out first.nc")[1].count("phases: C+D 100.0%") == 1
    assert rx.load("first.nc").total.values.tolist() == [8, 11]
    (tmp_path / "again.toml").write_text(run("info first.nc --config")[1])
    assert run("--config again.toml --out second.nc")[0] == 0
    xr.testing.assert_identical(rx.load("second.nc"), rx.load("first.nc"))
    assert "give --pace" in refused(f"sweep {model} --steps 1")
    line = f"simulate {model} --pace 1 --steps 3 --start strategy=patch:C:D:0.25 total=2"
    assert run(f"{line} --memory total --snapshot-plot m.png --out run.nc")[0] == 0
    assert (rx.load("run.nc").final_state_total == 5).all()
    (tmp_path / "run.toml").write_text(run("info run.nc --config")[1])
    assert run("--config run.toml --out other.nc")[0] == 0
    xr.testing.assert_identical(rx.load("other.nc"), rx.load("run.nc"))
