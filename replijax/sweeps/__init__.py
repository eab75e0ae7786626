"""Sweeps: grids of parameters, cut into chunks and spread over the hardware."""
