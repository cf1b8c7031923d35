"""A stream of uniform random numbers for each sample, at the cost of a few integer operations.

A stream is a counter and a key. Both come from the seed and the number of the sample alone, so
they do not depend on how the samples are laid out in tiles or on devices.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, UInt32

Streams = UInt32[Array, "2 samples"]

# Sets these streams apart from whatever else is drawn from the same seed.
_PURPOSE = 1


def _scramble(x: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """The finaliser of MurmurHash3, in which each bit of the input flips half of the output."""
    for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35):
        x = (x ^ (x >> shift)) * np.uint32(factor)
    return x ^ (x >> 16)


def begin(seed: UInt32[Array, " 2"], samples: Int[Array, " samples"]) -> Streams:
    key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), _PURPOSE)
    return jax.vmap(lambda i: jax.random.key_data(jax.random.fold_in(key, i)), out_axes=1)(samples)


def draw(streams: Streams, taken: ArrayLike = True) -> tuple[Float[Array, " samples"], Streams]:
    """A number strictly between 0 and 1 from each stream, which moves on if it is `taken`."""
    counter, key = streams
    bits = min(31, jnp.finfo(jnp.result_type(float)).nmant)
    whole = (_scramble(_scramble(counter) ^ key) >> (32 - bits)).astype(jnp.int32)
    counter += jnp.asarray(taken).astype(jnp.uint32)
    return (whole.astype(float) + 0.5) * 2.0**-bits, jnp.stack([counter, key])
