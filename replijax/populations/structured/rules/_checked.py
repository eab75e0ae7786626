"""Calling a rule's methods, with their results checked and their mistakes explained."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import partial_eval

from replijax._core import checks, threefry, user_code
from replijax._core.errors import InputError
from replijax._core.status import FAILED
from replijax.populations.structured._draws import Draws
from replijax.populations.structured.rules.base import GlobalRule, Memory, Rule, View

STRATEGY = "strategy"  # the key of the strategies in a state, which no memory may have
OF_NEIGHBOURS = frozenset({"strategies", "payoffs", "weights", "spans", "memories"})
FEW_STRATEGIES = 8
FEW_NUMBERS = 40  # in all the memories of one node
COPIES = 4  # of the memories, that a run may hold at once
MOST_NUMBERS = 2**16  # in one memory of one node

Layout = dict[str, jax.ShapeDtypeStruct]
"""The shape and dtype of each of one node's memories."""


@dataclasses.dataclass(frozen=True)
class CheckedRule:
    """A rule in a game of `strategy_count` strategies, whose real numbers are all in `dtype`.

    To learn what it reads and remembers, it is tried on a node with `width` neighbours.
    """

    rule: Rule
    strategy_count: int
    width: int
    dtype: np.dtype

    def odds(self, view: View) -> Array:
        """The rule's odds, as one number a strategy."""
        with self._explained("odds"):
            odds = self.rule.odds(view)
            odds = None if odds is None else jnp.asarray(odds, view.own.dtype)
        if odds is None or odds.shape != view.own.shape:
            returned = "nothing" if odds is None else f"shape {odds.shape}"
            raise InputError(
                f"{self.rule._in_words('odds')} must return the odds of each strategy, so shape "
                f"{view.own.shape}; it returned {returned}. For one sure strategy, use "
                "jax.nn.one_hot"
            )
        return odds

    def remember(self, view: View, choice: Array) -> Memory:
        """The node's next memory, in the dtypes of the present one."""
        memory = self._remembered(view, choice)
        return {name: it.astype(view.memory[name].dtype) for name, it in memory.items()}

    def update(self, view: View, draws: Draws, draw: Any) -> tuple[Array, Memory]:
        """A node's next strategy, which is FAILED if anything has no value, and its next memory."""
        odds = self.odds(view)
        child = draws.child(draw, odds)
        memory = self.remember(view, jnp.maximum(child, 0))
        is_valid = jnp.isfinite(view.payoff) & (odds >= 0).all() & ~has_nan(memory)
        for name in self.reads & {"payoffs", "alternatives"}:
            is_valid &= jnp.isfinite(getattr(view, name)).all()
        return jnp.where(is_valid, child, FAILED), memory

    def first_memory(self, key: Any, sites: Array) -> Memory:
        """Each node's memory at time 0, from a key of two words and the first strategies."""
        size = sites.size * sum(it.size * it.dtype.itemsize for it in self.layout.values())
        checks.fits_in_memory("the memories", COPIES * size, "use fewer nodes, or smaller memories")
        words = threefry.threefry(
            jnp.asarray(key), jnp.arange(sites.size, dtype=jnp.uint32), np.uint32(0)
        )
        keys = threefry.to_jax_key(jnp.stack(words, axis=1))
        memory = jax.vmap(self._initial)(keys, sites.ravel())
        return {
            name: memory[name].astype(it.dtype).reshape(*sites.shape, *it.shape)
            for name, it in self.layout.items()
        }

    @functools.cached_property
    def layout(self) -> Layout:
        """That of its memories. Whole numbers that `remember` turns into real ones are real."""
        if not self.rule._has_memory:
            return {}
        first = jax.eval_shape(lambda: self._initial(jax.random.key(0), jnp.int32(0)))
        layout = {name: self._stored(it) for name, it in first.items()}
        # A real number may reach one more memory at each update.
        for _ in first:
            later = jax.eval_shape(self._remembered, *self._blank_arguments(layout))
            layout = {name: self._stored(it, later[name]) for name, it in layout.items()}
        return layout

    @property
    def is_small(self) -> bool:
        """Whether to take it apart into single numbers, which runs fast and compiles slowly."""
        numbers = sum(it.size for it in self.layout.values())
        return self.strategy_count <= FEW_STRATEGIES and numbers <= FEW_NUMBERS

    @functools.cached_property
    def reads(self) -> frozenset[str]:
        """The fields of a view on which the odds or the next memory depend."""
        if isinstance(self.rule, GlobalRule):  # which has a view of another kind
            return frozenset()
        view, choice = self._blank_arguments(self.layout)
        traced = jax.make_jaxpr(lambda *both: (self.odds(both[0]), self.remember(*both)))
        program = traced(view, choice).jaxpr
        *_, are_used = partial_eval.dce_jaxpr_consts(program, [True] * len(program.outvars))
        used, _ = jax.tree.unflatten(jax.tree.structure((view, choice)), are_used)
        return frozenset(name for name, it in used._asdict().items() if any(jax.tree.leaves(it)))

    def exercise(self, unknown: Array) -> object:
        """Call each method on numbers that stay unknown when traced, so as to show all its code."""
        blanks = self._blank_arguments(self.layout)
        view, choice = jax.lax.optimization_barrier(
            jax.tree.map(lambda it: jnp.zeros(it.shape, it.dtype), blanks)
        )
        first = self.first_memory(unknown[:2].astype(jnp.uint32), choice[None])
        return first, self.odds(view), self.remember(view, choice)

    def _initial(self, key: Array, strategy: Array) -> Memory:
        if not self.rule._has_memory:
            return {}
        method: Any = self.rule.initial_memory
        own = jax.nn.one_hot(strategy, self.strategy_count, dtype=self.dtype)
        wants_own = "own" in inspect.signature(method).parameters
        with self._explained("initial_memory"):
            given = method(key, own=own) if wants_own else method(key)
            memory = self._as_memory(given, "initial_memory")
        for name, value in memory.items():
            checks.variable_name("a memory", name)
            if name == STRATEGY:
                raise InputError(f"a state holds its strategies as {name!r}; rename that memory")
            checks.whole(f"the size of the memory {name}", value.size, 1, MOST_NUMBERS)
        return memory

    def _remembered(self, view: View, choice: Array) -> Memory:
        """What `remember` gives, with the old value of each memory that it leaves out."""
        if not self.rule._has_memory:
            return {}
        with self._explained("remember"):
            changed = self._as_memory(self.rule.remember(view, choice), "remember")
        where = self.rule._in_words("remember")
        for name, value in changed.items():
            if name not in view.memory:
                raise InputError(
                    f"{where} returned {name!r}, which initial_memory lacks; add it there"
                )
            if value.shape != view.memory[name].shape:
                raise InputError(
                    f"{where} returned {name!r} of shape {value.shape}, but initial_memory gave "
                    f"it the shape {view.memory[name].shape}; make them the same"
                )
        return view.memory | changed

    def _as_memory(self, given: object, method: str) -> Memory:
        if not isinstance(given, Mapping):
            returned = "nothing" if given is None else f"a {type(given).__name__}"
            raise InputError(
                f"{self.rule._in_words(method)} must return a dict of numbers or arrays, such as "
                f"{{'aspiration': 0.5}}; it returned {returned}"
            )
        return {name: jnp.asarray(value) for name, value in given.items()}

    def _stored(self, *versions: Any) -> jax.ShapeDtypeStruct:
        """The shape of a memory, and the dtype that can hold all these versions of it."""
        dtype = jnp.result_type(*(it.dtype for it in versions))
        if jnp.issubdtype(dtype, jnp.floating):
            dtype = self.dtype
        return jax.ShapeDtypeStruct(versions[0].shape, dtype)

    def _blank_arguments(self, layout: Layout) -> tuple[View, Any]:
        """The shapes of a view and of a choice."""

        def shaped(*shape: int, dtype: Any = self.dtype) -> Any:
            return jax.ShapeDtypeStruct(shape, dtype)

        view = View(
            strategy=shaped(dtype=jnp.int32),
            payoff=shaped(),
            strategies=shaped(self.width, dtype=jnp.int32),
            payoffs=shaped(self.width),
            weights=shaped(self.width),
            beta=shaped(),
            own=shaped(self.strategy_count),
            spans=shaped(self.width),
            rounding=shaped(),
            memory={name: shaped(*it.shape, dtype=it.dtype) for name, it in layout.items()},
            memories={
                name: shaped(self.width, *it.shape, dtype=it.dtype) for name, it in layout.items()
            },
            alternatives=shaped(self.strategy_count),
        )
        return view, view.strategy

    def _explained(self, method: str) -> Any:
        name = self.rule._function_name(method)
        return user_code.explained(self.rule, name, self.rule._in_words(method))


def has_nan(memory: Memory) -> Array:
    """Whether any number in a memory has no value."""
    found = (jnp.isnan(it).any() for it in memory.values())
    return functools.reduce(jnp.logical_or, found, jnp.array(False))
