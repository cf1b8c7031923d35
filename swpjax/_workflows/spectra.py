"""Autocorrelation functions and the spectra that they give."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._methods.base import Method
from .._model.states.overlap import excited_modes, of_packets, overlap
from .._model.states.packet import WavePacket
from .._model.states.state import WaveFunction
from .._model.systems.system import System
from .._runtime import checks
from .._runtime.transforms import compiled
from .._solve.problem import pose
from .._solve.solve import solve_problem

# The default window falls to exp(−½ · 4²) = 3e-4 at the last time, which hides the ringing.
_WINDOW_WIDTHS = 4.0


def _correlate(excited: int | None, first: Any, state: Any) -> Complex[Array, ""]:
    if not isinstance(state, WaveFunction):
        raise TypeError(
            "method must have a wave function to correlate, but its state is a "
            f"{type(state).__name__}. Use Semiclassical, Heller, Hagedorn, Adaptive or Grid."
        )
    if excited and isinstance(state, WavePacket):
        return of_packets(first, state, excited)
    return overlap(first, state)


def _correlation_and_energy(
    system: System, packet: Any, ts: Any, dt: Any, method: Method | None, throw: bool
) -> tuple[Complex[Array, " T"], Float[Array, ""]]:
    problem = pose(system, packet, ts, dt, method)
    # Inside the time loop n is traced, so its excited modes are counted here.
    excited = excited_modes(packet, packet) if isinstance(packet, WavePacket) else None
    problem = problem._replace(record=jax.tree_util.Partial(_correlate, excited))
    solution = solve_problem(problem, throw)
    return solution.states * jnp.where(solution.ok, 1, jnp.nan), solution.energy[0]


def autocorrelation(
    system: System,
    packet: Any,
    ts: Any,
    *,
    dt: float | None = None,
    method: Method | None = None,
    throw: bool = True,
) -> Complex[Array, " T"]:
    """⟨ψ(t₀)|ψ(t)⟩ at the times `ts`, for any method that has a wave function.

    The arguments are those of `solve`. With `throw=False`, a run that fails gives NaN.
    """
    return _correlation_and_energy(system, packet, ts, dt, method, throw)[0]


class Spectrum(NamedTuple):
    """An energy distribution. For a normalised state, `intensity` integrates to one."""

    energies: Float[Array, " E"]
    intensity: Float[Array, " E"]


def spectrum(
    system: System,
    packet: Any,
    ts: Any,
    *,
    dt: float | None = None,
    method: Method | None = None,
    energies: Any = None,
    broadening: Any = None,
    lineshape: str = "gaussian",
    origin: Any = 0.0,
    throw: bool = True,
) -> Spectrum:
    r"""The Franck–Condon spectrum of `packet` on the surface of `system`.

    $$I(E) = \frac{1}{\pi\hbar} \operatorname{Re} \int_0^T
    e^{i(E + E_0)t/\hbar}\,\langle\psi(0)|\psi(t)\rangle\,w(t)\,dt$$

    Each eigenstate gives a line whose area is its weight in the packet. The integral is the
    trapezoid rule over `ts`, so energies 2πħ/Δt apart cannot be told apart. The arguments not
    listed here are those of `autocorrelation`.

    Args:
        energies: Where to evaluate. By default, the range 2πħ/Δt about the packet's energy.
        broadening: The full width at half maximum of a line, as an energy. By default, the
            narrowest that the length of the run supports: 9.4 ħ/T for a Gaussian.
        lineshape: `"gaussian"` or `"lorentzian"`.
        origin: E₀, the energy that the axis counts from. For an absorption spectrum, that of the
            initial level.
    """
    lineshape = checks.choice("lineshape", lineshape, ("gaussian", "lorentzian"))
    times = checks.vector("ts", ts)
    increasing = len(times) > 1 and times[-1] > times[0]
    checks.require("ts", increasing, times, "be at least two increasing times for a spectrum")
    origin = checks.scalar("origin", origin)
    broadening = None if broadening is None else checks.positive("broadening", broadening)
    energies = None if energies is None else checks.vector("energies", energies)
    if energies is not None and not any(map(checks.is_traced, (energies, times, packet.hbar))):
        period = 2 * np.pi * float(packet.hbar) / np.diff(times).max()
        if np.ptp(energies) > period:
            raise ValueError(
                f"energies must span at most 2πħ/Δt = {period:.4g}, or lines would repeat, but "
                f"they span {np.ptp(energies):.4g}. Save at closer times."
            )
    correlation, mean = _correlation_and_energy(system, packet, ts, dt, method, throw)
    t = times - times[0]
    return _transform(t, correlation, packet.hbar, mean, energies, broadening, lineshape, origin)


@compiled
def _transform(
    t: Array,
    correlation: Array,
    hbar: Array,
    mean: Array,
    energies: Array | None,
    broadening: Array | None,
    lineshape: str,
    origin: Array,
) -> Spectrum:
    if lineshape == "gaussian":
        per_width = 1 / np.sqrt(8 * np.log(2))
        rate = _WINDOW_WIDTHS / t[-1] if broadening is None else per_width * broadening / hbar
        window = jnp.exp(-((rate * t) ** 2) / 2)
    else:
        rate = _WINDOW_WIDTHS**2 / 2 / t[-1] if broadening is None else broadening / (2 * hbar)
        window = jnp.exp(-rate * t)
    gaps = jnp.diff(t)
    terms = (jnp.pad(gaps, (0, 1)) + jnp.pad(gaps, (1, 0))) / 2 * window * correlation
    if energies is None:
        span = jnp.linspace(-1, 1, 4 * len(t), endpoint=False) * jnp.pi * hbar / gaps.max()
        energies = lax.stop_gradient(mean - origin + span)

    @jax.checkpoint
    def intensity(energy: Array) -> Array:
        return jnp.sum(terms * jnp.exp(1j * (energy + origin) / hbar * t)).real / (jnp.pi * hbar)

    # Beyond πħ/Δt from the packet's energy, the sum only repeats lines that belong elsewhere.
    within = jnp.abs(energies + origin - mean) <= (1 + 1e-5) * jnp.pi * hbar / gaps.max()
    return Spectrum(energies, within * lax.map(intensity, energies, batch_size=256))
