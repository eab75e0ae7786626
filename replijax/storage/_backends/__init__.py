"""Where a store lies: a folder, a zip file or a URL."""
