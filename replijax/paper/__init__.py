"""The figures, videos and claims of "The evolution of punishing institutions" (arXiv:2011.01786).

Everything here is written on replijax's public API.
"""
