"""Solving equations: Newton's method, fixed points, and the root of a noisy function."""
