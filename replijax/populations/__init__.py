"""Populations: each turns any game into a pure `step`."""

from replijax.populations.base import Population
from replijax.populations.deterministic import FlowPopulation, MapPopulation
from replijax.populations.finite.moran import Moran
from replijax.populations.finite.pairwise_comparison import PairwiseComparison
from replijax.populations.finite.wright_fisher import WrightFisher
from replijax.populations.infinite.brown_von_neumann_nash import BrownVonNeumannNash
from replijax.populations.infinite.continuous import ContinuousReplicator
from replijax.populations.infinite.logit import Logit
from replijax.populations.infinite.replicator import Replicator
from replijax.populations.infinite.smith import Smith
from replijax.populations.stochastic import StochasticPopulation
from replijax.populations.structured.lattice import Lattice
from replijax.populations.structured.network import Network
from replijax.populations.structured.rules.base import Rule, View

__all__ = [
    "BrownVonNeumannNash",
    "ContinuousReplicator",
    "FlowPopulation",
    "Lattice",
    "Logit",
    "MapPopulation",
    "Moran",
    "Network",
    "PairwiseComparison",
    "Population",
    "Replicator",
    "Rule",
    "Smith",
    "StochasticPopulation",
    "View",
    "WrightFisher",
]
