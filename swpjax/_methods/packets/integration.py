"""One interval of `Adaptive`: the equations in the packet's own units, handed to diffrax."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from ..._model.geometry.manifold import Manifold, Parameters
from ..._model.systems.system import System
from ..._runtime import checks
from ..._runtime.programs import Program
from .barriers import passes_over_something

# No error is asked to be smaller than this many roundings of the number that it is in.
_ROUNDINGS = 4


class Solver(eqx.Module):
    method: Any
    rtol: Float[Array, ""] | float
    atol: Float[Array, ""] | float
    max_steps: int = eqx.field(static=True)


class Flow(NamedTuple):
    """The equations for z = (y − origin)/unit, in a time s that runs from 0 to 1.

    In these variables nothing depends on the user's units, or on the zeros of x and of V.
    """

    manifold: Manifold
    system: System
    duration: Float[Array, ""]
    origin: Parameters
    unit: Parameters
    level: Float[Array, ""]  # the potential at the start, whose turning of the phase is left out

    def point(self, z: Parameters) -> Parameters:
        return jax.tree.map(lambda z, origin, unit: origin + unit * z, z, self.origin, self.unit)

    def rate(self, z: Parameters) -> Parameters:
        rate = self.manifold.vector_field(0.0, self.point(z), self.system)
        rate = rate._replace(phi=rate.phi + self.level)
        return jax.tree.map(lambda rate, unit: self.duration * rate / unit, rate, self.unit)


def advance(
    solver: Solver, manifold: Manifold, system: System, y: Parameters, dt: Any, skip: Array
) -> tuple[Parameters, Bool[Array, ""]]:
    """The point a time `dt` after `y`, and whether the solver got there."""
    dt, level = jnp.asarray(dt, float), system.potential_energy(y.q)
    unit = _units(y, manifold.hbar, level * dt, _ROUNDINGS * jnp.finfo(dt.dtype).eps / solver.atol)
    origin = jax.tree.map(jnp.zeros_like, y)._replace(q=y.q, phi=y.phi, delta=y.delta)
    # A rule for derivatives sees only its arguments, so what the potential closes over must be one.
    system = eqx.tree_at(lambda s: s.potential, system, Program.of(system.potential_energy, y.q))
    flow = Flow(manifold, system, dt, *lax.stop_gradient((origin, unit, level)))
    start = jax.tree.map(lambda y, origin, unit: (y - origin) / unit, y, flow.origin, flow.unit)
    numbers, rest = eqx.partition(solver, eqx.is_inexact_array)

    @jax.custom_jvp
    def solve(flow: Flow, start: Parameters, end: Array, numbers: Solver) -> Any:
        return _integrate(eqx.combine(numbers, rest), flow, start, end, None)

    def solve_jvp(primals: Any, tangents: Any) -> Any:
        flow, start, end, numbers = primals
        solver = eqx.combine(lax.stop_gradient(numbers), rest)
        moving = jax.tree.map(lambda t: not isinstance(t, SymbolicZero), tangents[:2])
        varied, fixed = eqx.partition((flow, start), moving)
        nudge = _nudge(lax.stop_gradient(varied[0]))
        integrate = lambda varied: _integrate(solver, *eqx.combine(varied, fixed), end, nudge)
        return jax.jvp(integrate, (varied,), (eqx.filter(tangents[:2], moving),))

    solve.defjvp(solve_jvp, symbolic_zeros=True)
    z, solved = solve(flow, start, jnp.where(skip, 0.0, 1.0), numbers)
    y = flow.point(z)
    return y._replace(phi=y.phi - flow.level * dt), solved


def _units(y: Parameters, hbar: Array, action: Array, rounding: Array) -> Parameters:
    """The packet's own scales, widened where the rounding of q or of V would exceed `atol`."""
    B = jnp.diag(y.B)
    width = jnp.sqrt(hbar / B) + rounding * jnp.abs(y.q)
    curvature = jnp.outer(jnp.sqrt(B), jnp.sqrt(B))
    return Parameters(
        width, B * width, curvature, curvature, hbar + rounding * jnp.abs(action), hbar
    )


def _generic(tree: Any) -> Any:
    """Numbers of order one in the shape of `tree`, in no special direction."""
    random = np.random.default_rng(0)
    return jax.tree.map(lambda x: checks.constant(random.uniform(0.5, 1.5, x.shape)), tree)


def _nudge(parameters: Any) -> Any:
    """A change of each parameter by about its own size."""
    change = lambda x, factor: (factor * jnp.where(x == 0, 1, x)).astype(x.dtype)
    return jax.tree.map(change, parameters, _generic(parameters))


def _integrate(
    solver: Solver, flow: Flow, start: Parameters, end: Array, nudge: Flow | None
) -> tuple[Parameters, Bool[Array, ""]]:
    """Solve the equations. With a `nudge` of the parameters, the result has derivatives.

    The tangents that the user wants are not known while the steps are chosen, least of all in
    reverse mode. So the steps follow a probe: a tangent in no special direction, which is carried
    along and meets every frequency that another could, even where the packet is at rest.
    """
    probe = None
    if nudge is not None:
        probe = _generic(start)
        probe = probe._replace(A=probe.A + probe.A.T, B=(probe.B + probe.B.T) / 2)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_field),
        solver.method,
        t0=0.0,
        t1=end,
        dt0=None,
        y0=(start, probe),
        args=(flow, nudge),
        stepsize_controller=_Controller(rtol=solver.rtol, atol=solver.atol),
        # Only `DirectAdjoint` has both modes of derivative, and only `ForwardMode` a plain loop.
        adjoint=diffrax.ForwardMode() if nudge is None else diffrax.DirectAdjoint(),
        max_steps=solver.max_steps,
        throw=False,
    )
    z, _ = jax.tree.map(lambda x: x[0], solution.ys)
    return z, solution.result == diffrax.RESULTS.successful


def _field(s: Any, state: tuple[Parameters, Any], args: tuple[Flow, Any]) -> Any:
    (z, probe), (flow, nudge) = state, args
    if probe is None:
        return flow.rate(z), None
    varied, fixed = eqx.partition(
        lax.stop_gradient(flow), jax.tree.map(lambda _, x: x is not None, flow, nudge)
    )
    rate = lambda varied, z: eqx.combine(varied, fixed).rate(z)
    _, change = jax.jvp(rate, (varied, lax.stop_gradient(z)), lax.stop_gradient((nudge, probe)))
    # A derivative that does not exist is for the user to find, and must not stop the run.
    return flow.rate(z), jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), change)


class _Controller(diffrax.AbstractAdaptiveStepSizeController):
    """diffrax's controller, which is also shown the probe's error and what a step passed over."""

    rtol: Any
    atol: Any
    norm: Any = diffrax.PIDController(rtol=1, atol=1).norm

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(self, *args: Any, **kwargs: Any) -> Any:
        # z starts at zero, where `atol` alone would make the first step needlessly short.
        return diffrax.PIDController(self.rtol, self.atol + self.rtol).init(*args, **kwargs)

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        before, after, errors, flow = lax.stop_gradient((y0, y1_candidate, y_error, args[0]))
        flat = lambda z: jnp.abs(ravel_pytree(z[:-1])[0])  # δ only follows B, and is not used
        size = lambda part: jnp.maximum(flat(before[part]), flat(after[part]))
        error = self.norm(flat(errors[0]) / (self.atol + self.rtol * size(0)))
        if errors[1] is not None:
            scale = self.atol + self.rtol * jnp.maximum(size(1), self.norm(size(1)))
            error = jnp.maximum(error, self.norm(flat(errors[1]) / scale))
        ends = flow.point(before[0]), flow.point(after[0])
        share = lax.stop_gradient(t1 - t0)
        missed = passes_over_something(
            flow.system, flow.manifold.hbar, *ends, share * flow.duration, share, self.rtol
        )
        error, zero = jnp.where(missed | jnp.isnan(error), jnp.inf, error), jnp.zeros_like(error)
        return diffrax.PIDController(rtol=0, atol=1).adapt_step_size(
            t0, t1, zero, zero, None, error, error_order, controller_state
        )
