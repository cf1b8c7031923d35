"""The phase-space average of classical trajectories."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from ..._model.states.packet import WavePacket
from ..._model.states.state import Ensemble
from ..._model.systems.system import System
from ..._runtime import checks, devices
from ..base import Observables, Run
from . import densities
from .classical import Newtonian, Particles, particles
from .sampling import Sampler, Samples

# With this many replicates or more, two standard errors cover 94% by Student's t.
_LEAST_REPLICATES = 16
_WEIGHT = "_weight"

# Gives the samples of some strips of a given length.
Source = Callable[[Int[Array, " strips"], int], Samples]


class Tile(NamedTuple):
    """Samples that go through the time loop together, in strips from one replicate each."""

    particles: Particles
    weights: Float[Array, "strips length"]


def _tile(system: System, source: Source, strips: Int[Array, " strips"], length: int) -> Tile:
    q, p, weights = source(strips, length)
    return Tile(particles(system, q, p), weights.reshape(-1, length))


def _key_data(seed: Any) -> Any:
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if getattr(seed, "dtype", None) == np.uint32 and seed.ndim == 1:
        return seed[-2:]
    if checks.is_traced(seed) and seed.ndim == 0 and jnp.issubdtype(seed.dtype, jnp.integer):
        return jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))
    return np.array(divmod(checks.integer("seed", seed, least=0) % 2**64, 2**32), np.uint32)


class Egorov(Newtonian):
    r"""Classical trajectories, averaged over the packet's phase-space density.

    By Egorov's theorem the error in any smooth observable is O(ħ²). The samples are scrambled
    Sobol points, and independent scrambles give `Solution.standard_error`. `final` is the cloud
    of samples, with `q`, `p` and `weights`; there is no wave function.

    Args:
        samples: The number of trajectories. It is rounded up, by 6% at most above 32, to make
            16 to 32 scrambles of a power of two each, because a part of a Sobol net is far less
            accurate than a whole one.
        density: `"spectrogram"`, the paper's choice, or `"wigner"`. The Wigner function is often
            closer to the exact answer, but its signs cancel badly if many modes are excited.
        seed: An integer or a JAX key.
        order: The order of the trajectories' steps: 2, 4, 6 or 8.
    """

    samples: int = eqx.field(static=True)
    density: str = eqx.field(static=True)
    seed: UInt32[Array, " 2"]

    def __init__(
        self, samples: int = 100_000, density: str = "spectrogram", seed: Any = 0, order: int = 2
    ) -> None:
        super().__init__(order)
        self.samples = checks.integer("samples", samples)
        self.density = checks.choice("density", density, densities.DENSITIES)
        self.seed = _key_data(seed)

    def _replicates(self, start: Any) -> tuple[int, int]:
        """How many replicates there are, and how many samples each has."""
        wanted = "a WavePacket, or the final state of an Egorov run"
        checks.instance("packet", start, WavePacket | Ensemble, wanted)
        if isinstance(start, Ensemble):
            return start.replicates, len(start.weights) // start.replicates
        size = _power_of_two_below(self.samples // _LEAST_REPLICATES, least=2)
        return max(2, math.ceil(self.samples / size)), size

    def _source(self, start: Any) -> Source:
        if isinstance(start, WavePacket):
            return Sampler(start, self.density, self.seed, *self._replicates(start))

        def stored(strips: Int[Array, " strips"], length: int) -> Samples:
            take = lambda x: x.reshape(-1, length, *x.shape[1:])[strips].reshape(-1, *x.shape[1:]).T
            return take(start.q), take(start.p), take(start.weights)

        return stored

    def init(self, system: System, start: Any) -> Tile:
        count, size = self._replicates(start)
        return _tile(system, self._source(start), jnp.arange(count), size)

    def step(self, system: System, state: Tile, dt: Float[Array, ""]) -> Tile:
        return state._replace(particles=super().step(system, state.particles, dt))

    def measure(self, system: System, state: Tile, observables: Observables) -> dict[str, Array]:
        """The weighted sums of each strip, along a last axis."""
        q, p, V, _ = state.particles
        energy = system._for_columns(system.kinetic_energy)(p) + V
        values = {"position": q, "momentum": p, "energy": energy}
        values |= {name: system._for_columns(f)(q, p) for name, f in observables.items()}

        def weigh(x: Array) -> Array:
            x = x.reshape(*x.shape[:-1], *state.weights.shape)
            return x * jnp.broadcast_to(state.weights, x.shape)

        return devices.row_sums(jax.tree.map(weigh, values))

    def export(self, system: System, state: Tile) -> Ensemble:
        q, p, _, _ = state.particles
        return Ensemble(q.T, p.T, state.weights.ravel(), replicates=len(state.weights))

    def _flattens(self) -> bool:
        return True

    def _footprint(self, system: System, start: Any) -> int:
        numbers = math.prod(self._replicates(start)) * (3 * start.dimension + 2)
        return numbers * checks.real_dtype().itemsize

    def _run(self, system: System, start: Any, march: Callable[[System, Tile], Run]) -> Run:
        count, size = self._replicates(start)
        devices.check_fits(f"{count * size} samples", self._footprint(system, start), "Use fewer.")
        # Short rows would waste the vector units, so in many dimensions a tile outgrows the cache.
        numbers = 3 * start.dimension + 2
        capacity = _power_of_two_below(devices.tuning().tile // numbers, least=256)
        length = min(size, capacity)
        needed = count * size // length
        worthwhile = count * size > 4 * capacity  # a call across devices costs a millisecond
        layout = devices.Layout.of(needed, capacity // length, worthwhile)

        def run_device(shared: tuple[System, Any], tiles: Int[Array, "tiles strips"]) -> Any:
            system, source = shared[0], self._source(shared[1])

            @jax.checkpoint
            def run_tile(sums: Any, strips: Int[Array, " strips"]) -> tuple[Any, Any]:
                # Strips past the end fill the last tiles. They repeat a real one, and are dropped.
                tile = _tile(system, source, jnp.minimum(strips, needed - 1), length)
                run = march(system, tile)
                saves = run.saves | {_WEIGHT: tile.weights.sum(-1)}
                replicate = strips // (size // length)
                add = lambda total, x: total.at[replicate].add(jnp.moveaxis(x, -1, 0), mode="drop")
                if sums is None:
                    sums = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[:-1])), saves)
                return jax.tree.map(add, sums, saves), (run.final, run.states)

            shapes = jax.eval_shape(run_tile, None, tiles[0])[0]
            sums, clouds = lax.scan(run_tile, jax.tree.map(jnp.zeros_like, shapes), tiles)
            return jax.tree.map(lambda x: x[None], sums), clouds

        strips = jnp.arange(layout.devices * layout.tiles * layout.width).reshape(-1, layout.width)
        sums, (final, states) = devices.spread(run_device, (system, start), strips, layout.devices)
        means, errors = _statistics(jax.tree.map(lambda x: x.sum(0), sums))
        if states is not None:
            wanted = "True or False for Egorov, which never holds all its samples at once"
            checks.instance("save_states", states, Ensemble, wanted)
            states = jax.vmap(lambda tiles: _join(tiles, count, size), in_axes=1)(states)
        verdict = self.status(system, final), self._doubt(system, final)
        return Run(means, states, _join(final, count, size), *verdict, errors)


def _power_of_two_below(value: int, least: int) -> int:
    return 1 << (max(value, least).bit_length() - 1)


def _join(tiles: Ensemble, count: int, size: int) -> Ensemble:
    q, p, weights = (
        x.reshape(-1, *x.shape[2:])[: count * size] for x in (tiles.q, tiles.p, tiles.weights)
    )
    return Ensemble(q, p, weights, replicates=count)


def _statistics(sums: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Means and standard errors, from each replicate's sums along the first axis.

    Dividing by the sum of the weights, rather than by its known value, cancels most of the noise.
    """
    weights = sums.pop(_WEIGHT)
    count, total = len(weights), weights.sum()
    means = {name: x.sum(0) / total for name, x in sums.items()}

    # Where the signs cancel so badly that even that sum is lost, the scatter means nothing.
    lost = jnp.abs(total - 1) + jnp.sqrt(count) * jnp.std(weights) > 0.5

    def error(x: Array, mean: Array) -> Array:
        residuals = lax.stop_gradient((x - jnp.tensordot(weights, mean, axes=0)) / total)
        # Scrambles can agree to more digits than the cut tails and the rounding leave.
        floor = (densities.CUT + 2 * jnp.finfo(x.dtype).eps) * lax.stop_gradient(mean)
        variance = count / (count - 1) * jnp.sum(residuals**2, axis=0) + floor**2
        return jnp.where(lost, jnp.inf, jnp.sqrt(variance))

    return means, jax.tree.map(error, sums, means)
