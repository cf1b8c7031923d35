"""The working state of `Grid`, and the means that it gives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._model.states.grid_state import on_seam
from ..._model.systems.drives import Dipole
from ..._model.systems.system import System
from ..._numerics.linalg import abs2
from ..._runtime.transforms import depends_on
from ..base import SEAM, Observables
from .grid_absorber import Losses
from .grid_box import Box, on_mesh

# The name under which `measure` gives what has left through each face.
ABSORBED = "_absorbed"
# With this probability in the edge on either side of a seam, the mean position is in doubt.
SEAM_WEIGHT = 1e-4


class Wave(NamedTuple):
    psi: Complex[Array, "..."]
    status: Int[Array, ""]  # the first edge that the state reached
    V: Float[Array, "..."]  # without the drive
    T: Float[Array, "..."]  # in the order of the FFT
    ceiling: Float[Array, ""]  # far above any energy that the state can reach
    hbar: Float[Array, ""]
    periodic: Bool[Array, " d"]
    dipole: Float[Array, "..."] | None  # μ, if the drive is a `Dipole`
    losses: Losses | None


def drive_on_mesh(box: Box, system: System, wave: Wave, t: Array) -> Float[Array, "..."]:
    if isinstance(system.drive, Dipole):
        return system.drive._energy(wave.dipole, t).reshape(wave.V.shape)  # pyright: ignore
    return on_mesh(lambda x: system._drive_energy(x, t), box.positions())


def _distribution(psi: Complex[Array, "..."]) -> Float[Array, "..."]:
    density = abs2(psi)
    total = density.sum()
    return density / jnp.where(total == 0, 1, total)


def _mean(values: Float[Array, "..."], distribution: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.tensordot(values, distribution, distribution.ndim)


def mean_drive(box: Box, system: System, wave: Wave, *times: Array) -> Float[Array, " times"]:
    in_x = _distribution(wave.psi)
    if isinstance(system.drive, Dipole):
        moment = _mean(wave.dipole, in_x)  # pyright: ignore[reportArgumentType]
        return jnp.stack([system.drive._energy(moment, t).reshape(()) for t in times])
    return jnp.stack([_mean(drive_on_mesh(box, system, wave, t), in_x) for t in times])


def means(box: Box, system: System, wave: Wave, observables: Observables) -> dict[str, Array]:
    """The means over what remains in the box."""
    x, p = box.positions(), box.momenta(wave.hbar)
    in_x, in_p = _distribution(wave.psi), _distribution(box.fft(wave.psi))
    centre = lambda lines, of: jnp.stack([box.marginal(j, of) @ y for j, y in enumerate(lines)])
    on_both_sides = jnp.where(wave.periodic, on_seam(in_x), 0).max()
    saves = {
        "position": centre(x, in_x),
        "momentum": centre(p, in_p),
        "energy": _mean(jnp.minimum(wave.V, wave.ceiling), in_x) + _mean(wave.T, in_p),
        SEAM: lax.stop_gradient(on_both_sides - SEAM_WEIGHT),
    }
    if system.time is not None:
        saves["energy"] += mean_drive(box, system, wave, system.time)[0]
    if wave.losses is not None:
        saves[ABSORBED] = wave.losses.absorbed
    zero = jnp.zeros(box.d)
    for name, f in observables.items():
        if not depends_on(f, 1, zero, zero):
            saves[name] = _mean(on_mesh(lambda x, f=f: f(x, zero), x), in_x)
        elif not depends_on(f, 0, zero, zero):
            saves[name] = _mean(on_mesh(lambda p, f=f: f(zero, p), p), in_p)
        else:
            raise ValueError(
                f"observables[{name!r}] uses both x and p, but Grid takes functions of the "
                "position alone or of the momentum alone. Split it, or use Egorov."
            )
    return saves
