"""Where an orbit ends up: at a fixed point, on a cycle or a torus, or in chaos."""
