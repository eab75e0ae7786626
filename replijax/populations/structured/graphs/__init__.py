"""Who meets whom: graphs from objects, files and generators, and the periodic lattices."""
