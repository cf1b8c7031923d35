"""The Schrödinger equation on a grid."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._model.states.frame import Framed
from ..._model.states.grid_state import (
    EDGE,
    Bounds,
    GridState,
    axes,
    cell_volume,
    mesh,
    nearest_image,
    on_seam,
    wave_numbers,
)
from ..._model.systems.system import System
from ..._numerics import composition
from ..._numerics.linalg import abs2
from ..._runtime import checks, devices
from ..._runtime.transforms import depends_on
from ..base import SEAM, Method, Observables
from ..verdicts import Status, status_if

# With this probability in the edge on either side of a seam, the mean position is in doubt.
_SEAM_WEIGHT = 1e-4


class Wave(NamedTuple):
    psi: Complex[Array, "..."]
    status: Int[Array, ""]  # the first edge that the state reached
    V: Float[Array, "..."]
    T: Float[Array, "..."]  # in the order of the FFT
    ceiling: Float[Array, ""]  # far above any energy that the state can reach
    hbar: Float[Array, ""]
    periodic: Bool[Array, " d"]


class Grid(Method):
    r"""The exact solution of $i\hbar\,\partial_t\psi = \hat H\psi$, by split-step Fourier.

    A run fails if, at any step, the state reaches the edge of the box or of the momentum range
    $|p| < \pi\hbar N/L$. `final` holds ψ on the grid as `values`, at `points`, and can be called.
    An observable must depend on the position alone or on the momentum alone.

    Args:
        bounds: `[(low, high), ...]`, one pair for each of up to three coordinates.
        points: The number of points, for all axes or for each. Products of small primes are fast.
        order: 2, 4, 6 or 8.
        periodic: Whether a state may leave on one side and enter on the other, for all axes or
            for each. By default it may along an axis where the potential varies and has the box
            as a period. Positions are then taken within the box.
        tolerance: The probability that may lie in the outer 1/64 of either range.
    """

    _conserves: ClassVar = "energy"

    bounds: Bounds = eqx.field(static=True)
    points: tuple[int, ...] = eqx.field(static=True)
    order: int = eqx.field(static=True)
    periodic: tuple[bool, ...] | None = eqx.field(static=True)
    tolerance: float

    def __init__(
        self,
        bounds: Any,
        points: Any,
        order: int = 2,
        periodic: Any = None,
        tolerance: float = 1e-6,
    ) -> None:
        box = np.atleast_2d(checks.finite("bounds", bounds))
        pairs = box.ndim == 2 and box.shape[1] == 2 and len(box) <= 3
        checks.require("bounds", pairs, bounds, "be a list of one to three pairs (low, high)")
        checks.require("bounds", box[:, 0] < box[:, 1], box, "have low < high")
        self.bounds = tuple((low, high) for low, high in box.tolist())
        sizes = _per_axis("points", points, len(box))
        self.points = tuple(checks.integer("points", n, least=4) for n in sizes)
        self.order = checks.choice("order", order, composition.ORDERS)
        self.periodic = None
        if periodic is not None:
            flags = _per_axis("periodic", periodic, len(box))
            self.periodic = tuple(checks.choice("periodic", x, (False, True)) for x in flags)
        self.tolerance = float(checks.positive("tolerance", tolerance))
        # ψ, its transform and their copies, V, T, and a phase factor for each flow of a step.
        arrays = 8 + 2 * composition.stages(self.order)
        devices.check_fits(
            f"A grid of {' × '.join(map(str, self.points))} points",
            arrays * math.prod(self.points) * 2 * checks.real_dtype().itemsize,
            "Use fewer points, or Egorov.",
        )

    def _with_points(self, points: tuple[int, ...]) -> "Grid":
        """The same box with these points, and with edges that are watched at least as usual."""
        return Grid(
            self.bounds, points, self.order, self.periodic, min(self.tolerance, _SEAM_WEIGHT)
        )

    def _positions(self) -> Float[Array, "... d"]:
        return mesh(axes(self.bounds, self.points))

    def _momenta(self, hbar: Float[Array, ""]) -> Float[Array, "... d"]:
        return hbar * mesh(wave_numbers(self.bounds, self.points))

    def init(self, system: System, start: Any) -> Wave:
        wanted = "a WavePacket, a Superposition, or the final state of a Grid run"
        checks.instance("packet", start, Framed | GridState, wanted)
        d = start.dimension
        checks.require("bounds", len(self.bounds) == d, self.bounds, f"have {d} pairs, like q")
        x, periodic = self._positions(), self._periodic(system)
        if isinstance(start, GridState):
            if (start.bounds, start.values.shape) != (self.bounds, self.points):
                raise ValueError(
                    f"packet is on a grid with bounds {start.bounds} and {start.values.shape} "
                    f"points, so Grid must be too, but it has {self.bounds} and {self.points}."
                )
            psi, status = start.values, jnp.int32(Status.OK)
        else:
            psi, status = self._sample(start, x, periodic)
        V = _on_mesh(system.potential_energy, x)
        T = system.kinetic_energy(jnp.moveaxis(self._momenta(start.hbar), -1, 0))
        # The specks of ψ that the step leaves inside a wall such as r⁻¹² would dominate ⟨V⟩.
        occupied = abs2(psi) > 1e-10 * abs2(psi).max()
        ceiling = lax.stop_gradient(jnp.where(occupied, V, V.min()).max() + 100 * T.max())
        return self._watch(
            Wave(psi, status, V, T, ceiling, start.hbar, periodic), jnp.fft.fftn(psi)
        )

    def _sample(self, start: Framed, x: Array, periodic: Array) -> tuple[Array, Array]:
        """ψ on the grid, and a failure if its centre is out of range, unseen by any edge."""
        low, high = np.array(self.bounds).T
        psi = nearest_image(start, x, self.bounds, periodic)
        outside = ~periodic & ((start.q < low) | (start.q > high))
        aliased = jnp.abs(start.p) > jnp.pi * start.hbar * (np.array(self.points) / (high - low))
        # A packet that falls between the points shows as a wrong norm.
        norm = abs2(psi).sum() * cell_volume(self.bounds, self.points)
        missed = jnp.abs(norm / start._norm_squared() - 1) > 0.5
        status = status_if(aliased.any() | missed, Status.MOMENTUM_EDGE)
        return psi, status_if(outside.any(), Status.BOX_EDGE, status)

    def _across_seam(self, wave: Wave, density: Float[Array, "..."]) -> Float[Array, ""]:
        """By how much the weight on both sides of a periodic box's seam is over the limit."""
        weight = jnp.where(wave.periodic, on_seam(density), 0).max() * cell_volume(
            self.bounds, self.points
        )
        return lax.stop_gradient(weight - _SEAM_WEIGHT)

    def _periodic(self, system: System) -> Bool[Array, " d"]:
        if self.periodic is not None:
            return jnp.array(self.periodic)
        low, high = np.array(self.bounds).T
        x = np.random.default_rng(0).uniform(low, high, (64, len(low)))
        # For each axis: no shift, a whole period, and an irrational part of one.
        shifts = np.multiply.outer([0, 1, 0.5**0.5], np.diag(high - low))
        V = lax.stop_gradient(
            _on_mesh(system.potential_energy, jnp.asarray(x + shifts[:, :, None]))
        )
        mismatch, variation = jnp.abs(V[1:] - V[:1]).max(-1)
        return (mismatch < 1e-4 * variation) & (variation > 0)

    def _watch(self, wave: Wave, transform: Complex[Array, "..."]) -> Wave:
        """Note whether ψ or its transform has reached an edge."""
        psi, transform = lax.stop_gradient((wave.psi, transform))
        box, momentum = 0.0, 0.0
        for axis, n in enumerate(self.points):
            edge = math.ceil(n * EDGE)
            weight = lambda x, a, b, axis=axis: abs2(lax.slice_in_dim(x, a, b, axis=axis)).sum()
            ends = weight(psi, 0, edge) + weight(psi, n - edge, n)
            box += jnp.where(wave.periodic[axis], 0, ends)
            momentum += weight(transform, (n + 1) // 2 - edge, (n + 1) // 2 + edge)
        limit = self.tolerance / cell_volume(self.bounds, self.points)
        status = status_if(momentum > limit * math.prod(self.points), Status.MOMENTUM_EDGE)
        status = status_if(box > limit, Status.BOX_EDGE, status)
        return wave._replace(status=jnp.where(wave.status == Status.OK, status, wave.status))

    def _stepper(
        self, system: System, state: Wave, dt: Float[Array, ""]
    ) -> Callable[[System, Wave], Wave]:
        kicks, drifts = (
            jnp.exp(-1j * jnp.tensordot(h / state.hbar, energy, axes=0))
            for h, energy in zip(
                composition.durations(self.order, dt), (state.V, state.T), strict=True
            )
        )

        def kick(pair: tuple[Array, Array], factor: Array) -> tuple[Array, Array]:
            return factor * pair[0], pair[1]

        def drift(pair: tuple[Array, Array], factor: Array) -> tuple[Array, Array]:
            transform = factor * jnp.fft.fftn(pair[0])
            return jnp.fft.ifftn(transform), transform

        def step(system: System, wave: Wave) -> Wave:
            psi, transform = composition.compose(kick, drift, (wave.psi, wave.psi), kicks, drifts)
            return self._watch(wave._replace(psi=psi), transform)

        return step

    def step(self, system: System, state: Wave, dt: Float[Array, ""]) -> Wave:
        return self._stepper(system, state, jnp.asarray(dt, float))(system, state)

    def measure(self, system: System, state: Wave, observables: Observables) -> dict[str, Array]:
        x, p = self._positions(), self._momenta(state.hbar)
        in_x, in_p = abs2(state.psi), abs2(jnp.fft.fftn(state.psi))
        mean = lambda density, values: jnp.tensordot(density, values, density.ndim) / density.sum()
        saves = {
            "position": mean(in_x, x),
            "momentum": mean(in_p, p),
            "energy": mean(in_x, jnp.minimum(state.V, state.ceiling)) + mean(in_p, state.T),
            SEAM: self._across_seam(state, in_x),
        }
        zero = jnp.zeros(len(self.points))
        for name, f in observables.items():
            if not depends_on(f, 1, zero, zero):
                saves[name] = mean(in_x, _on_mesh(lambda x, f=f: f(x, zero), x))
            elif not depends_on(f, 0, zero, zero):
                saves[name] = mean(in_p, _on_mesh(lambda p, f=f: f(zero, p), p))
            else:
                raise ValueError(
                    f"observables[{name!r}] uses both x and p, but Grid takes functions of the "
                    "position alone or of the momentum alone. Split it, or use Egorov."
                )
        return saves

    def export(self, system: System, state: Wave) -> GridState:
        return GridState(state.psi, state.hbar, self.bounds)

    def status(self, system: System, state: Wave) -> Int[Array, ""]:
        # A step sees the momenta before its last kick, so the final ones are still unchecked.
        return self._watch(state, jnp.fft.fftn(state.psi)).status


def _per_axis(name: str, value: Any, d: int) -> list[Any]:
    values = [value] * d if np.ndim(value) == 0 else list(value)
    checks.require(name, len(values) == d, value, f"be one value, or {d} to match bounds")
    return values


def _on_mesh(f: Callable[[Array], Array], x: Float[Array, "... d"]) -> Float[Array, "..."]:
    values = jax.vmap(f)(x.reshape(-1, x.shape[-1]))
    return values.reshape(*x.shape[:-1], *values.shape[1:])
