"""Attributes that earlier releases showed under public names, and that are internal.

A program written against those releases may read them, so each still answers to its old name.
They are left out of `dir` and `help`, and a subclass is free to use the names for itself.
"""

from collections.abc import Callable
from typing import Any


def answering_to(names: frozenset[str]) -> Callable[[object, str], Any]:
    """A `__getattr__` that gives the attribute `_name` for each `name` among these."""

    def look_up(model: object, name: str) -> Any:
        cls = type(model)
        if name in names and hasattr(cls, f"_{name}") and not hasattr(cls, name):
            return getattr(model, f"_{name}")
        # Python has dropped the error of the ordinary lookup, which may have come from inside a
        # user's property. Repeating the lookup raises it again.
        return object.__getattribute__(model, name)

    return look_up
