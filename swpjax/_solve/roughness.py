"""Whether a function's derivatives describe it across a packet.

The packet methods take the mean of f to be f + ½ tr(Σ D²f). Along each coordinate's direction that
is held against a five-point Gauss–Hermite rule, which needs no derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, Float

from .._model.systems.expectation import curvature
from .._runtime import checks
from .._runtime.staging import equations

# The nodes of the rule other than zero, in standard deviations, and their weights.
_NODES, _WEIGHTS = (np.delete(x, 2) for x in np.polynomial.hermite_e.hermegauss(5))
_WEIGHTS = _WEIGHTS / np.sqrt(2 * np.pi)
# A value of f is taken to be good to this many units in its last place.
ROUNDING = 32

_KINKS = {
    *("abs", "sign", "max", "min", "clamp", "floor", "ceil", "round", "rem", "sort"),
    *("lt", "le", "gt", "ge", "lt_to", "le_to", "reduce_max", "reduce_min", "argmax", "argmin"),
}


class Comparison(NamedTuple):
    """For each direction, what the packet's width adds to f at its centre, found in two ways."""

    expanded: Float[Array, "directions ..."]
    sampled: Float[Array, "directions ..."]
    variation: Float[Array, "directions ..."]  # the root mean square change of f
    rounding: Float[Array, "directions ..."]

    @property
    def misfit(self) -> Float[Array, "directions ..."]:
        """How far the two disagree. It is infinite if f is not defined across the packet."""
        gap = jnp.abs(self.sampled - self.expanded) - self.rounding
        return jnp.where(jnp.isnan(gap), jnp.inf, gap)


def directions(covariance: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """In row j, the mean displacement of a point whose coordinate j is one deviation off."""
    return covariance / jnp.sqrt(jnp.diag(covariance))[:, None]


def compare(
    f: Callable[[Array], Array], centre: Float[Array, " m"], covariance: Float[Array, "m m"]
) -> Comparison:
    value = f(centre)
    rounding = ROUNDING * jnp.finfo(value.dtype).eps * jnp.abs(value)

    def along(u: Float[Array, " m"]) -> Comparison:
        changes = jax.vmap(lambda node: f(centre + node * u) - value)(checks.constant(_NODES))
        mean = lambda x: jnp.tensordot(checks.constant(_WEIGHTS), x, 1)
        expanded = curvature(f, centre, u, u) / 2
        return Comparison(expanded, mean(changes), jnp.sqrt(mean(changes**2)), rounding)

    return jax.vmap(along)(directions(covariance))


def may_have_kinks(program: Jaxpr) -> bool:
    """Whether a program compares, cuts off or rounds a real number anywhere."""
    real = lambda atom: jnp.issubdtype(atom.aval.dtype, jnp.floating)

    def kinks(equation: JaxprEqn) -> bool:
        name = equation.primitive.name
        rounds = name == "convert_element_type" and not real(equation.outvars[0])
        return (rounds or name in _KINKS) and real(equation.invars[0])

    return any(map(kinks, equations(program)))
