"""Graphs from files. `formats.read` tells the format, and each has a reader here."""
