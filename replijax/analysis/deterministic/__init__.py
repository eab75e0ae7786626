"""Where a map or a flow ends up: fixed points, basins, exponents and phase boundaries."""
