"""One file a command. Its docstring is its help, and its function `run` does the work."""
