"""Numerical methods that know no game or population, one of each."""
