"""Index sets for `Superposition`, `Hagedorn` and `eigenstates`."""

from ._model.states.basis import Basis, cube, hyperbolic, simplex

__all__ = ["Basis", "cube", "hyperbolic", "simplex"]
