"""Plots. Each takes a result and an optional `ax=`, and returns its Matplotlib axes."""

from replijax.plot.attractors import basin_fractions, basin_map, multistability
from replijax.plot.bifurcations import bifurcation_diagram, boundaries, fold_curve, hysteresis
from replijax.plot.diagrams import densities, phase_diagram
from replijax.plot.flows import gradient_of_selection, simplex, tetrahedron
from replijax.plot.invasions import invasion_diagram
from replijax.plot.lattices import animate, snapshots
from replijax.plot.series import distribution, trajectory
from replijax.plot.style import colors, save

__all__ = [
    "animate",
    "basin_fractions",
    "basin_map",
    "bifurcation_diagram",
    "boundaries",
    "colors",
    "densities",
    "distribution",
    "fold_curve",
    "gradient_of_selection",
    "hysteresis",
    "invasion_diagram",
    "multistability",
    "phase_diagram",
    "save",
    "simplex",
    "snapshots",
    "tetrahedron",
    "trajectory",
]
