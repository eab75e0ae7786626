"""Results on disk: single files, and the Zarr store that a sweep streams into."""
