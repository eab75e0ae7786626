"""A differentiable, vectorised engine for evolutionary game dynamics."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from replijax import games
from replijax._core import provenance
from replijax._core.errors import ConvergenceWarning, InputError
from replijax._core.parameters import parameter
from replijax.analysis.bifurcation.continuation import continuation
from replijax.analysis.bifurcation.continue_fold import continue_fold
from replijax.analysis.deterministic.basins import basins
from replijax.analysis.deterministic.equilibria import equilibria
from replijax.analysis.deterministic.fixed_point import fixed_point
from replijax.analysis.deterministic.hysteresis import hysteresis
from replijax.analysis.deterministic.lyapunov_exponents import lyapunov_exponents
from replijax.analysis.deterministic.phase_boundaries import phase_boundaries
from replijax.analysis.inference.fit import fit
from replijax.analysis.inference.optimize import optimize
from replijax.analysis.inference.sensitivity import sensitivity
from replijax.analysis.stochastic.fixation_probabilities import (
    fixation_probabilities,
)
from replijax.analysis.stochastic.rare_mutation_distribution import rare_mutation_distribution
from replijax.analysis.stochastic.selection_gradient import selection_gradient
from replijax.analysis.stochastic.stationary_distribution import stationary_distribution
from replijax.games import Game
from replijax.populations import (
    ContinuousReplicator,
    FlowPopulation,
    Lattice,
    MapPopulation,
    Moran,
    PairwiseComparison,
    Replicator,
    StochasticPopulation,
    WrightFisher,
)
from replijax.run.phases import label_phases
from replijax.run.simulate import simulate
from replijax.run.sweep import sweep
from replijax.storage.files import load, save

if TYPE_CHECKING:
    from replijax import plot as plot

__version__ = provenance.versions()["replijax"]

__all__ = [
    "ContinuousReplicator",
    "ConvergenceWarning",
    "FlowPopulation",
    "Game",
    "InputError",
    "Lattice",
    "MapPopulation",
    "Moran",
    "PairwiseComparison",
    "Replicator",
    "StochasticPopulation",
    "WrightFisher",
    "basins",
    "continuation",
    "continue_fold",
    "equilibria",
    "fit",
    "fixation_probabilities",
    "fixed_point",
    "games",
    "hysteresis",
    "label_phases",
    "load",
    "lyapunov_exponents",
    "optimize",
    "parameter",
    "phase_boundaries",
    "rare_mutation_distribution",
    "save",
    "selection_gradient",
    "sensitivity",
    "simulate",
    "stationary_distribution",
    "sweep",
]


def __getattr__(name: str) -> ModuleType:
    # Matplotlib is slow to import, and a batch job never needs it.
    if name == "plot":
        return importlib.import_module("replijax.plot")
    raise AttributeError(f"module 'replijax' has no attribute {name!r}")
