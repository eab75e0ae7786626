"""Populations: each turns any game into a pure `step`."""

from replijax.populations.base import Population
from replijax.populations.replicator import Replicator

__all__ = ["Population", "Replicator"]
