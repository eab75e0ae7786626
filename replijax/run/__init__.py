"""`simulate`, `sweep` and all that they share on the way from a parameter to a kernel."""
