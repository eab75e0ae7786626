"""Where a map or a flow ends up: fixed points, basins and phase boundaries."""
