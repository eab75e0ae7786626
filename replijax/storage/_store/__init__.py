"""The files of a sweep's Zarr store. docs/storage.md describes the format."""
