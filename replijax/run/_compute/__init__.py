"""What is computed in a cell."""
