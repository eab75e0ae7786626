"""A user's function as a rule."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from replijax._core import user_code
from replijax._core.errors import InputError
from replijax.populations.structured.rules.base import Rule, View

OddsFunction: TypeAlias = Callable[[View], Array]


@dataclass(frozen=True)
class FunctionRule(Rule):
    """The odds that a function gives. Nothing else is known of it, so it has no fast form."""

    function: OddsFunction

    def odds(self, view: View) -> Array:
        """Call the function, and explain its mistakes."""
        name = getattr(self.function, "__name__", "__call__")
        with user_code.explained(self.function, name, f"the rule {name}"):
            odds = self.function(view)
            odds = None if odds is None else jnp.asarray(odds, view.own.dtype)
        if odds is None or odds.shape != view.own.shape:
            returned = "nothing" if odds is None else f"shape {odds.shape}"
            raise InputError(
                f"the rule {name} must return the odds of each strategy, so shape "
                f"{view.own.shape}; it returned {returned}. For one sure strategy, use "
                "jax.nn.one_hot"
            )
        return odds
