"""Derivatives in the parameters, and the searches that use them."""
