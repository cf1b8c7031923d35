"""Frozen Gaussians on classical trajectories, and their Herman–Kluk coefficients.

The prefactor is R² = conj det[(Q₀*P − P₀*Q)/2i] = conj det[(C − C̄₀)/2iB₀] · conj det QQ₀⁻¹, with
C = PQ⁻¹. The first matrix has a positive Hermitian part, so the roots of its pivots are
continuous. The second factor changes only in a drift, which is taken along one axis after another.
Each of those turns det Q by less than π, in a known sense, so no step is too long for the branch.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Complex, Float

from ..._model.states.gaussian_sum import chirp
from ..._model.states.packet import WavePacket
from ..._model.systems.expectation import Taylor, taylor
from ..._model.systems.system import System
from ..._numerics import linalg, phases
from ..._runtime import lanes
from ..._runtime.plan import without_branches
from ..._runtime.staging import alike


class Shape(NamedTuple):
    """What all the Gaussians share."""

    packet: WavePacket
    C: Complex[Array, "d d"]
    factor: Float[Array, "d d"]  # Cholesky's, of B

    @classmethod
    def of(cls, packet: WavePacket) -> "Shape":
        C = chirp(packet)
        return cls(packet, C, jnp.linalg.cholesky(C.imag))


class Frozen(NamedTuple):
    """Trajectories along a last axis."""

    q: Float[Array, "d samples"]
    p: Float[Array, "d samples"]
    C: Complex[Array, "d d samples"]
    S: Float[Array, " samples"]
    amplitude: Complex[Array, " samples"]  # the first coefficient, times conj √det QQ₀⁻¹
    local: Taylor
    closeness: Float[Array, " samples"]
    shape: Shape
    axes: Float[Array, "d *d"]  # M⁻¹ = Σ llᵀ over these rows l, or over the axes of these lengths


def _expand(system: System, q: Float[Array, "d samples"]) -> Taylor:
    return lanes.vmap(lambda q: taylor(system, q), -1)(q)


def begin(
    system: System, shape: Shape, q: Array, p: Array, C: Array, amplitude: Array, closeness: Array
) -> Frozen:
    inverse = system._inverse_mass()
    full = inverse.ndim == 2
    axes = jnp.linalg.cholesky(inverse).T if full else jnp.sqrt(inverse) * jnp.ones(len(q))
    S = jnp.zeros_like(closeness)
    return Frozen(q, p, C, S, amplitude, _expand(system, q), closeness, shape, axes)


def kick(y: Frozen, h: Float[Array, ""]) -> Frozen:
    V, DV, D2V = y.local
    return y._replace(p=y.p - h * DV, C=lax.complex(y.C.real - h * D2V, y.C.imag), S=y.S - h * V)


def drift(system: System, y: Frozen, h: Float[Array, ""]) -> Frozen:
    def along(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        """The free motion along l, which takes Q to (1 + h llᵀC)Q."""
        (C, amplitude), axis = carry, y.axes[k]
        if axis.ndim:
            c = sum(phases.scaled(x, row) for x, row in zip(axis, C, strict=True))
            curvature = sum(phases.scaled(x, entry) for x, entry in zip(axis, c, strict=True))  # pyright: ignore
        else:
            c, curvature = phases.scaled(axis, C[k]), phases.scaled(axis**2, C[k, k])
        growth = 1 + phases.scaled(h, curvature)  # pyright: ignore[reportArgumentType]
        u = c * phases.scaled(h, phases.reciprocal(growth))[None]
        return (C - u[:, None] * c[None], amplitude * phases.root(growth, jnp.sign(h)).conj()), None  # pyright: ignore

    d = len(y.q)
    unroll = d == 1 or without_branches(2 * d * d)
    (C, amplitude), _ = lax.scan(along, alike((y.C, y.amplitude)), jnp.arange(d), unroll=unroll)
    q, S = y.q + h * system.velocity(y.p), y.S + h * system.kinetic_energy(y.p)
    return y._replace(q=q, C=C, S=S, amplitude=amplitude, local=_expand(system, q))


def mismatch(shape: Shape, C: Complex[Array, "d d samples"]) -> Complex[Array, " samples"]:
    """conj √det[(C − C̄₀)/2iB₀], the part of the prefactor that has no memory."""
    X, result = C - shape.C.conj()[:, :, None], 1
    for k in range(len(C)):
        unit = 0.5 / shape.factor[k, k] ** 2
        pivot = phases.scaled(unit, lax.complex(X[0, 0].imag, -X[0, 0].real))
        result *= phases.root(pivot)
        inverse = phases.scaled(unit, phases.reciprocal(pivot))
        X = (
            X[1:, 1:]
            + (X[1:, 0] * lax.complex(-inverse.imag, inverse.real)[None])[:, None] * X[:1, 1:]
        )
    return jnp.conj(result)


def coefficients(y: Frozen) -> Complex[Array, " samples"]:
    return y.amplitude * mismatch(y.shape, y.C) * phases.polar(1.0, y.S / y.shape.packet.hbar)


def overlaps(
    packet: WavePacket, q: Array, p: Array, bits: int, action: Array | float = 0.0
) -> Complex[Array, " samples"]:
    """⟨packet|g⟩ exp(i action/ħ) for Gaussians g in its frame. Its n has at most this many `bits`.

    But for a phase, g is the coherent state Σ exp(−|α|²/2) αᵏ/√k! φₖ.
    """
    dq, dp, unit = q - packet.q[:, None], p - packet.p[:, None], lax.rsqrt(2 * packet.hbar)
    terms = zip(-1j * unit * packet.P, dq, 1j * unit * packet.Q, dp, strict=True)
    alpha = sum(
        phases.scaled(x[None], a[:, None]) + phases.scaled(y[None], b[:, None])
        for a, x, b, y in terms
    )
    phase = action - packet.S - sum((p + packet.p[:, None]) * dq) / 2
    decay, result = linalg.abs2(alpha) / 2, 1  # pyright: ignore[reportArgumentType]
    if bits:
        # An excited mode's decay goes inside the power, which then cannot overflow.
        n = packet.n[:, None]
        size = jnp.exp(-(decay + gammaln(n + 1.0) / 2) / jnp.maximum(n, 1))
        result = jnp.prod(phases.power(phases.scaled(size, alpha), n, bits), axis=0)  # pyright: ignore
        decay = jnp.where(n == 0, decay, 0)
    return result * phases.polar(jnp.exp(-sum(decay)), phase / packet.hbar)
