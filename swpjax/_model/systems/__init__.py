"""Hamiltonians and their potentials."""
