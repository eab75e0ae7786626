"""The back ends that hold a store: a folder, a zip file or a URL."""
