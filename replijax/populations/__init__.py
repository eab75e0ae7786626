"""Populations: each turns any game into a pure `step`."""

from replijax.populations.base import Population
from replijax.populations.birth_death import Moran, PairwiseComparison
from replijax.populations.continuous import ContinuousReplicator
from replijax.populations.lattice import Lattice
from replijax.populations.replicator import Replicator
from replijax.populations.wright_fisher import WrightFisher

__all__ = [
    "ContinuousReplicator",
    "Lattice",
    "Moran",
    "PairwiseComparison",
    "Population",
    "Replicator",
    "WrightFisher",
]
