"""Advancing a map or a flow in time."""
