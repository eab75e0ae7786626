"""Compiling for and running on this machine's devices and threads."""
