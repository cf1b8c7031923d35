"""Plots. Each returns its Matplotlib figure, and draws into `ax` if it takes one."""

from ._app.plots import error, fit, phase_space, potential, spectrum, time_series

__all__ = ["error", "fit", "phase_space", "potential", "spectrum", "time_series"]
