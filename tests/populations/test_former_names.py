"""Internal attributes answer to the public names that they once had, and harm nothing by it."""

import copy
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr

import replijax as rx
from replijax.populations._former_names import FORMER_NAMES
from tests.models import Snowdrift

GAME = Snowdrift(b=3, c=2)
MATRIX = rx.games.Matrix([[3, 0], [5, 1]])
POPULATIONS = [
    rx.Replicator(GAME),
    rx.ContinuousReplicator(GAME),
    rx.WrightFisher(GAME, size=40),
    rx.Moran(GAME, size=40),
    rx.PairwiseComparison(GAME, size=40),
    rx.Lattice(GAME, side=5),
    rx.Network(GAME, [[0, 1], [1, 0]]),
]


@pytest.mark.parametrize("name", sorted(FORMER_NAMES))
def test_a_former_name_gives_the_internal_attribute_and_is_not_listed(name):
    owners = [it for it in POPULATIONS if hasattr(type(it), f"_{name}")]
    assert owners
    for population in POPULATIONS:
        assert name not in dir(population)
    for population in owners:
        assert hasattr(population, name)
        marked = type("Marked", (type(population),), {f"_{name}": "the internal one"})
        assert getattr(object.__new__(marked), name) == "the internal one"


def test_former_names_work_as_they_did():
    lattice = rx.Lattice(GAME, side=5)
    assert lattice.canonical_name("game.b") == "b"
    assert lattice.spec("nu").high == 1
    assert lattice.state_shape == (5, 5)
    assert lattice.unchecked(nu=7).nu == 7
    assert MATRIX.pair_payoffs().tolist() == [[3, 0], [5, 1]]
    assert GAME.pair_payoffs() is None
    assert GAME.unchecked(c=-1).c == -1
    assert GAME.astype(np.float32).b.dtype == np.float32
    assert not hasattr(rx.Moran(GAME), "topology")


@pytest.mark.parametrize("name", rx.games.__all__)
def test_a_game_lists_only_its_parameters_and_what_a_user_calls(name):
    cls = getattr(rx.games, name)
    listed = {it for it in dir(cls) if not it.startswith("_")}
    parameters = {"strategies", "group_size", *getattr(cls, "__dataclass_fields__", ())}
    methods = {"payoffs", "expected_payoffs", "mutation_matrix", "check_group_size", "replace"}
    assert listed - parameters - {"from_egttools", "space"} == methods


@pytest.mark.parametrize("model", [GAME, *POPULATIONS], ids=lambda it: type(it).__name__)
@pytest.mark.parametrize("name", ["dynamcs", "digest"])  # there is a `_digest`, but it never showed
def test_any_other_name_gives_the_ordinary_error(model, name):
    message = f"^'{type(model).__name__}' object has no attribute '{name}'$"
    with pytest.raises(AttributeError, match=message) as raised:
        getattr(model, name)
    # Python suggests a spelling from these two.
    assert raised.value.name == name
    assert raised.value.obj is model


@pytest.mark.parametrize(
    ("model", "name"),
    [(GAME, "bonus"), (GAME, "pair_payoffs"), (POPULATIONS[0], "bonus"), (POPULATIONS[0], "spec")],
)
def test_an_attribute_error_inside_a_users_property_is_the_one_that_is_raised(model, name):
    faulty = type("Faulty", (type(model),), {name: property(lambda self: self.misspelt)})
    with pytest.raises(AttributeError, match="'Faulty' object has no attribute 'misspelt'"):
        getattr(object.__new__(faulty), name)


@pytest.mark.parametrize("model", [GAME, *POPULATIONS[:-1]], ids=lambda it: type(it).__name__)
def test_a_model_can_be_pickled_and_copied(model):
    for twin in (pickle.loads(pickle.dumps(model)), copy.copy(model), copy.deepcopy(model)):
        assert twin is not model
        assert twin == model
        assert twin.astype(np.float32).strategies == ("shovel", "wait")


def test_a_network_can_be_pickled_and_copied():
    network = POPULATIONS[-1].replace(nu=0.25)
    for twin in (pickle.loads(pickle.dumps(network)), copy.copy(network), copy.deepcopy(network)):
        assert (twin.game, twin.nu, twin.state_shape) == (GAME, 0.25, (2,))


def with_fields(base):
    @dataclass(frozen=True)
    class Own(base):
        dynamics: str = "mine"
        topology: str = "mine"
        spec: str = "mine"

    return Own


def with_methods(base):
    @dataclass(frozen=True)
    class Own(base):
        def dynamics(self):
            return "mine"

        topology = spec = dynamics

    return Own


@pytest.mark.slow
@pytest.mark.parametrize("subclass", [with_fields, with_methods])
@pytest.mark.parametrize(
    ("base", "arguments"),
    [(rx.Replicator, {}), (rx.Moran, {"size": 40}), (rx.Lattice, {"side": 5})],
    ids=["Replicator", "Moran", "Lattice"],
)
def test_a_subclass_may_use_the_former_names_for_itself(subclass, base, arguments):
    own = subclass(base)(GAME, **arguments).replace(nu=0.05)
    for name in ("dynamics", "topology", "spec"):
        found = getattr(own, name)
        assert (found if subclass is with_fields else found()) == "mine"
    expected = rx.simulate(base(GAME, nu=0.05, **arguments), 30, seed=2, start=[0.25, 0.75])
    run = rx.simulate(own, 30, seed=2, start=[0.25, 0.75])
    xr.testing.assert_allclose(run.frequency, expected.frequency, rtol=0, atol=1e-14)
