"""Tuned forms of the replicator map and equation, each tested against the plain definition."""
