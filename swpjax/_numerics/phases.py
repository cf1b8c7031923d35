"""Complex functions in plain arithmetic. XLA's own call the C library once for each number."""

import math

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float, Int

from .linalg import abs2

# This many terms of the sine and of the cosine reach the rounding of float64 within ±π/4.
_TERMS = 8


def polar(size: ArrayLike, angle: Float[Array, "..."]) -> Complex[Array, "..."]:
    """size · exp(i angle), from the Taylor series at a quarter of the reduced angle."""
    turns = angle * (0.5 / math.pi)
    x = (turns - jnp.floor(turns + 0.5)) * (math.pi / 2)
    cos, sin = 0.0, 0.0
    for k in range(_TERMS, 0, -1):
        cos = cos * -(x * x) + 1 / math.factorial(2 * k)
        sin = sin * -(x * x) + 1 / math.factorial(2 * k - 1)
    cos, sin = 1 - x * x * cos, x * sin
    for _ in range(2):
        cos, sin = cos * cos - sin * sin, 2 * cos * sin
    return lax.complex(size * cos, size * sin)


def exp(z: Complex[Array, "..."]) -> Complex[Array, "..."]:
    return polar(jnp.exp(z.real), z.imag)


def scaled(x: ArrayLike, z: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """xz for a real x, in two products rather than four."""
    return lax.complex(x * z.real, x * z.imag)


def reciprocal(z: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """1/z, for z whose square is within the range of the floats."""
    return scaled(1 / abs2(z), z.conj())


def root(z: Complex[Array, "..."], side: ArrayLike = 1.0) -> Complex[Array, "..."]:
    """√z, continued from z = 1 through the half-plane where Im z has the sign of `side`.

    So near the negative axis, the rounding of Im z does not decide the sign.
    """
    large = jnp.sqrt((jnp.sqrt(abs2(z)) + jnp.abs(z.real)) / 2)
    small, right = z.imag / (2 * large), z.real >= 0
    return lax.complex(jnp.where(right, large, side * small), jnp.where(right, small, side * large))


def power(z: Complex[Array, "..."], n: Int[Array, "..."], bits: int) -> Complex[Array, "..."]:
    """zⁿ by squaring, for n of at most this many `bits`."""
    result = jnp.ones_like(z)
    for bit in range(bits):
        result, z = jnp.where((n >> bit) & 1, result * z, result), z * z
    return result
