"""A lattice or a network as a process in time, whose starts and states may hold memories."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from jax import Array

from replijax.populations._dynamics.base import State
from replijax.populations._individuals import IndividualsProcess, TunedProcess
from replijax.populations.structured import _prepared as prepared
from replijax.populations.structured import _states as states
from replijax.populations.structured.rules._checked import STRATEGY


class SitesProcess(IndividualsProcess):
    """Runs the public methods of a subclass that has its own `step` or `initial_state`."""

    _reads_dicts = True

    def recorded_start(self, start: Any) -> Any:
        """A prepared start stays a name, since its regions depend on the size and the graph."""
        checked = self.checked_start(start)
        named = start.get(STRATEGY) if isinstance(start, Mapping) else start
        if not prepared.is_prepared(named, self.population.strategies):
            return checked
        return checked | {STRATEGY: named} if isinstance(checked, dict) else named

    @property
    def part_names(self) -> tuple[str, ...]:
        """Those of its memories."""
        return tuple(cast(Any, self.population)._memory_layout)

    def mean_of(self, part: Array) -> Array:
        """A memory's mean over the nodes."""
        return part.astype(float).mean(axis=tuple(range(len(self.population._site_dims))))

    def parts(self, state: State) -> dict[str, Any]:
        """Its memories."""
        return states.memory_of(state)

    def sites(self, state: State) -> Any:
        """Its strategies."""
        return states.sites_of(state)

    def saved(self, state: State) -> list[np.ndarray]:
        """Its strategies. The memories are saved as its `parts`."""
        return [states.sites_of(state)]


class TunedSitesProcess(SitesProcess, TunedProcess):
    """The same for a population that has neither."""
