"""The files of a sweep's Zarr store. See docs/inside/stores.md."""
