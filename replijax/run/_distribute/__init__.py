"""Where cells are computed: on a Dask cluster, or by several processes."""
