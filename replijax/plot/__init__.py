"""Plots. Each takes a result and an optional `ax=`, and returns its Matplotlib axes."""

from replijax.plot.any_result import draw
from replijax.plot.attractors import basin_fractions, basin_map, multistability
from replijax.plot.bifurcations import bifurcation_diagram, fold_curve
from replijax.plot.chains import stationary_density
from replijax.plot.diagrams import densities, phase_diagram
from replijax.plot.fits import fit
from replijax.plot.flows import gradient_of_selection, simplex, tetrahedron
from replijax.plot.invasions import invasion_diagram
from replijax.plot.lattices import animate, snapshots
from replijax.plot.palettes import colors
from replijax.plot.portraits import cube, phase_portrait
from replijax.plot.series import distribution, trajectory
from replijax.plot.style import save
from replijax.plot.transitions import boundaries, hysteresis, threshold
from replijax.plot.waiting import waiting_time

__all__ = [
    "animate",
    "basin_fractions",
    "basin_map",
    "bifurcation_diagram",
    "boundaries",
    "colors",
    "cube",
    "densities",
    "distribution",
    "draw",
    "fit",
    "fold_curve",
    "gradient_of_selection",
    "hysteresis",
    "invasion_diagram",
    "multistability",
    "phase_diagram",
    "phase_portrait",
    "save",
    "simplex",
    "snapshots",
    "stationary_density",
    "tetrahedron",
    "threshold",
    "trajectory",
    "waiting_time",
]
