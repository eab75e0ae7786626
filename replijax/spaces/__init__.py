"""The states that a map or a flow can be in. Nothing else knows that shares sum to 1."""

from replijax.spaces.blocks import HalfLine, Simplex
from replijax.spaces.space import Space

__all__ = ["HalfLine", "Simplex", "Space"]
