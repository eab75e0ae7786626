"""Individuals on a lattice or a network, who play with and copy their neighbours."""
