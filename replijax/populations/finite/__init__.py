"""Finite, well-mixed populations: Wright-Fisher, Moran and pairwise comparison."""
