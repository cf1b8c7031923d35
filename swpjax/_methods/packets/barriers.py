"""Looking at the potential between the points that a long step has tried.

In free flight a solver's error is zero, so its steps grow until one clears a barrier unseen.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._model.geometry.manifold import Parameters
from ..._model.systems.system import System

# The potential is sampled once in each width of the packet, in blocks of this many points.
_BLOCK = 32
# For a very narrow packet the points are further apart: an interval has no more blocks than this.
_MOST_BLOCKS = 512
# The stages of a step that is at most this many widths long are close enough together.
_SHORT = 2
# Along a step the potential may leave its cubic by this share of its change.
_SMOOTH = 0.01
_ROUNDINGS = 16


def _cubic(s: Array, start: Array, end: Array, first: Array, last: Array) -> Array:
    """Hermite's cubic on 0 ≤ s ≤ 1, with the slopes `first` and `last`."""
    return start + s * s * (3 - 2 * s) * (end - start) + s * (1 - s) * ((1 - s) * first - s * last)


def passes_over_something(
    system: System,
    hbar: Float[Array, ""],
    before: Parameters,
    after: Parameters,
    h: Float[Array, ""],
    share: Float[Array, ""],
    rtol: Float[Array, ""],
) -> Bool[Array, ""]:
    """Whether V has a feature on a step of length `h` that the two ends do not account for.

    The step is this `share` of its interval.
    """
    q, p, B = (jnp.stack([getattr(y, name) for y in (before, after)]) for name in "qpB")
    moves = h * system.velocity(p.T).T
    widths = jnp.sqrt(jnp.einsum("ai,bij,aj->ab", moves, B, moves).max() / hbar)
    needed = jnp.ceil(jnp.minimum(widths / _BLOCK, share * _MOST_BLOCKS))
    blocks = jnp.where(widths > _SHORT, needed, 0).astype(jnp.int32)

    V, DV = jax.vmap(jax.value_and_grad(system.potential_energy))(q)
    change, rounding = jnp.abs(V[1] - V[0]) + jnp.abs(DV * moves).sum(), jnp.finfo(V.dtype).eps
    allowed = _SMOOTH * change + rtol * system.kinetic_energy(p.T).max()
    allowed += _ROUNDINGS * rounding * (jnp.abs(V).max() + jnp.abs(DV * q).sum())

    def is_off(s: Array) -> Array:
        expected = _cubic(s, *V, *jnp.sum(DV * moves, 1))
        return jnp.abs(system.potential_energy(_cubic(s, *q, *moves)) - expected) > allowed

    def look(block: Array, found: Array) -> Array:
        points = block.astype(float) + (jnp.arange(_BLOCK, dtype=float) + 0.5) / _BLOCK
        return found | jax.vmap(is_off)(points / blocks.astype(float)).any()

    return lax.fori_loop(0, blocks, look, jnp.array(False))
