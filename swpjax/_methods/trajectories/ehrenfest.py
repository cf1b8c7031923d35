"""Trajectories in the mean field of their electronic state."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from ..._model.states.swarm import Swarm
from ..._model.systems.system import System
from ..._numerics import levels
from ..._numerics.linalg import abs2
from ..._runtime import checks, lanes
from ..splitting import Splitting
from .ensemble import Tile, key_data
from .mixed import Matrices, Mixed, Points, Slopes, contract, outer, with_slopes


class MeanField(NamedTuple):
    q: Points
    p: Points
    c: Complex[Array, "n samples"]  # in the diabatic basis
    V: Matrices
    DV: Slopes
    hbar: Float[Array, ""]


class Ehrenfest(Mixed, Splitting):
    r"""Trajectories in the mean field: $i\hbar\dot c = V(q)c$ and $\dot p = -c^* \nabla V(q) c$.

    They start from the packet's Wigner function. The method is differentiable, and good while
    the surfaces pull alike. A trajectory cannot split, so where they do not, it follows neither.
    `final` has `q`, `p`, `weights` and the diabatic `amplitudes`.

    Args:
        samples: The number of trajectories, rounded up as for `Egorov`.
        seed: An integer or a JAX key.
        order: 2, 4, 6 or 8.
    """

    rule: ClassVar[str] = "mean field"

    def __init__(self, samples: int = 16_384, seed: ArrayLike = 0, order: int = 2) -> None:
        Splitting.__init__(self, order)
        self.samples = checks.integer("samples", samples)
        self.seed = key_data(seed)

    def _launch(
        self, system: System, q: Points, p: Points, c: Array, hbar: Array, numbers: Array
    ) -> tuple[MeanField, float]:
        return MeanField(q, p, c.astype(complex), *with_slopes(system.potential_matrix, q), hbar), 1

    def _resume(self, system: System, swarm: Swarm) -> MeanField:
        local = with_slopes(system.potential_matrix, swarm.q)
        return MeanField(swarm.q, swarm.p, swarm.amplitudes, *local, swarm._hbar[0])

    def _kick(self, state: MeanField, h: Float[Array, ""]) -> MeanField:
        """The exact flow at fixed q, however fast the amplitudes turn during it."""
        turned = lambda V: levels.apply(levels.propagator(V, h / state.hbar), state.c)
        c = turned(state.V)
        # By Duhamel's formula, this derivative is −1/ħ times the integral of cc* over the kick.
        weights = jax.grad(lambda V: jnp.sum((c.conj() * turned(V)).imag))(state.V)
        return state._replace(p=state.p + state.hbar * contract(weights, state.DV), c=c)

    def _drift(self, system: System, state: MeanField, h: Float[Array, ""]) -> MeanField:
        q = state.q + h * system.velocity(state.p)
        V, DV = with_slopes(system.potential_matrix, q)
        return state._replace(q=q, V=V, DV=DV)

    def _advance(self, system: System, members: MeanField, dt: Float[Array, ""]) -> MeanField:
        return Splitting.step(self, system, members, dt)

    def _populations(self, system: System, members: MeanField) -> dict[str, Array]:
        V = members.V if system.drive is None else lanes.vmap(system._static_energy, -1)(members.q)
        adiabatic = levels.apply(levels.transpose(levels.eigen(V)[1]), members.c)
        return {"adiabatic": abs2(adiabatic), "diabatic": abs2(members.c)}

    def _acting(self, members: MeanField) -> Matrices:
        return outer(members.c, members.c)

    def _potential(self, system: System, members: MeanField) -> Float[Array, " samples"]:
        return contract(self._acting(members), members.V)

    def export(self, system: System, state: Tile) -> Swarm:
        return self._swarm(state, state.members.c)
