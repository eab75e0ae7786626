"""Populations: each turns any game into a pure `step`."""

from replijax.populations.base import Population
from replijax.populations.continuous import ContinuousReplicator
from replijax.populations.deterministic import FlowPopulation, MapPopulation
from replijax.populations.lattice import Lattice
from replijax.populations.moran import Moran
from replijax.populations.network import Network
from replijax.populations.pairwise_comparison import PairwiseComparison
from replijax.populations.replicator import Replicator
from replijax.populations.stochastic import StochasticPopulation
from replijax.populations.structure.rules import View
from replijax.populations.wright_fisher import WrightFisher

__all__ = [
    "ContinuousReplicator",
    "FlowPopulation",
    "Lattice",
    "MapPopulation",
    "Moran",
    "Network",
    "PairwiseComparison",
    "Population",
    "Replicator",
    "StochasticPopulation",
    "View",
    "WrightFisher",
]
