"""Infinite, well-mixed populations: the replicator map and the replicator equation."""
