"""Plots. Each takes a result and an optional `ax=`, and returns its Matplotlib axes."""

from replijax.plot.diagrams import densities, phase_diagram
from replijax.plot.lattices import animate, snapshots
from replijax.plot.series import distribution, trajectory
from replijax.plot.style import save

__all__ = [
    "animate",
    "densities",
    "distribution",
    "phase_diagram",
    "save",
    "snapshots",
    "trajectory",
]
