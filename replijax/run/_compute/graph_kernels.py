"""Kernels that all the random graphs of a network share.

A graph is a static part of a network, so a plain `Kernel` would compile anew for each replicate.
"""

import functools
import inspect
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import powers_of_two
from replijax._core.devices.backend import Kernel
from replijax.populations import Population
from replijax.populations.structured._base import Structured
from replijax.populations.structured.graphs.graph import Graph
from replijax.populations.structured.graphs.padded import PaddedGraph

# For each graph that is in use, its padded copies by their number of spare nodes.
_padded_graphs = weakref.WeakKeyDictionary[Graph, dict[int, PaddedGraph]]()


class _Detached(NamedTuple):
    """A network without its graph, and that graph as arrays."""

    network: Structured
    graph: PaddedGraph


class GraphKernel(Kernel):
    """A `Kernel` whose first argument is a population. A random graph reaches it as arrays."""

    def __init__(self, function: Callable, optimization: int | None = None) -> None:
        @functools.wraps(function)
        def on_any_graph(given: Population | _Detached, *arguments: Any, **static: Any) -> Any:
            population = _attached(given) if isinstance(given, _Detached) else given
            return function(population, *arguments, **static)

        # `Kernel` finds the static arguments in the signature.
        on_any_graph.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
        super().__init__(on_any_graph, optimization)
        self._unshareable = weakref.WeakKeyDictionary[Graph, set[Hashable]]()

    @staticmethod
    def tuned(function: Callable) -> "GraphKernel":
        """As `Kernel.tuned`."""
        return GraphKernel(function, optimization=3)

    def __call__(self, *arguments: object, **static: object) -> Any:
        """Run on this thread's device, as a `Kernel` does."""
        population, *others = arguments
        if isinstance(population, Structured) and population._has_generated_graph:
            detached = _detached(population)
            failures = self._unshareable.setdefault(population._topology, set())
            attempt = (jax.tree.structure(detached), *static.values())
            if attempt not in failures:
                try:
                    return super().__call__(detached, *others, **static)
                except (AttributeError, LookupError, TypeError, ValueError):
                    # A user's code may need the graph's numbers while it is traced, as NumPy does.
                    # It then gets a kernel for this one graph, which repeats any other error.
                    failures.add(attempt)
        return super().__call__(*arguments, **static)


def payoffs_on_random_graph(network: Structured, sites: np.ndarray) -> np.ndarray:
    """What each node earns, by a kernel that graphs share even if they differ in size."""
    spare_nodes = powers_of_two.round_up(len(sites)) - len(sites)
    padded_sites = np.pad(sites, (0, spare_nodes))
    return _payoffs_kernel(_detached(network, spare_nodes), padded_sites)[: len(sites)]


@Kernel
def _payoffs_kernel(detached: _Detached, sites: Array) -> Array:
    return _attached(detached)._updates(jnp.result_type(float)).earnings(sites)


def _detached(network: Structured, spare_nodes: int = 0) -> _Detached:
    copies = _padded_graphs.setdefault(network._topology, {})
    if spare_nodes not in copies:
        copies[spare_nodes] = PaddedGraph.of(network._topology, spare_nodes)
    return _Detached(network._unchecked(**{"population.graph": None}), copies[spare_nodes])


def _attached(detached: _Detached) -> Structured:
    return detached.network._unchecked(**{"population.graph": detached.graph})
