"""Any rule in JAX, on the payoffs that a *ledger* keeps up to date.

The definition works each update's payoffs out from the whole state. Here an update reads only what
its node sees and writes only what has changed, and a CPU compiles a whole step as one loop. The
random numbers are those of the definition, and so are the states, unless rounding decides a choice.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from replijax._core.devices.pointwise import Entries, wanted_entries
from replijax._core.devices.profile import DeviceProfile
from replijax._core.status import FAILED
from replijax.populations.structured._draws import Draws
from replijax.populations.structured._kernels import batched_updates
from replijax.populations.structured._kernels.indexing import at, put
from replijax.populations.structured._model import GraphModel, whole_or_failed
from replijax.populations.structured._views import Nodes, PayoffsOf
from replijax.populations.structured.rules.base import Memory, View

Result = TypeVar("Result")


class Ledger(Protocol):
    """How one kind of graph keeps its payoffs. Its *books* are the arrays that it keeps them in."""

    def opened(self, sites: Array) -> Any:
        """The books of a state."""

    def after_switch(self, books: Any, sites: Array, node: Array, old: Array) -> Any:
        """The books once `node` has gone from the strategy `old` to that in `sites`, if it has."""

    def earnings(self, books: Any, sites: Array, nodes: Array | None = None) -> Array:
        """What these nodes, or all, earn in their games."""

    def with_view(
        self, books: Any, state: Nodes, node: Array, payoffs: PayoffsOf, use: Callable[..., Result]
    ) -> Result:
        """`use(view)`, for the view of one node."""

    def with_all_views(
        self,
        books: Any,
        state: Nodes,
        payoffs: PayoffsOf,
        use: Callable[..., Result],
        each_node: tuple,
    ) -> Result:
        """`use(view, *entries)` for every node, with its entries of the arrays in `each_node`."""


class _Change(NamedTuple):
    """What one update has decided."""

    node: Array
    old: Array
    new: Array
    memory: Memory


class LedgerSteps:
    """Both schedules for one model, as `Updates` has them."""

    def __init__(self, model: GraphModel, ledger: Ledger, profile: DeviceProfile) -> None:
        self.model = model
        self._ledger = ledger
        self._profile = profile

    def earnings(self, sites: Array) -> Array:
        """What each node earns."""
        return self._ledger.earnings(self._ledger.opened(sites), sites)

    def chances(self, sites: Array, memory: Memory | None = None) -> Array:
        """Entry (i, s): the chance that node i takes strategy s in its update; or NaN."""

        def normalised(view: View) -> Array:
            odds = self.model.rule.odds(view)
            is_valid = jnp.isfinite(view.payoff) & (odds >= 0).all()
            return jnp.where(is_valid, odds / odds.sum(), jnp.nan)

        return self._at_once(normalised, Nodes(sites, memory or {}))

    def synchronous(self, draws: Draws, nodes: Nodes) -> Nodes:
        """Every node updates at once."""

        def update(view: View, draw: Any) -> tuple[Array, Memory]:
            return self.model.rule.update(view, draws, draw)

        at_once = self._profile.single_kernel(functools.partial(self._at_once, update))
        children, memory = at_once(nodes, draws.synchronous(len(nodes.sites)))
        return Nodes(whole_or_failed(nodes.sites, children), memory)

    def sequential(self, draws: Draws, nodes: Nodes) -> Nodes:
        """As many updates as there are nodes, each on the payoffs and memories of that moment."""
        draws = draws.in_advance()
        run: Callable = functools.partial(self._in_turn, draws)
        if batched_updates.can_run(self._ledger, self.model):
            run = batched_updates.BatchedUpdates(self.model, self._ledger, draws).run
        last, is_valid = self._profile.single_kernel(run)(nodes, draws.sequential(len(nodes.sites)))
        sites = whole_or_failed(nodes.sites, jnp.where(is_valid, last.sites, FAILED))
        return Nodes(sites, last.memory)

    def _at_once(self, use: Callable[..., Result], state: Nodes, *each_node: Any) -> Result:
        """`use(view, *entries)` for every node, with its entries of the arrays in `each_node`."""
        ledger = self._ledger
        books = ledger.opened(state.sites)
        payoffs = ledger.earnings(books, state.sites)
        if self.model.own_payoffs:
            payoffs = self.model.own_payoffs(state, payoffs)
        return ledger.with_all_views(books, state, functools.partial(at, payoffs), use, each_node)

    def _in_turn(self, draws: Draws, first: Nodes, items: Any) -> tuple[Nodes, Array]:
        """The state after all the updates, and whether none of them has failed."""
        ledger = self._ledger
        size = len(first.sites)

        # XLA copies an array that is written after it was read in the same turn of a loop. So each
        # turn begins by writing what the turn before it has decided.
        def turn(time: Array, carry: tuple) -> tuple:
            state, books, change, is_valid = carry
            state = _changed(state, change)
            books = ledger.after_switch(books, state.sites, change.node, change.old)
            node, draw = draws.split(jax.tree.map(lambda it: at(it, time), items), size)

            def decide(view: View) -> tuple[Array, Array, Memory]:
                return view.strategy, *self.model.rule.update(view, draws, draw)

            payoffs_of = functools.partial(self._payoffs_of, books, state)
            old, new, memory = ledger.with_view(books, state, node, payoffs_of, decide)
            change = _Change(node, old, jnp.maximum(new, 0), memory)
            return state, books, change, is_valid & (new != FAILED)

        state = first._replace(sites=jnp.maximum(first.sites, 0))
        kept = state.sites[0].astype(jnp.int32)
        no_change = _Change(jnp.int32(0), kept, kept, jax.tree.map(lambda it: it[0], state.memory))
        carry = (state, ledger.opened(state.sites), no_change, jnp.array(True))
        state, _, change, is_valid = lax.fori_loop(jnp.int32(0), jnp.int32(size), turn, carry)
        return _changed(state, change), is_valid

    def _payoffs_of(self, books: Any, state: Nodes, nodes: Array) -> Array:
        earned = self._ledger.earnings(books, state.sites, nodes)
        own_payoffs = self.model.own_payoffs
        if own_payoffs is None:
            return earned
        arrays, structure = jax.tree.flatten(state)

        def on_arrays(earnings: Array, *arrays: Array) -> Array:
            return own_payoffs(jax.tree.unflatten(structure, arrays), earnings)

        earnings = Entries(self._ledger.earnings(books, state.sites), earned)
        return wanted_entries(on_arrays, [earnings, *map(Entries, arrays)], nodes)


def _changed(state: Nodes, change: _Change) -> Nodes:
    return jax.tree.map(lambda old, new: put(old, change.node, new), state, Nodes(*change[2:]))
