"""A synchronous step of any rule on a plane lattice, as a chain of stencils.

Each number that a site keeps is a *plane* of its own. The rule is taken apart into operations on
single numbers, so that on whole planes it is plain arithmetic, which vectorises.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core.devices import entrywise
from replijax._core.status import FAILED
from replijax.populations.structured._draws import WordDraws
from replijax.populations.structured._kernels.stencils import Stencil
from replijax.populations.structured.rules._checked import CheckedRule
from replijax.populations.structured.rules.base import Memory, View

Planes = dict[str, list[Array]]
"""For each memory, an array for each of its numbers."""


def step(
    stencil: Stencil,
    rule: CheckedRule,
    key: Array,
    sites: Array,
    memory: Memory,
    own_payoffs: Array | None,
) -> tuple[Array, Memory]:
    """The next strategies and memories. `own_payoffs` are a subclass's, if it has any."""
    draws = WordDraws(key, stencil.mutation)
    planes = {
        name: list(jnp.unstack(it.reshape(*sites.shape, -1), axis=-1))
        for name, it in memory.items()
    }
    on_strip = functools.partial(_on_strip, stencil, rule, draws)
    children, planes = stencil.by_strips(on_strip, (sites, planes, own_payoffs))
    joined = {
        name: jnp.stack(it, axis=-1).reshape(memory[name].shape) for name, it in planes.items()
    }
    return children.astype(sites.dtype), joined


def _on_strip(
    stencil: Stencil, rule: CheckedRule, draws: WordDraws, flats: tuple, first_site: Array
) -> tuple[Array, Planes]:
    flat, planes, own_payoffs = flats
    payoffs = stencil.payoffs(flat) if own_payoffs is None else stencil.inner(own_payoffs)
    alternatives = _alternatives(stencil, flat) if "alternatives" in rule.reads else None
    scales = stencil.scales(payoffs.dtype)

    def of_neighbours(plane: Array) -> list[Array]:
        return stencil.around(plane, with_own=False)

    def choose() -> tuple[Array, Planes]:
        seen = (stencil.inner(flat), payoffs, jax.tree.map(stencil.inner, planes))
        own = jax.tree.map(stencil.shifted, seen)
        theirs = jax.tree.map(of_neighbours, seen)
        update = functools.partial(entrywise.call, _one_site(stencil, rule, draws, scales))
        return jax.vmap(update)(own, theirs, alternatives, each_site)

    count = stencil.shifted(payoffs).size
    each_site = stencil.stage(lambda: draws.at(first_site + lax.iota(jnp.uint32, count)))
    return stencil.stage(choose)


def _one_site(
    stencil: Stencil, rule: CheckedRule, draws: WordDraws, scales: tuple[Array, Array]
) -> Any:
    """The update of one site, as a function of single numbers and lists of them."""
    degree = len(stencil.offsets)
    span, rounding = scales

    def update(own: tuple, theirs: tuple, alternatives: Any, draw: Any) -> tuple[Array, Planes]:
        strategy, payoff, numbers = own
        strategies, payoffs, their_numbers = theirs
        view = View(
            strategy=strategy,
            payoff=payoff,
            strategies=jnp.stack(strategies),
            payoffs=jnp.stack(payoffs),
            weights=jnp.ones(degree, payoff.dtype),
            beta=stencil.beta,
            own=jax.nn.one_hot(strategy, rule.strategy_count, dtype=payoff.dtype),
            spans=jnp.full(degree, span),
            rounding=rounding,
            memory={
                name: jnp.stack(numbers[name]).reshape(it.shape) for name, it in rule.layout.items()
            },
            memories={
                name: jnp.array(their_numbers[name]).T.reshape(degree, *it.shape)
                for name, it in rule.layout.items()
            },
            alternatives=alternatives and jnp.stack(alternatives),
        )
        child, memory = rule.update(view, draws, draw)
        child = jnp.where(strategy == FAILED, FAILED, child)
        return child, {name: list(jnp.unstack(it.ravel())) for name, it in memory.items()}

    return update


def _alternatives(stencil: Stencil, flat: Array) -> list[Array]:
    """What each site would earn with each strategy. They are three rings smaller than `flat`."""
    dtype = stencil.beta.dtype
    strategies = stencil.inner(flat)
    if stencil.scoring.in_pairs:
        players: Any = stencil.around(strategies, with_own=False)
    else:
        plays = [(flat == number).astype(dtype) for number in range(len(stencil.mutation))]
        counts = [stencil.shifted(it) for it in stencil.sums(plays, with_own=True)]
        players = [[*stencil.around(it, with_own=False), stencil.shifted(it)] for it in counts]

    def of_one(own: Array, players: Any) -> list[Array]:
        weights = np.ones(len(stencil.offsets), dtype)
        earned = stencil.scoring.alternatives(stencil.game, own, jnp.array(players).T, weights)
        return list(jnp.unstack(earned))

    on_planes = jax.vmap(functools.partial(entrywise.call, of_one))
    return stencil.stage(lambda: on_planes(stencil.shifted(strategies), players))
