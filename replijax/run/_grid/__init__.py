"""Which cells a sweep has: its axes, its chunks, and their refinement."""
