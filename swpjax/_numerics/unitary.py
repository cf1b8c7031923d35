"""The action of exp(−iF) on a vector, for Hermitian F."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import expm
from jaxtyping import Array, Complex, Inexact

from .._runtime.plan import without_branches
from .._runtime.staging import alike
from .._runtime.transforms import any_member, precise
from .linalg import abs2, apply

# Terms of the series grow to about exp(norm) before they fall, and cost that much in rounding.
_SERIES_NORM = 4.0
_USUAL_TERMS = 14


def _size(v: Array) -> Array:
    return jnp.sum(abs2(v))


def _floor(c: Array) -> Array:
    """The size under which a term is lost in rounding."""
    return (jnp.finfo(c.dtype).eps / 8) ** 2 * _size(c)


def _next_term(F: Array, term: Array, divisor: Array | int) -> Array:
    term = apply(F, term) / divisor
    return lax.complex(term.imag, -term.real)


def _series(F: Array, c: Array, pieces: Array) -> Array:
    """The Taylor series, in equal pieces, until its terms are lost in rounding."""
    floor = _floor(c)

    def add_term(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, term, total = carry
        term = _next_term(F, term, k * pieces)
        return k + 1, term, total + term

    def piece(_: Array, c: Array) -> Array:
        start = alike((jnp.ones(()), c, c), F)
        return lax.while_loop(lambda carry: _size(carry[1]) > floor, add_term, start)[2]

    return lax.fori_loop(0, pieces.astype(int), piece, c)


def _diagonalised(F: Array, c: Array) -> Array:
    values, vectors = jnp.linalg.eigh(F)
    return apply(vectors, jnp.exp(-1j * values) * apply(vectors.conj().T, c))


@jax.custom_jvp
@precise
def rotate(F: Inexact[Array, "n n"], c: Complex[Array, " n"]) -> Complex[Array, " n"]:
    """exp(−iF)c, unitary to rounding however large F is."""
    if not without_branches():
        return _by_any_means(F, c)
    # A loop that watches its terms would wait for the host after each. A fixed number of them
    # usually does, and leaves one branch for when it does not.
    term, total = c, c
    for k in range(1, _USUAL_TERMS + 1):
        term = _next_term(F, term, k)
        total += term
    done = _size(term) <= _floor(c)
    return lax.cond(any_member(~done), lambda: _by_any_means(F, c), lambda: total)


def _by_any_means(F: Array, c: Array) -> Array:
    pieces = jnp.maximum(jnp.ceil(jnp.abs(F).sum(0).max() / _SERIES_NORM), 1)
    stiff = any_member(~(pieces <= 8 + len(c) / 4))
    return lax.cond(stiff, lambda: _diagonalised(F, c), lambda: _series(F, c, pieces))


@rotate.defjvp
@precise
def _rotate_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The series has no reverse mode, and eigenvectors have no derivative at F = 0.
    by_pade = lambda F, c: expm(-1j * F, max_squarings=32) @ c
    return rotate(*primals), jax.jvp(by_pade, primals, tangents)[1]
