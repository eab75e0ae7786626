"""The mean time until a condition holds: exactly, by plain runs, or by splitting."""
