"""Following curves of fixed points, and finding the bifurcations on them."""
