import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import replijax as rx
from replijax._core import compositions
from tests import oracle
from tests.models import Snowdrift, mixed


@given(
    mates=st.tuples(*[st.integers(0, 6)] * 4).filter(any),
    values=st.tuples(st.floats(0, 12), st.floats(0, 9), st.floats(0, 1), *[st.floats(0, 3)] * 2),
    wasteful=st.booleans(),
)
def test_punishing_payoffs_are_the_papers(mates, values, wasteful):
    game = rx.games.PunishingInstitutions(*values, wasteful=wasteful)
    with jax.enable_x64(True):
        actual = [game.payoffs(np.add(mates, np.eye(4)[i]))[i] for i in range(4)]
    np.testing.assert_allclose(actual, oracle.payoffs(mates, *values, wasteful), atol=1e-12)


def test_public_goods_reads_the_group_size_from_the_counts():
    assert rx.games.PublicGoods(r=3, c=2).payoffs(np.array([1.0, 3.0])) == [-0.5, 1.5]


def test_mutation_matrices(x64):
    np.testing.assert_allclose(mixed(nu=0.1).mutation_matrix(float), oracle.mutation(0.1))
    np.testing.assert_allclose(Snowdrift().mutation_matrix(0.1), [[0.9, 0.1], [0.1, 0.9]])


@given(st.integers(1, 7), st.integers(2, 5))
def test_compositions_are_complete_ordered_and_ranked(size, n):
    rows = compositions.enumerate_all(size, n)
    assert rows.tolist() == sorted(oracle.groups(size, n)[0].tolist(), reverse=True)
    assert compositions.rank(rows).tolist() == list(range(len(rows)))


def test_real_parameters_are_leaves_and_the_rest_is_static():
    assert jax.tree.leaves(mixed(r=2, rho=3)) == [2.0, 3.0, 0.5, 1.0, 1.0, 1e-3, 1.0]
    assert jax.tree.structure(mixed(r=2)) == jax.tree.structure(mixed(r=3.5))
    assert jax.tree.structure(mixed(group_size=5)) != jax.tree.structure(mixed())
    with pytest.raises(dataclasses.FrozenInstanceError):
        mixed().nu = 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"alpha": 1.5}, "alpha must be between 0 and 1, got 1.5"),
        ({"nu": -0.1}, "nu must be between 0 and 1, got -0.1"),
        ({"r": np.nan}, "r must be finite, got nan"),
        ({"r": "4"}, "r must be numeric"),
        ({"r": [1, 2]}, "use sweep"),
        ({"group_size": 1}, "group_size must be at least 2, got 1"),
        ({"group_size": 2.5}, "whole number, got 2.5"),
        ({"group_size": 5000}, "past the limit of 4,000,000"),
        ({"wasteful": "false"}, "True or False"),
        ({"alhpa": 0.2}, "Did you mean 'alpha'"),
    ],
)
def test_bad_parameters_are_named(changes, message):
    with pytest.raises(rx.InputError, match=message):
        mixed(**changes)


def test_mistakes_in_a_users_game_are_named():
    class Undecorated(rx.Game):
        b: float = 1.0

    @dataclasses.dataclass(frozen=True)
    class Short(Snowdrift):
        def payoffs(self, counts):
            return [1.0]

    @dataclasses.dataclass(frozen=True)
    class Branching(Snowdrift):
        def payoffs(self, counts):
            return [self.b if counts[0] > 0 else 0, 0]

    @dataclasses.dataclass(frozen=True)
    class FromOne(Snowdrift):
        hunters: int = 2
        prize = 3.0

        def payoffs(self, counts):
            return [counts[1], counts[2]]

    with pytest.raises(rx.InputError, match=r"at line \d+ with IndexError"):
        rx.simulate(rx.Replicator(FromOne()), 1)
    with pytest.raises(rx.InputError, match=r"`prize: float = 3\.0`"):
        rx.sweep(rx.Replicator(FromOne()), {"prize": [1, 2]})
    with pytest.raises(rx.InputError, match="`hunters: float`"):
        rx.sweep(rx.Replicator(FromOne()), {"hunters": [1, 1.5]})
    with pytest.raises(rx.InputError, match="Did you mean 'size'"):
        rx.Moran(Snowdrift(), N=20)
    with pytest.raises(rx.InputError, match="cannot run under jit, vmap or grad"):
        jax.grad(lambda b: rx.simulate(rx.Replicator(Snowdrift(b=b)), 1))(3.0)
    with pytest.raises(rx.InputError, match=r"write jnp\.where"):
        rx.simulate(rx.Replicator(Branching()), 1)
    with pytest.raises(rx.InputError, match="groups of 5 never reach threshold 10"):
        rx.Replicator(rx.games.StagHunt(group_size=5))
    with pytest.raises(rx.InputError, match="@dataclass"):
        Undecorated()
    with pytest.raises(rx.InputError, match="one number for each of shovel, wait; it returned 1"):
        rx.sweep(rx.Replicator(Short()), {"b": [1, 2]})
    with pytest.raises(rx.InputError, match="Did you mean 'rho'"):
        rx.games.PunishingInstitutions(roh=2)


def test_a_name_shared_by_game_and_population_must_be_qualified():
    @dataclasses.dataclass(frozen=True)
    class Fined(Snowdrift):
        beta: float = 7.0

    population = rx.Replicator(Fined())
    changed = population.replace(**{"game.beta": 2, "population.beta": 3})
    assert (changed.game.beta, changed.beta) == (2, 3)
    with pytest.raises(rx.InputError, match=r"game\.beta"):
        population.replace(beta=2)
