"""A user's function as a rule."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

from jax import Array

from replijax.populations.structured.rules.base import Rule, View

OddsFunction: TypeAlias = Callable[[View], Array]


@dataclasses.dataclass(frozen=True)
class FunctionRule(Rule):
    """The odds that a function gives. It has no parameter and no memory."""

    function: OddsFunction = dataclasses.field(metadata={"kind": "function"})

    _draws_by_key = True

    def odds(self, view: View) -> Array:
        """Call the function."""
        return self.function(view)

    def _function_name(self, method: str) -> str:
        return getattr(self.function, "__name__", "__call__")

    def _in_words(self, method: str) -> str:
        return f"the rule {self._function_name(method)}"
