"""The Hamiltonian ½pᵀM⁻¹p + V(x)."""

from collections.abc import Callable
from inspect import isfunction
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics import linalg
from ..._runtime import checks
from ..._runtime.functions import call_traced, check_indexing
from ..._runtime.transforms import precise


def check_mass(mass: Any) -> Any:
    array = checks.finite("mass", mass)
    if array.ndim == 2:
        return checks.positive_definite("mass", mass, len(array))
    checks.require("mass", array.ndim < 2, array, "be a number, a vector or a matrix")
    checks.require("mass", array > 0, array, "be positive")
    if checks.real_dtype() == jnp.float32:
        should = "be over 1e-15 in float32, where SI units underflow (see swpjax.units)"
        checks.require("mass", array > 1e-15, array, should)
    return array


class System(eqx.Module):
    r"""A particle in a potential, with $H = \tfrac12 p^T M^{-1} p + V(x)$.

    Args:
        potential: A JAX function or Equinox module from shape `(d,)` to a scalar. The arrays
            and floats of a module are its parameters, for `grad`, `sweep` and `fit`.
        mass: A number, a vector `(d,)` or a symmetric positive-definite matrix `(d, d)`.
    """

    potential: Callable[[Float[Array, " d"]], Any]
    mass: Float[Array, "..."]

    def __init__(self, potential: Callable[[Float[Array, " d"]], Any], mass: Any = 1.0) -> None:
        if isinstance(potential, type) or not callable(potential):
            checks.instance("potential", potential, (), "a function of the position x")
        # As a pytree without leaves, a plain function lets the system pass through `jax.jit`.
        self.potential = jax.tree_util.Partial(potential) if isfunction(potential) else potential
        self.mass = jnp.asarray(check_mass(mass))

    @precise
    def potential_energy(self, x: Float[Array, " d"]) -> Float[Array, ""]:
        """V(x), as a scalar."""
        value = call_traced("potential", self.potential, x)
        if value.size != 1:
            raise ValueError(
                f"potential must return a scalar, but for x of shape {x.shape} it returns "
                f"shape {value.shape}. Sum over the coordinates, or index them as x[0], x[1]."
            )
        return value.reshape(())

    def kinetic_energy(self, p: Float[Array, "d ..."]) -> Float[Array, "..."]:
        """½pᵀM⁻¹p, for a momentum or for each column of an array of them."""
        return jnp.sum(p * self.velocity(p), axis=0) / 2

    @precise
    def velocity(self, p: Float[Array, "d ..."]) -> Float[Array, "d ..."]:
        """M⁻¹p, for a momentum or for each column of an array of them."""
        return _times(self._inverse_mass(), p)

    def _momentum(self, velocity: Float[Array, "d ..."]) -> Float[Array, "d ..."]:
        return _times(self.mass, velocity)

    def _inverse_mass(self) -> Float[Array, "..."]:
        return linalg.inverse(self.mass) if self.mass.ndim == 2 else 1 / self.mass


def _times(matrix: Float[Array, "..."], x: Float[Array, "d ..."]) -> Float[Array, "d ..."]:
    """The product with a matrix, which a number or a vector stands for if it is diagonal."""
    if matrix.ndim == 2:
        return jnp.tensordot(matrix, x, axes=1)
    return matrix.reshape(-1, *[1] * (x.ndim - 1)) * x


def check_system(system: Any) -> None:
    checks.instance("system", system, System, "a System, such as System(V)")


class BoundSystem(System):
    """A system that was checked against a dimension, with its mass inverted once for a run."""

    inverse_mass: Float[Array, "..."]

    def __init__(self, system: System, d: int) -> None:
        if system.mass.shape not in ((), (d,), (d, d)):
            raise ValueError(
                f"mass must be a number or have shape ({d},) or ({d}, {d}) to match the packet, "
                f"but it has shape {system.mass.shape}."
            )
        check_indexing("potential", system.potential_energy, d)
        self.potential, self.mass = system.potential, system.mass
        self.inverse_mass = system._inverse_mass()

    def _inverse_mass(self) -> Float[Array, "..."]:
        return self.inverse_mass

    def valid(self) -> Bool[Array, ""]:
        """Whether the mass, which may have been traced past its check, is positive."""
        mass = jax.lax.stop_gradient(self.mass)
        return jnp.all((jnp.diag(jnp.linalg.cholesky(mass)) if mass.ndim == 2 else mass) > 0)
