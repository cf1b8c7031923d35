"""The continuous branch of arg det Q, which fixes the sign of √det Q.

In many dimensions, or through a sharp focus, arg det Q moves by more than π in one step, so
unwrapping its principal value fails. But between two times with no conjugate point, where
Q₁ = aQ₀ + bP₀ with b = Im Q₁Q₀* regular all the way, the change is known exactly: Q₀*b⁻¹Q₁ is a
Hermitian matrix plus iI, whose determinant has one continuous argument. By Sturm's theorem that
holds for half a period of the fastest oscillation. So a step only watches the clock, and the
linear algebra runs a few times per period.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._model.states.frame import as_complex
from ..._numerics import linalg
from ..._runtime.control import when

# The bound on (ωτ)²: π² for the exact flow and 8 for two Verlet steps, less a margin.
_LONGEST_SPAN = 6.0


class Winding(NamedTuple):
    angle: Float[Array, ""]  # arg det Q at the anchor
    anchor: Float[Array, "d 2*d"]  # Q at an earlier time
    span: Float[Array, ""]  # the time since then
    stiffness: Float[Array, ""]  # a bound on ω² since then


def start(angle: Float[Array, ""], Q: Float[Array, "d 2*d"]) -> Winding:
    zero = jnp.zeros_like(angle)
    return Winding(lax.stop_gradient(angle), lax.stop_gradient(Q), zero, zero)


def angle_at(winding: Winding, Q: Float[Array, "d 2*d"]) -> Float[Array, ""]:
    """arg det Q at the present Q. It carries no derivative."""
    Q = lax.stop_gradient(Q)
    # After no time at all b is zero, or rounding noise. A real shift keeps it regular and
    # leaves the argument of the determinant as it is.
    shift = 32 * jnp.finfo(Q.dtype).eps * (winding.anchor @ winding.anchor.T)
    b = _sense(winding) * (as_complex(Q) @ as_complex(winding.anchor).conj().T).imag + shift
    return _angle_from(winding, linalg.accretive_solve(b, Q))


def _sense(winding: Winding) -> Float[Array, ""]:
    return jnp.where(winding.span < 0, -1.0, 1.0)


def _angle_from(winding: Winding, solved: Float[Array, "d 2*d"]) -> Float[Array, ""]:
    """arg det Q, given a positive multiple of b⁻¹Q."""
    Z, sense = as_complex(winding.anchor).conj().T @ as_complex(solved), _sense(winding)
    return winding.angle + linalg.accretive_arg_det(-1j * sense * Z) + sense * len(Z) * jnp.pi / 2


def advance(
    winding: Winding,
    Q: Float[Array, "d 2*d"],
    dt: Float[Array, ""],
    stiffness: Float[Array, ""],
    MQ: Float[Array, "d 2*d"] | None = None,
) -> Winding:
    """Account for a step of length `dt` from `Q`, during which ω² stayed under `stiffness`.

    If each step is a single drift, its b is dt·M⁻¹. `MQ` then spares the solve, wherever the anchor
    moves at every step.
    """
    Q, dt, stiffness, MQ = lax.stop_gradient((Q, dt, stiffness, MQ))
    due = (winding.span + dt) ** 2 * jnp.maximum(winding.stiffness, stiffness) > _LONGEST_SPAN
    due |= winding.span * dt < 0
    anchored = lambda winding: start(angle_at(winding, Q), Q)
    by_one_drift = lambda winding: start(_angle_from(winding, MQ), Q)  # pyright: ignore
    winding = when(due, anchored, winding, always=anchored if MQ is None else by_one_drift)
    return winding._replace(
        span=winding.span + dt, stiffness=jnp.maximum(winding.stiffness, stiffness)
    )
