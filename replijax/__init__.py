"""A differentiable, vectorised engine for evolutionary game dynamics."""

# JAX, xarray, SciPy and Matplotlib take seconds to import, so each name is imported on first use.
# A new one goes into the imports for type checkers, `__all__` and `_HOMES`; a test compares them.

import importlib
import threading

TYPE_CHECKING = False  # spares the import of `typing`, during which Ctrl-C is not yet handled
if TYPE_CHECKING:
    from replijax import games, rules
    from replijax import plot as plot
    from replijax import populations as populations
    from replijax._core.errors import ConvergenceWarning, InputError
    from replijax._core.parameters import parameter
    from replijax.analysis.bifurcation.bifurcation_scan import bifurcation_scan
    from replijax.analysis.bifurcation.continuation import continuation
    from replijax.analysis.bifurcation.continue_bifurcation import continue_bifurcation
    from replijax.analysis.bifurcation.continue_cycle import continue_cycle
    from replijax.analysis.bifurcation.continue_fold import continue_fold
    from replijax.analysis.bifurcation.orbit_diagram import orbit_diagram
    from replijax.analysis.bifurcation.periodic_orbit import periodic_orbit
    from replijax.analysis.deterministic.basins import basins
    from replijax.analysis.deterministic.equilibria import equilibria
    from replijax.analysis.deterministic.fixed_point import fixed_point
    from replijax.analysis.deterministic.hysteresis import hysteresis
    from replijax.analysis.deterministic.lyapunov_exponents import lyapunov_exponents
    from replijax.analysis.deterministic.phase_boundaries import phase_boundaries
    from replijax.analysis.inference.fit import fit
    from replijax.analysis.inference.optimize import optimize
    from replijax.analysis.inference.sensitivity import sensitivity
    from replijax.analysis.stochastic.critical_ratio import critical_ratio
    from replijax.analysis.stochastic.fixation_probabilities import fixation_probabilities
    from replijax.analysis.stochastic.rare_mutation_distribution import rare_mutation_distribution
    from replijax.analysis.stochastic.selection_gradient import selection_gradient
    from replijax.analysis.stochastic.stationary_distribution import stationary_distribution
    from replijax.analysis.stochastic.threshold import threshold
    from replijax.analysis.stochastic.waiting_time import waiting_time
    from replijax.games import Game
    from replijax.populations import (
        BrownVonNeumannNash,
        ContinuousReplicator,
        FlowPopulation,
        Lattice,
        Logit,
        MapPopulation,
        Moran,
        Network,
        PairwiseComparison,
        Replicator,
        Rule,
        Smith,
        StochasticPopulation,
        View,
        WrightFisher,
    )
    from replijax.results.branches import Bifurcation, Branch, CycleBranch
    from replijax.results.equilibria import Equilibria
    from replijax.results.optimum import Fit, Optimum
    from replijax.results.phases import label_phases
    from replijax.results.replicates import pool_replicates
    from replijax.results.scan import Scan
    from replijax.results.solutions import Equilibrium, FixedPoint, PeriodicOrbit
    from replijax.run.simulate import simulate
    from replijax.run.sweep import sweep
    from replijax.spaces.blocks import Interval, Simplex
    from replijax.spaces.space import Space
    from replijax.storage.files import load, save

    __version__: str

__all__ = [
    "Bifurcation",
    "Branch",
    "BrownVonNeumannNash",
    "ContinuousReplicator",
    "ConvergenceWarning",
    "CycleBranch",
    "Equilibria",
    "Equilibrium",
    "Fit",
    "FixedPoint",
    "FlowPopulation",
    "Game",
    "InputError",
    "Interval",
    "Lattice",
    "Logit",
    "MapPopulation",
    "Moran",
    "Network",
    "Optimum",
    "PairwiseComparison",
    "PeriodicOrbit",
    "Replicator",
    "Rule",
    "Scan",
    "Simplex",
    "Smith",
    "Space",
    "StochasticPopulation",
    "View",
    "WrightFisher",
    "basins",
    "bifurcation_scan",
    "continuation",
    "continue_bifurcation",
    "continue_cycle",
    "continue_fold",
    "critical_ratio",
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
    "orbit_diagram",
    "parameter",
    "periodic_orbit",
    "phase_boundaries",
    "pool_replicates",
    "rare_mutation_distribution",
    "rules",
    "save",
    "selection_gradient",
    "sensitivity",
    "simulate",
    "stationary_distribution",
    "sweep",
    "threshold",
    "waiting_time",
]

_HOMES = {
    "Bifurcation": "results.branches",
    "Branch": "results.branches",
    "BrownVonNeumannNash": "populations",
    "ContinuousReplicator": "populations",
    "ConvergenceWarning": "_core.errors",
    "CycleBranch": "results.branches",
    "Equilibria": "results.equilibria",
    "Equilibrium": "results.solutions",
    "Fit": "results.optimum",
    "FixedPoint": "results.solutions",
    "FlowPopulation": "populations",
    "Game": "games",
    "InputError": "_core.errors",
    "Interval": "spaces.blocks",
    "Lattice": "populations",
    "Logit": "populations",
    "MapPopulation": "populations",
    "Moran": "populations",
    "Network": "populations",
    "Optimum": "results.optimum",
    "PairwiseComparison": "populations",
    "PeriodicOrbit": "results.solutions",
    "Replicator": "populations",
    "Rule": "populations",
    "Scan": "results.scan",
    "Simplex": "spaces.blocks",
    "Smith": "populations",
    "Space": "spaces.space",
    "StochasticPopulation": "populations",
    "View": "populations",
    "WrightFisher": "populations",
    "basins": "analysis.deterministic.basins",
    "bifurcation_scan": "analysis.bifurcation.bifurcation_scan",
    "continuation": "analysis.bifurcation.continuation",
    "continue_bifurcation": "analysis.bifurcation.continue_bifurcation",
    "continue_cycle": "analysis.bifurcation.continue_cycle",
    "continue_fold": "analysis.bifurcation.continue_fold",
    "critical_ratio": "analysis.stochastic.critical_ratio",
    "equilibria": "analysis.deterministic.equilibria",
    "fit": "analysis.inference.fit",
    "fixation_probabilities": "analysis.stochastic.fixation_probabilities",
    "fixed_point": "analysis.deterministic.fixed_point",
    "hysteresis": "analysis.deterministic.hysteresis",
    "label_phases": "results.phases",
    "load": "storage.files",
    "lyapunov_exponents": "analysis.deterministic.lyapunov_exponents",
    "optimize": "analysis.inference.optimize",
    "orbit_diagram": "analysis.bifurcation.orbit_diagram",
    "parameter": "_core.parameters",
    "periodic_orbit": "analysis.bifurcation.periodic_orbit",
    "phase_boundaries": "analysis.deterministic.phase_boundaries",
    "pool_replicates": "results.replicates",
    "rare_mutation_distribution": "analysis.stochastic.rare_mutation_distribution",
    "save": "storage.files",
    "selection_gradient": "analysis.stochastic.selection_gradient",
    "sensitivity": "analysis.inference.sensitivity",
    "simulate": "run.simulate",
    "stationary_distribution": "analysis.stochastic.stationary_distribution",
    "sweep": "run.sweep",
    "threshold": "analysis.stochastic.threshold",
    "waiting_time": "analysis.stochastic.waiting_time",
}
_SUBPACKAGES = ("analysis", "games", "plot", "populations", "rules", "run", "storage")
# Two threads that enter one package by different modules can each wait for the other's import.
_IMPORTING = threading.RLock()


def _load(name: str) -> object:
    with _IMPORTING:
        if name in _HOMES:
            value = getattr(importlib.import_module(f"replijax.{_HOMES[name]}"), name)
        elif name in _SUBPACKAGES:
            value = importlib.import_module(f"replijax.{name}")
        elif name == "__version__":
            value = importlib.import_module("importlib.metadata").version("replijax")
        else:
            raise AttributeError(f"module 'replijax' has no attribute {name!r}")
    globals()[name] = value
    return value


if not TYPE_CHECKING:  # a type checker that saw it would accept any misspelt name
    __getattr__ = _load


def __dir__() -> list[str]:
    special = (name for name in globals() if name.startswith("__"))
    return sorted({*special, *__all__, *_SUBPACKAGES, "__version__"})
