"""The state of a population whose nodes remember: a dict of the strategies and of each memory.

Without a memory, a state is the bare array of strategies. These functions take either.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from replijax._core.errors import InputError
from replijax.populations.structured.rules._checked import STRATEGY
from replijax.populations.structured.rules.base import Memory


def joined(sites: Any, memory: Memory) -> Any:
    """The state with these strategies and memories."""
    return {STRATEGY: sites, **memory} if memory else sites


def has_parts(state: object) -> bool:
    """Whether it is a dict of strategies and memories, and not one of nodes or shares."""
    return isinstance(state, Mapping) and STRATEGY in state and np.ndim(state[STRATEGY]) > 0


def sites_of(state: Any) -> Any:
    """Its strategies."""
    return state[STRATEGY] if has_parts(state) else state


def memory_of(state: Any) -> Memory:
    """Its memories."""
    return {name: it for name, it in state.items() if name != STRATEGY} if has_parts(state) else {}


def reshaped(state: Any, before: tuple[int, ...], after: tuple[int, ...]) -> Any:
    """The same state with other axes for its sites."""
    return jax.tree.map(lambda it: it.reshape(*after, *it.shape[len(before) :]), state)


class ShownState(dict):
    """A state as a user's code gets it. Code that takes it for an array is told of its mistake.

    A plain dict would answer `state == 0` with False, and so give a wrong number in silence.
    """

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Mapping):
            return super().__eq__(other)
        raise InputError(
            f"this rule has a memory, so a state is a dict of {', '.join(self)}; write "
            f"state[{STRATEGY!r}] for the strategies"
        )

    def __ne__(self, other: object) -> bool:
        return not self == other


jax.tree_util.register_pytree_node(
    ShownState,
    lambda state: (tuple(state.values()), tuple(state)),
    lambda names, parts: ShownState(zip(names, parts, strict=True)),
)
