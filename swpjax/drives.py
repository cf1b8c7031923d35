"""Ready-made drives. Each is an Equinox module whose arrays can be swept and fitted."""

from ._model.systems.drives import Dipole, Gaussian, SineSquared, Tabulated

__all__ = ["Dipole", "Gaussian", "SineSquared", "Tabulated"]
