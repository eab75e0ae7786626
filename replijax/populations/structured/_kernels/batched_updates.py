"""Sequential updates on a large regular graph, many at a time, with the result of one at a time.

Updates that follow each other nearly always fall far apart, and so cannot affect each other. A
*batch* of them is therefore worked out at once from the present state, in vector instructions. They
then take effect in their order, up to the first whose view an earlier one has changed. The next
batch begins with that one.
"""

import math
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array, lax

from replijax._core import powers_of_two
from replijax._core.status import FAILED
from replijax.populations.structured._draws import Draws
from replijax.populations.structured._kernels.graph_books import Books
from replijax.populations.structured._kernels.graph_ledger import GraphLedger
from replijax.populations.structured._kernels.indexing import at, put
from replijax.populations.structured._model import GraphModel
from replijax.populations.structured._views import Nodes
from replijax.populations.structured.rules._checked import OF_NEIGHBOURS
from replijax.populations.structured.rules.base import Memory, View

FEWEST_NODES = 256  # on a smaller graph, too few updates of a batch would take effect
LONGEST_BATCH = 64


class _Progress(NamedTuple):
    """A step, partway through."""

    time: Array  # the number of updates that have taken effect
    state: Nodes
    books: Books
    payoffs: Any  # each node's, if the rule reads its neighbours'; otherwise None
    stamps: Array  # for each node, the stamp of the last batch that changed anything about it


class _Batch(NamedTuple):
    """What some updates in a row have decided."""

    time: Array  # of the first
    # An even number, which it leaves on a node whose own view alone it changes. If the neighbours
    # see the change too, it leaves the next number. Stamps are one byte, to stay in the cache. So
    # they come round again, but an old one that looks new only ends a batch early.
    stamp: Array
    nodes: Array
    neighbours: list[Array]
    strategies: Array  # those that the nodes have had
    children: Array
    memory: Memory


def can_run(ledger: object, model: GraphModel) -> TypeGuard[GraphLedger]:
    """Whether a model suits batches. A subclass's payoffs may depend on any node, however far."""
    is_regular = isinstance(ledger, GraphLedger) and ledger.is_unrolled
    is_large = model.graph.size >= FEWEST_NODES
    return is_regular and is_large and model.rule.is_small and model.own_payoffs is None


class BatchedUpdates:
    """The updates of one step."""

    def __init__(self, model: GraphModel, ledger: GraphLedger, draws: Draws) -> None:
        self._model = model
        self._ledger = ledger
        self._draws = draws
        self._size = model.graph.size
        # As with birthdays, two updates meet after about the square root of the number of nodes.
        self._length = min(powers_of_two.round_down(int(math.sqrt(self._size) / 2)), LONGEST_BATCH)

    def run(self, first: Nodes, items: Any) -> tuple[Nodes, Array]:
        """The state after all the updates, and whether none of them has failed."""
        padded = jax.tree.map(lambda it: jnp.concatenate([it, it[: self._length]]), items)

        def one_batch(carry: tuple[_Progress, Array, Array]) -> tuple[_Progress, Array, Array]:
            progress, stamp, is_valid = carry
            batch = self._decided(progress, stamp, padded)
            progress = lax.while_loop(
                lambda now: self._is_due(batch, now),
                lambda now: self._up_to_switch(batch, self._switched(batch, now)),
                self._up_to_switch(batch, progress),
            )
            have_failed = (batch.children == FAILED) & (places < progress.time - batch.time)
            return progress, stamp + 2, is_valid & ~have_failed.any()

        places = lax.iota(jnp.int32, self._length)
        state = first._replace(sites=jnp.maximum(first.sites, 0))
        books = self._ledger.opened(state.sites)
        keeps_payoffs = "payoffs" in self._model.rule.reads
        payoffs = self._ledger.earnings(books, state.sites) if keeps_payoffs else None
        start = _Progress(jnp.int32(0), state, books, payoffs, jnp.zeros(self._size, jnp.uint8))
        carry = (start, jnp.uint8(2), jnp.array(True))
        last, _, is_valid = lax.while_loop(lambda it: it[0].time < self._size, one_batch, carry)
        return last.state, is_valid

    def _decided(self, now: _Progress, stamp: Array, items: Any) -> _Batch:
        """What the next updates would do if each were the very next."""
        own = jax.tree.map(lambda it: lax.dynamic_slice_in_dim(it, now.time, self._length), items)
        nodes, each_draw = self._draws.split(own, self._size)

        def payoffs_of(nodes: Array) -> Array:
            if now.payoffs is None:
                return self._ledger.earnings(now.books, now.state.sites, nodes)
            return at(now.payoffs, nodes)

        def decide(view: View, draw: Any) -> tuple[Array, Array, Memory]:
            return view.strategy, *self._model.rule.update(view, self._draws, draw)

        ledger = self._ledger
        decided = ledger.with_views(now.books, now.state, nodes, payoffs_of, decide, (each_draw,))
        return _Batch(now.time, stamp, nodes, ledger.neighbours_of(nodes), *decided)

    def _is_due(self, batch: _Batch, now: _Progress) -> Array:
        """Whether the batch has a next update, whose view is still the one that it decided on."""
        place = now.time - batch.time
        is_stale = at(now.stamps, at(batch.nodes, place)) | 1 == batch.stamp + 1
        if self._model.rule.reads & OF_NEIGHBOURS:
            for neighbours in batch.neighbours:
                is_stale |= at(now.stamps, at(neighbours, place)) == batch.stamp + 1
        is_left = now.time < jnp.minimum(batch.time + self._length, self._size)
        return is_left & ((place == 0) | ~is_stale)

    def _up_to_switch(self, batch: _Batch, progress: _Progress) -> _Progress:
        """Let the updates take effect for as long as they keep their strategies, as most do."""
        keep = batch.children == batch.strategies
        return lax.while_loop(
            lambda now: self._is_due(batch, now) & at(keep, now.time - batch.time),
            lambda now: self._remembered(batch, now),
            progress,
        )

    def _remembered(self, batch: _Batch, now: _Progress) -> _Progress:
        """Let the next update take effect, but for its strategy."""
        decided = (batch.nodes, batch.memory)
        node, own = jax.tree.map(lambda it: at(it, now.time - batch.time), decided)
        memory = jax.tree.map(lambda old, new: put(old, node, new), now.state.memory, own)
        stamps = now.stamps
        if memory:
            stamps = put(stamps, node, batch.stamp + ("memories" in self._model.rule.reads))
        return now._replace(time=now.time + 1, state=Nodes(now.state.sites, memory), stamps=stamps)

    def _switched(self, batch: _Batch, now: _Progress) -> _Progress:
        """Let the next update take effect, with its new strategy."""
        node = at(batch.nodes, now.time - batch.time)
        child = at(batch.children, now.time - batch.time)
        old = at(batch.strategies, now.time - batch.time)
        now = self._remembered(batch, now)
        sites = put(now.state.sites, node, jnp.maximum(child, 0))
        books = self._ledger.after_switch(now.books, sites, node, old)
        kept = self._renewed(books, sites, node, now.payoffs, now.stamps, batch.stamp + 1)
        return _Progress(now.time, Nodes(sites, now.state.memory), books, *kept)

    def _renewed(
        self, books: Books, sites: Array, node: Array, payoffs: Any, stamps: Array, stamp: Array
    ) -> tuple[Any, Array]:
        """The payoffs and the stamps, after all who play with `node` have been given new ones."""

        def renew(member: Array, kept: tuple[Any, Array]) -> tuple[Any, Array]:
            payoffs, stamps = kept
            if payoffs is not None:
                payoffs = put(payoffs, member, self._ledger.earnings(books, sites, member[None])[0])
            return payoffs, put(stamps, member, stamp)

        def renew_group(centre: Array, kept: tuple[Any, Array]) -> tuple[Any, Array]:
            return self._ledger.over_neighbours(centre, renew, kept)

        # In groups, the neighbours' groups hold all of the node's own but those neighbours.
        kept = renew_group(node, (payoffs, stamps))
        if self._model.scoring.in_pairs:
            return renew(node, kept)
        return self._ledger.over_neighbours(node, renew_group, kept)
