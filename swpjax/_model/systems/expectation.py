"""Expectation values to O(ħ²), from a mean and a covariance."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .system import System


class Taylor(NamedTuple):
    """The potential to second order at a point."""

    V: Float[Array, ""]
    DV: Float[Array, " d"]
    D2V: Float[Array, "d d"]

    def mean(self, covariance: Float[Array, "d d"]) -> Float[Array, ""]:
        return self.V + jnp.sum(covariance * self.D2V) / 2


def taylor(system: System, q: Float[Array, " d"]) -> Taylor:
    return taylor_of(system.potential_energy, q)


def taylor_of(potential: Callable[[Array], Array], q: Float[Array, " d"]) -> Taylor:
    def gradient(q: Array) -> tuple[Array, tuple[Array, Array]]:
        V, DV = jax.value_and_grad(potential)(q)
        return DV, (V, DV)

    D2V, (V, DV) = jax.jacfwd(gradient, has_aux=True)(q)
    return Taylor(V, DV, D2V)


def corrected_potential(
    system: System, q: Float[Array, " d"], covariance: Float[Array, "d d"]
) -> tuple[Float[Array, ""], Taylor]:
    """V + ½ tr(covariance · D²V), and the expansion that it came from.

    One reverse pass over this gives the corrected force without forming D³V.
    """
    local = taylor(system, q)
    return local.mean(covariance), local


def second_order_mean(
    f: Callable[[Array, Array], Array],
    q: Float[Array, " d"],
    p: Float[Array, " d"],
    covariance: Float[Array, "2*d 2*d"],
) -> Float[Array, "..."]:
    """f + ½ tr(covariance · D²f) at (q, p)."""
    z = jnp.concatenate([q, p])
    along = functools.partial(value_and_curvature, lambda z: f(*jnp.split(z, 2)), z)
    return f(q, p) + jax.vmap(along)(jnp.eye(len(z)), covariance)[1].sum(0) / 2


def value_and_curvature(
    f: Callable[[Array], Array], z: Array, u: Array, v: Array
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """f at z, and its second derivative along u and v."""
    slope = lambda z: jax.jvp(f, (z,), (u,))[::-1]
    _, curvature, value = jax.jvp(slope, (z,), (v,), has_aux=True)
    return value, curvature
