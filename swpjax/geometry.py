"""The paper's symplectic forms, Hamiltonians, vector fields and ladder operators."""

from ._model.ladder import lowering, raising
from ._model.manifold import Manifold, Parameters, Reduced

__all__ = ["Manifold", "Parameters", "Reduced", "lowering", "raising"]
