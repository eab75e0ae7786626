"""Where finished cells go: into memory, or into a store."""
