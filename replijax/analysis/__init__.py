"""Analyses: each takes any population that it makes sense for."""
