"""The random draws of the finite populations."""
