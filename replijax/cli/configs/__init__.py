"""Config files: reading one, and writing the one that repeats a result."""
