"""Plots. Each takes a result and an optional `ax=`, and returns its Matplotlib axes."""

from replijax.plot.diagrams import densities, phase_diagram
from replijax.plot.series import trajectory
from replijax.plot.style import save

__all__ = ["densities", "phase_diagram", "save", "trajectory"]
