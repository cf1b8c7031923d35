"""Differentiable semiclassical wave packet dynamics in JAX."""


__version__ = "0.1.0"

__all__ = [
]
