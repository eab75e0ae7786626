"""Populations: each turns any game into a pure `step`."""

from replijax.populations.base import Population
from replijax.populations.lattice import Lattice
from replijax.populations.replicator import Replicator
from replijax.populations.wright_fisher import WrightFisher

__all__ = ["Lattice", "Population", "Replicator", "WrightFisher"]
