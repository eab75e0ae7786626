"""Finite populations in which one individual changes at a time, so that much is known exactly.

A player's payoff is its exact mean over groups drawn without replacement from the others.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jax.typing import DTypeLike

from replijax._core import threefry, user_code
from replijax._core.aliases import Map
from replijax._core.devices.profile import DeviceProfile
from replijax._core.errors import InputError
from replijax._core.status import FAILED
from replijax.games.base import payoff_table
from replijax.populations._individuals import Stepper
from replijax.populations.finite._base import FinitePopulation, group_chances


class BirthDeath(FinitePopulation):
    """A step changes the strategy of at most one individual."""

    _in_words = "a Moran or PairwiseComparison"
    _takes_roles = True

    def _refuse_other_rules(self, caller: str, *methods: str) -> None:
        """Refuse a subclass that overrides the step or `methods`, which `caller` would ignore."""
        built_in = user_code.built_in_base(type(self))
        for name in sorted(user_code.overridden(self, built_in) & {"step", "stepper", *methods}):
            raise InputError(
                f"{caller} solves the rule of a {built_in.__name__}, but {type(self).__name__} has "
                f"its own {name}; simulate it instead, giving steps"
            )

    @property
    def _may_be_unfit(self) -> bool:
        """Whether a fitness can be exactly zero, as it may be in a user's `log_fitness`."""
        return not user_code.is_built_in(type(self))

    def log_fitness(self, payoffs: Array) -> Array:
        """The logarithm of the fitness, `beta * payoffs`, or NaN where that is not finite.

        Between two strategies, its difference is the logarithm of the ratio of the chances that the
        first gains a player and that it loses one.
        """
        scaled = jnp.asarray(self.beta, payoffs.dtype) * payoffs
        return jnp.where(jnp.isfinite(scaled), scaled, jnp.nan)

    def transitions(self, counts: Array, payoffs: Array, mutation: Array) -> Array:
        """Entry (i, j), off the diagonal: the chance that one step turns an i into a j."""
        raise NotImplementedError

    def _transition_function(self, dtype: DTypeLike, mutating: bool = True) -> Map:
        """`transitions` as a function of the counts alone, with a zero diagonal."""
        if self.game._roles:
            return functools.partial(self._transitions_of_roles, dtype, mutating)
        table = payoff_table(self.game, dtype)
        mates = self._mates()
        identity = np.eye(len(self.strategies))
        mutation = self.mutation_matrix(dtype) if mutating else jnp.asarray(identity, dtype)

        def chances(counts: Array) -> Array:
            counts = counts.astype(dtype)
            others = counts[None] - identity.astype(dtype)  # row i: all but one player of i
            weights = jax.vmap(group_chances, (0, None))(others, mates)
            is_present = counts > 0
            # The payoff in a group that cannot form may be anything, even infinite.
            mean_payoffs = jnp.where(weights > 0, weights * table, 0).sum(axis=1)
            payoffs = jnp.where(is_present, mean_payoffs, 0)
            return jnp.where(identity, 0, self.transitions(counts, payoffs, mutation))

        return chances

    def _transitions_of_roles(self, dtype: DTypeLike, mutating: bool, counts: Array) -> Array:
        """A step picks one role at random, whose players meet all those of the others."""
        by_role = self._coordinates.split(counts.astype(dtype))
        payoffs = self.game.expected_payoffs({role: it / self.size for role, it in by_role.items()})
        blocks = []
        for role, own in by_role.items():
            identity = np.eye(len(own), dtype=own.dtype)
            mutation = self._mutation_of(role, dtype) if mutating else jnp.asarray(identity)
            earned = jnp.where(own > 0, payoffs[role], 0)
            blocks.append(
                jnp.where(identity, 0, self._of_role(role).transitions(own, earned, mutation))
            )
        return block_diag(*blocks) / len(blocks)

    def stepper(self, dtype: DTypeLike, profile: DeviceProfile) -> Stepper:
        """`step(key, state)`: draw one of the possible changes, or none."""
        chances = self._transition_function(dtype)
        n = len(self.strategies)

        def step(key: Array, state: Array) -> Array:
            cumulative = jnp.cumsum(chances(state).ravel())
            # The event i * n + j turns an i into a j, and the event n * n changes nothing.
            event = (threefry.uniform(key, 1, dtype) >= cumulative).sum()
            with_birth = state + (np.arange(n) == event % n)
            changed = with_birth - (np.arange(n) == event // n).astype(state.dtype)
            is_valid = jnp.isfinite(cumulative[-1]) & (state[0] != FAILED)
            return jnp.where(is_valid, jnp.where(event < n * n, changed, state), FAILED)

        return step

    @property
    def _step_cost(self) -> int:
        """Roughly the nanoseconds that a step takes: one `exp` for each entry of the table."""
        return 3000 + 10 * self._table_size
