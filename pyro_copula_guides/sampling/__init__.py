"""Hamiltonian chains, their adaptation and their verdict. Begin at ``chains.py``."""
