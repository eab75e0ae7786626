"""Tuned forms of the built-in populations, each tested against its model's plain step."""
