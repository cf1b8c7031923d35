"""Galerkin propagation in a moving basis of Hagedorn functions."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from ..._model.states.basis import Basis, check_basis
from ..._model.states.frame import Framed, as_complex
from ..._model.states.superposition import Superposition, expand
from ..._model.systems.expectation import second_order_mean
from ..._model.systems.system import System
from ..._numerics import composition, linalg
from ..._numerics.unitary import rotate
from ..._runtime import checks
from ..base import Method, Observables
from ..packets import thawed, winding
from ..verdicts import Status, status_if
from . import galerkin


class Expansion(NamedTuple):
    path: thawed.Path
    c: Complex[Array, " size"]
    stiffness: Float[Array, ""]
    winding: winding.Winding
    overflow: Float[Array, ""]  # the most weight that has been at the edge of the basis, or past it
    start: Superposition


class Hagedorn(Method):
    r"""The Schrödinger equation in a basis that follows the classical path.

    The step is that of Faou, Gradinaru and Lubich: the frame feels the local quadratic part of
    the potential, and the coefficients the remainder, through $c \mapsto e^{-i\,dt\,F/\hbar}c$.
    It converges to the exact solution as the basis grows. `final` is a `Superposition`.

    Args:
        basis: The index set, from `swpjax.basis`. A mode with a single function is frozen.
        order: 2, 4, 6 or 8.
        quadrature: `"tensor"` for the product Gauss–Hermite rule, `"sparse"` for Smolyak's, or
            `"auto"`, which turns to the sparse rule above three dimensions if the product is large.
        nodes: The nodes on an axis. By default the highest index plus five, and for the sparse
            rule as many as are useful and affordable.
        tolerance: The run fails if more than this weight comes within two quanta of the edge of
            the basis, or into functions too high for the nodes to integrate. The error in ψ is
            typically under a third of its square root.
    """

    _conserves: ClassVar = "energy"
    _expands_observables: ClassVar[bool] = True

    basis: Basis = eqx.field(static=True)
    order: int = eqx.field(static=True)
    quadrature: str = eqx.field(static=True)
    nodes: int = eqx.field(static=True)
    tolerance: float

    def __init__(
        self,
        basis: Basis,
        order: int = 2,
        quadrature: str = "auto",
        nodes: int | None = None,
        tolerance: float = 1e-3,
    ) -> None:
        self.basis = check_basis(basis)
        self.order = checks.choice("order", order, composition.ORDERS)
        self.quadrature, self.nodes = galerkin.choose_rule(basis, quadrature, nodes)
        self.tolerance = float(checks.positive("tolerance", tolerance))

    def init(self, system: System, start: Any) -> Expansion:
        checks.instance("packet", start, Framed, "a WavePacket or a Superposition for Hagedorn")
        check_basis(self.basis, start.dimension)
        first = Superposition(start, self.basis, expand(start, self.basis))
        lost = lax.stop_gradient(1 - first._norm_squared() / start._norm_squared())
        y = thawed.path_of(start)
        turns = winding.start(start.arg_det_Q, y.Q)
        overflow = lost + self._unresolved(first.coefficients)
        return Expansion(y, first.coefficients, jnp.zeros(()), turns, overflow, first)

    def _unresolved(self, c: Complex[Array, " size"]) -> Float[Array, ""]:
        """The share of the weight in functions that are too high for the quadrature rule."""
        too_high = galerkin.unresolved(self.basis, self.quadrature, self.nodes)
        if not too_high.any():
            return jnp.zeros(())
        return lax.stop_gradient(_weight(jnp.where(too_high, c, 0)) / _weight(c))

    def _potential(self, system: System, state: Expansion) -> tuple[Any, ...]:
        """The basis at the nodes, followed by `galerkin.potential_at_nodes`."""
        y, hbar = state.path, state.start.hbar
        table = galerkin.tabulate(self.basis, self.quadrature, self.nodes, y.Q)
        return table, *galerkin.potential_at_nodes(system, self.basis, table, y.q, y.P, hbar)

    def _kick(self, system: System, state: Expansion, h: Float[Array, ""]) -> Expansion:
        table, local, V, quadratic = self._potential(system, state)
        force = thawed.forces(system, state.path.Q, *local)
        F = table.matrix(h / state.start.hbar * (V - quadratic))
        return state._replace(
            path=thawed.kick(state.path, force, h),
            c=table.phases.conj() * rotate(F, table.phases * state.c),
            stiffness=jnp.maximum(state.stiffness, force.stiffness),
        )

    def step(self, system: System, state: Expansion, dt: Float[Array, ""]) -> Expansion:
        dt = jnp.asarray(dt, float)
        drifts, kicks = composition.durations(self.order, dt)
        after = composition.compose(
            lambda state, h: state._replace(path=thawed.drift(system, state.path, h)),
            lambda state, stage: self._kick(system._later(stage[1]), state, stage[0]),
            state._replace(stiffness=jnp.zeros(())),
            drifts,
            (kicks, composition.moments(drifts[:-1], dt)),
        )
        # Weight at the edge does no harm while the coefficients stand still, as in a harmonic well.
        c, first = lax.stop_gradient((after.c, state.start))
        at_edge = _weight(jnp.where(self.basis._edge, c, 0))
        overflow = jnp.minimum(at_edge, _weight(c - first.coefficients)) / first._norm_squared()
        return after._replace(
            winding=winding.advance(state.winding, state.path.Q, after.path.Q, dt, after.stiffness),
            overflow=jnp.fmax(state.overflow, jnp.fmax(overflow, self._unresolved(c))),
        )

    def measure(
        self, system: System, state: Expansion, observables: Observables
    ) -> dict[str, Array]:
        y, d = state.path, self.basis.dimension
        c = state.c / jnp.sqrt(_weight(state.c))
        Z = jnp.sqrt(state.start.hbar / 2) * as_complex(jnp.concatenate([y.Q, y.P]))
        shift, second = galerkin.moments(self.basis, c, Z)
        q, p, covariance = y.q + shift[:d], y.p + shift[d:], second - jnp.outer(shift, shift)
        kinetic = system.kinetic_energy(p) + jnp.trace(system.velocity(covariance[d:, d:])) / 2
        table, local, V, quadratic = self._potential(system, state)
        # The moments give the quadratic part exactly, so the rule has only the remainder to do.
        harmonic = local.V + local.DV @ shift[:d] + jnp.sum(local.D2V * second[:d, :d]) / 2
        return {
            "position": q,
            "momentum": p,
            "energy": kinetic + harmonic + table.mean(V - quadratic, c),
            **{name: second_order_mean(f, q, p, covariance) for name, f in observables.items()},
        }

    def export(self, system: System, state: Expansion) -> Superposition:
        return state.start._with(coefficients=state.c, **thawed.fields(state.path, state.winding))

    def status(self, system: System, state: Expansion) -> Int[Array, ""]:
        return status_if(state.overflow > self.tolerance, Status.BASIS_EDGE)

    def _footprint(self, system: System, start: Any) -> int:
        rule = galerkin.make_rule(self.basis.dimension, self.quadrature, self.nodes)
        return 4 * len(self.basis) * len(rule.nodes) * checks.real_dtype().itemsize


def _weight(c: Complex[Array, " size"]) -> Float[Array, ""]:
    return jnp.sum(linalg.abs2(c))
