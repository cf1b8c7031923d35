"""What the guards note while a run goes on. `guards.py` passes judgement on it afterwards."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._methods.base import Method, Observables, Strain
from .._model.systems.system import System
from .._runtime.control import select
from .._runtime.staging import equations, stage
from . import roughness

KINETIC, OUTSIDE, MISFIT, VARIATION = "_kinetic", "_outside", "_misfit", "_variation"


class Notes(NamedTuple):
    worst: Strain | None  # the packet at the step where its expansion was most strained
    outside: Float[Array, "..."] | None  # the most weight that has been off a table


class Lookout(NamedTuple):
    """The guards' part in the time loop. Its flags are all known before the run."""

    method: Method
    conserved: str | None  # what the method should keep constant
    kinked: bool  # whether the potential may have kinks, which derivatives do not see
    costly: bool  # whether it calls an outside program, which the guards then leave alone

    @classmethod
    def of(cls, method: Method, system: System, d: int | None) -> "Lookout":
        if d is None:
            return cls(method, None, False, True)
        program = stage(system.potential_energy, jnp.zeros(d)).jaxpr
        calls = {equation.primitive.name for equation in equations(program)}
        smooth = getattr(system.potential, "_smooth", False)
        kinked = not smooth and roughness.may_have_kinks(program)
        # A user's own step may well add or remove energy, as a thermostat does.
        conserved = (
            method._conserves if type(method).step.__module__.startswith("swpjax.") else None
        )
        return cls(method, conserved, kinked, bool(calls & {"pure_callback", "io_callback"}))

    def note(self, system: System, state: PyTree, before: Notes | None = None) -> Notes:
        """The notes after a step to `state`."""
        worst = None if self.costly else self.method._strain(system, state)
        if worst is not None and self.kinked:
            found = roughness.compare(system.potential_energy, worst.q, worst.covariance)
            worst = worst._replace(size=found.misfit.max())
        outside = None
        if off_table := getattr(system.potential, "_outside", None):
            weight = {OUTSIDE: lambda x, p: off_table(x).astype(float)}
            outside = self.method.measure(system, state, weight)[OUTSIDE]
        worst, outside = lax.stop_gradient((worst, outside))
        if before is not None and before.worst is not None and worst is not None:
            worst = select(worst.size > before.worst.size, worst, before.worst)
        if before is not None and before.outside is not None and outside is not None:
            outside = jnp.maximum(outside, before.outside)
        return Notes(worst, outside)

    def at_save(self, system: System, state: PyTree, observables: Observables) -> dict[str, Array]:
        """For each entry of the observables, how far its expansion is off, and how it varies."""
        if not (observables and self.method._expands_observables):
            return {}
        packet = self.method.export(system, lax.stop_gradient(state))
        entries = lambda z: jnp.concatenate(
            [f(*jnp.split(z, 2)).ravel() for f in observables.values()]
        )
        found = roughness.compare(entries, jnp.append(packet.q, packet.p), packet._covariance())
        return lax.stop_gradient({MISFIT: found.misfit.max(0), VARIATION: found.variation.max(0)})

    def at_end(self, system: System, state: PyTree, notes: Notes) -> dict[str, Array]:
        means = {} if notes.outside is None else {OUTSIDE: notes.outside}
        if self.conserved:
            means[KINETIC] = self.method._kinetic(system, state)
        return lax.stop_gradient(means)
