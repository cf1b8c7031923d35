"""Differentiable semiclassical wave packet dynamics in JAX."""

from . import potentials
from ._model.packet import WavePacket
from ._model.system import System

__version__ = "0.1.0"

__all__ = [
    "System",
    "WavePacket",
    "potentials",
]
