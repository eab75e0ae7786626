"""Who meets whom in a structured population."""
