"""The thawed packet on the classical path."""

from typing import ClassVar

from jaxtyping import Array, Float

from ..._model.systems.expectation import corrected_potential
from ..._model.systems.system import System
from .thawed import Forces, Thawed, ThawedSplitting, covariance, forces


class Heller(ThawedSplitting):
    r"""A packet whose width follows the classical path and does not act back on it.

    $$\dot q = M^{-1}p,\quad \dot p = -\nabla V(q),\quad \dot Q = M^{-1}P,\quad
    \dot P = -D^2V(q)\,Q$$

    `energy` is the packet's, to O(ħ²). These equations do not conserve it.

    Args:
        order: 2, 4, 6 or 8.
    """

    _conserves: ClassVar = "classical energy"

    def __init__(self, order: int = 2) -> None:
        super().__init__(order)

    def _forces(self, system: System, state: Thawed) -> tuple[Forces, Float[Array, ""]]:
        q, Q = state.path.q, state.path.Q
        potential, local = corrected_potential(system, q, covariance(Q, state.variances))
        return forces(system, Q, *local), potential
