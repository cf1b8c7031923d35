"""Plots of potentials, states, solutions, spectra and fits."""
