"""The states of a lattice or a network: reading a user's, and making the first."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import checks, powers_of_two, threefry
from replijax._core.aliases import Numbers
from replijax._core.errors import InputError, unknown_name
from replijax._core.threefry import START
from replijax.populations._dynamics.base import State
from replijax.populations._dynamics.processes import checked_part
from replijax.populations.structured import _prepared as prepared
from replijax.populations.structured import _sites
from replijax.populations.structured import _states as states
from replijax.populations.structured._described import Described
from replijax.populations.structured._prepared import Prepared
from replijax.populations.structured.rules._checked import STRATEGY


class WithStarts(Described):
    """A state is an array with each individual's strategy number.

    If the rule has a memory, the state is a dict: see `_states.py`.
    """

    def _shown(self, state: State) -> State:
        return states.ShownState(state) if states.has_parts(state) else state

    def _as_sites(self, state: Numbers) -> Array:
        """A pure function's argument, checked as far as tracing allows."""
        if checks.is_traced(state):
            self._checked_state(np.zeros(np.shape(state), np.int8))
        return jnp.asarray(state if checks.is_traced(state) else self._checked_state(state))

    def _as_state(self, state: Any) -> State:
        """The argument of `step`, checked as far as tracing allows."""
        if not self._options.update_rule._has_memory:
            return super()._as_state(state)
        layout = self._checked_rule().layout
        memory = states.memory_of(state)
        shapes = {name: (*self._state_shape, *it.shape) for name, it in layout.items()}
        if {name: np.shape(it) for name, it in memory.items()} != shapes:
            raise InputError(
                f"the state must be a dict of {STRATEGY!r} and the memories {shapes}; "
                "initial_state makes one"
            )
        memory = {name: jnp.asarray(it, layout[name].dtype) for name, it in memory.items()}
        return states.joined(super()._as_state(states.sites_of(state)), memory)

    def _checked_state(self, state: Numbers) -> np.ndarray:
        """An array of strategy numbers or names."""
        return _sites.checked_sites(state, self.strategies, self._state_shape, self._extent)

    def _checked_start(self, start: Any) -> Any:
        """The strategies at time 0, as `_checked_strategies` gives them, with any memories."""
        if not self._names_parts(start):
            return self._checked_strategies(start)
        layout = self._memory_layout
        others = {name: it for name, it in start.items() if name not in layout}
        if STRATEGY in others and len(others) > 1:
            raise unknown_name("memory", next(it for it in others if it != STRATEGY), layout)
        strategies = self._checked_strategies(others.get(STRATEGY, others or None))
        memory = {
            name: checked_part(
                f"the memory {name}", self._by_site(it), layout[name], self._state_shape
            )
            for name, it in start.items()
            if name in layout
        }
        return states.joined(strategies, memory)

    def _names_parts(self, start: object) -> bool:
        """Whether a start is a dict of "strategy" or memories, and not of shares or nodes alone."""
        if not isinstance(start, Mapping):
            return False
        names = {*self._memory_layout, STRATEGY} - set(self.strategies)
        # Without a memory, a node may well be called "strategy".
        return bool(names & start.keys()) and (len(names) > 1 or len(start) == 1)

    def _checked_strategies(self, start: Any) -> np.ndarray | Prepared | None:
        """An array of sites, frequencies with which each is drawn independently, or regions."""
        if start is None:
            return None
        if prepared.is_prepared(start, self.strategies):
            return prepared.read(start, self.strategies, self._arrangement)
        shape = self._state_shape
        if checks.has_rows(start) or _sites.is_flat_state(start, self.strategies, shape):
            return self._checked_state(start)
        return checks.frequencies(start, self.strategies)

    def _by_site(self, values: Any) -> Any:
        """One value a site, in the order of a state if they are labelled."""
        return values

    def _first_state(self, key: Array, start: Any) -> State:
        """The strategies as the start has them; and each memory that it lacks, by the rule."""
        given = dict(start) if isinstance(start, Mapping) else {STRATEGY: start}
        strategies = given.pop(STRATEGY, None)
        if isinstance(strategies, Prepared):
            sites = _sites.prepared_sites(threefry.derive(key, 0, START), *strategies)
        else:
            sites = super()._first_state(key, strategies)
        if not self._options.update_rule._has_memory:
            return sites
        memory = self._checked_rule().first_memory(threefry.derive(key, 1, START), sites)
        for name, values in given.items():
            memory[name] = jnp.broadcast_to(values, memory[name].shape).astype(memory[name].dtype)
        return states.joined(sites, memory)

    def _first_state_on_host(self, key: np.ndarray, start: Any) -> np.ndarray:
        """The state at time 0, as JAX would draw it, from a checked start."""
        if isinstance(start, Prepared):
            return _sites.first_prepared_kernel(key, *start)
        if start is not None and start.dtype.kind == "i":
            return start
        shares = np.full(len(self.strategies), 1 / len(self.strategies)) if start is None else start
        if not self._has_generated_graph:
            return _sites.first_sites_kernel(key, shares, shape=self._state_shape)
        # Random graphs may differ in size, and a site's draw does not depend on how many follow it.
        sites = _sites.first_sites_kernel(
            key, shares, shape=(powers_of_two.round_up(self.individuals),)
        )
        return sites[: self.individuals]

    def _draw_state(self, key: Array, frequencies: Array) -> Array:
        """Give each site a strategy at random, independently of the others."""
        return _sites.drawn_sites(key, frequencies, shape=self._state_shape)

    def counts(self, state: State) -> Array:
        """The number of sites of each strategy."""
        sites = states.sites_of(state)
        numbers = range(len(self.strategies))
        return jnp.stack([(sites == number).sum(dtype=jnp.int32) for number in numbers])
