"""Kernels that the graphs of a network share.

A graph is a static part of a network, so a plain `Kernel` would compile anew for each graph.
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
from replijax._core.devices.backend import Kernel, current_profile
from replijax.populations import Network, Population
from replijax.populations.structured._base import Structured
from replijax.populations.structured.graphs.complete import CompleteGraph
from replijax.populations.structured.graphs.graph import Graph
from replijax.populations.structured.graphs.padded import PaddedGraph

# For each graph that is in use, its padded copies by the arguments that made them.
_padded_graphs = weakref.WeakKeyDictionary[Graph, dict[tuple, PaddedGraph]]()


class _Detached(NamedTuple):
    """A network without its graph, and that graph as arrays."""

    network: Structured
    graph: PaddedGraph


class GraphKernel(Kernel):
    """A `Kernel` whose first argument is a population. A graph reaches it as arrays."""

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
        if isinstance(population, Structured) and _is_worth_detaching(population):
            detached = _detached(population, 0, population._keeps_ledger(current_profile()))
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


def _is_worth_detaching(population: Structured) -> bool:
    """Whether its graph is one of many, or its steps are compiled with the graph in them."""
    if not isinstance(population, Network) or isinstance(population.graph, CompleteGraph):
        return False
    return population._has_generated_graph or population._options.update_rule._loop_form() is None


def _detached(network: Structured, *padding: Any) -> _Detached:
    """`padding` holds the further arguments of `PaddedGraph.of`."""
    copies = _padded_graphs.setdefault(network._topology, {})
    if padding not in copies:
        copies[padding] = PaddedGraph.of(network._topology, *padding)
    return _Detached(network._unchecked(**{"population.graph": None}), copies[padding])


def _attached(detached: _Detached) -> Structured:
    return detached.network._unchecked(**{"population.graph": detached.graph})
