"""Following curves of cycles, and finding the bifurcations on them."""
