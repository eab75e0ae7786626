"""Tuned forms of the step on a lattice or a graph, each tested against the plain definition."""
