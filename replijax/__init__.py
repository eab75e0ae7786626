"""A differentiable, vectorised engine for evolutionary game dynamics."""

import importlib
from types import ModuleType

from replijax import games, provenance
from replijax.analysis.fixed_points import fixed_point
from replijax.analysis.simulation import simulate
from replijax.errors import ConvergenceWarning, InputError
from replijax.files import save
from replijax.games import Game
from replijax.parameters import parameter
from replijax.phases import label_phases
from replijax.populations import Lattice, Replicator, WrightFisher
from replijax.sweeps.driver import sweep

__version__ = provenance.versions()["replijax"]

__all__ = [
    "ConvergenceWarning",
    "Game",
    "InputError",
    "Lattice",
    "Replicator",
    "WrightFisher",
    "fixed_point",
    "games",
    "label_phases",
    "parameter",
    "save",
    "simulate",
    "sweep",
]


def __getattr__(name: str) -> ModuleType:
    # Matplotlib is slow to import, and a batch job never needs it.
    if name == "plot":
        return importlib.import_module("replijax.plot")
    raise AttributeError(f"module 'replijax' has no attribute {name!r}")
