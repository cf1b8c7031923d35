"""Ready-made potentials. Each is an Equinox module whose arrays can be swept and fitted."""

from ._model.systems.potentials import (
    CoupledMorse,
    CubicWell,
    DoubleWell,
    Eckart,
    Harmonic,
    HenonHeiles,
    Morse,
    Polynomial,
    Torsional,
)

__all__ = [
    "CoupledMorse",
    "CubicWell",
    "DoubleWell",
    "Eckart",
    "Harmonic",
    "HenonHeiles",
    "Morse",
    "Polynomial",
    "Torsional",
]
