"""Vibrational states to start from."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._methods.quantum import galerkin
from .._model.states.basis import Basis, check_basis
from .._model.states.frame import Framed, side_by_side
from .._model.states.packet import WavePacket
from .._model.states.state import check_single
from .._model.states.superposition import Superposition
from .._model.systems.expectation import taylor
from .._model.systems.system import BoundSystem, System, check_system
from .._numerics import linalg
from .._runtime import checks
from .._runtime.transforms import compiled


def harmonic_packet(system: System, guess: Any, hbar: Any, n: Any = 0) -> WavePacket:
    """Level `n` of the harmonic approximation at the minimum of the potential nearest `guess`.

    The modes are the normal modes, in order of ascending frequency. The result is differentiable
    with respect to the potential and the mass. If `guess` leads to no minimum that is an error,
    or gives NaN when traced.
    """
    check_system(system)
    guess = checks.vector("guess", guess)
    packet = WavePacket(guess, np.zeros(len(guess)), hbar, n)
    q, Q, P, found = _normal_modes(system, guess)
    should = "lead to a minimum whose Hessian has no zero mode, such as a translation or rotation"
    checks.require("guess", found, guess, f"{should} (use internal or normal coordinates)")
    return packet._with(q=q, Q=Q, P=P)


def _minimise(system: System, guess: Float[Array, " d"]) -> Float[Array, " d"]:
    """Newton's method, turned downhill where the curvature is negative, with step halving."""
    fractions = jnp.append(0.5 ** jnp.arange(20.0), 0)

    def improve(carry: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        count, q, _ = carry
        local = taylor(system, q)
        curvatures, axes = jnp.linalg.eigh(local.D2V)
        step = axes @ (axes.T @ local.DV / (jnp.abs(curvatures) + 1e-30))
        trials = q[None, :] - jnp.outer(fractions, step)
        energies = jnp.nan_to_num(jax.vmap(system.potential_energy)(trials), nan=jnp.inf)
        return count + 1, trials[jnp.argmin(energies)], energies.min() < energies[-1]

    return lax.while_loop(lambda c: c[2] & (c[0] < 200), improve, (0, guess, jnp.array(True)))[1]


@compiled
def _normal_modes(system: System, guess: Float[Array, " d"]) -> tuple[Array, Array, Array, Array]:
    d = len(guess)
    system = BoundSystem(system, d)
    q = lax.stop_gradient(_minimise(system, guess))
    # Energies place a minimum only to the square root of the precision. Two plain Newton steps
    # finish the job, and carry its first and second derivatives.
    step = jnp.zeros(d)
    for _ in range(2):
        local = taylor(system, q)
        step = linalg.solve(local.D2V, local.DV[:, None])[:, 0]
        q -= step

    weight = linalg.sqrtm(system.velocity(jnp.eye(d)))  # M^(−1/2)
    hessian = linalg.symmetrise(weight @ taylor(system, q).D2V @ weight)
    squares, modes = linalg.eigh(hessian)
    modes = modes.at[:, -1].multiply(lax.stop_gradient(jnp.sign(jnp.linalg.det(modes))))
    # Taken of the matrix and not of its eigenvalues, Ω^(1/2) has a derivative at degeneracies.
    root = linalg.sqrtm(linalg.sqrtm(hessian))
    Q, P = weight @ linalg.solve(root, modes), linalg.solve(weight, root @ modes)
    eps = jnp.finfo(q.dtype).eps
    settled = jnp.abs(step).max() <= eps**0.5 * (jnp.abs(q).max() + jnp.abs(guess).max() + 1e-3)
    found = settled & (squares[0] > eps * squares[-1])
    return jnp.where(found, q, jnp.nan), Q.astype(complex), 1j * P, found


def eigenstates(
    system: System,
    packet: Any,
    basis: Basis,
    count: int | None = None,
    *,
    quadrature: str = "auto",
    nodes: int | None = None,
) -> tuple[Float[Array, " count"], Superposition]:
    """The lowest eigenvalues and eigenstates of the Hamiltonian in a Hagedorn basis.

    The energies are upper bounds that fall as the basis grows, so check those that you use
    against a larger one.

    Args:
        system: The potential and the mass.
        packet: The frame of the basis, usually a `harmonic_packet`.
        basis: The index set, from `swpjax.basis`.
        count: How many states to return. By default, as many as the basis has functions.
        quadrature: As for `Hagedorn`.
        nodes: As for `Hagedorn`.

    Returns:
        The energies in ascending order, and the states as a stack: `states[v]` is level v.
    """
    check_system(system)
    checks.instance("packet", packet, Framed, "a WavePacket, such as a harmonic_packet")
    check_single("packet", packet)
    check_basis(basis, packet.dimension)
    count = len(basis) if count is None else checks.integer("count", count)
    checks.require("count", count <= len(basis), count, f"be at most the basis size, {len(basis)}")
    energies, states = _diagonalise(
        system, packet, basis, count, *galerkin.choose_rule(basis, quadrature, nodes)
    )
    should = "be finite, which needs a finite potential at every quadrature node"
    checks.require("The energies", jnp.isfinite(energies), energies, should)
    return energies, states


def _kinetic_matrix(system: System, packet: Framed, basis: Basis) -> Complex[Array, "size size"]:
    """½p̂ᵀM⁻¹p̂ with p̂ = p + Z𝓛* + Z̄𝓛, in normal order so that the basis truncates nothing."""
    Z = jnp.sqrt(packet.hbar / 2) * packet.P
    v = system.velocity(Z)
    number, pair, linear = Z.T @ v.conj(), (Z.T @ v).conj(), packet.p @ v.conj()
    identity = jnp.eye(len(basis), dtype=complex)
    lower = jax.vmap(lambda c: galerkin.lowered(basis, c), 1, 2)
    L = lower(identity)
    half = jnp.tensordot(linear, L, 1)
    half += jnp.einsum("jab,jbc->ac", L, jnp.tensordot(pair, L, 1)) / 2
    half += jnp.einsum("jba,jbc->ac", L, jnp.tensordot(number, L, 1)) / 2
    constant = system.kinetic_energy(packet.p) + jnp.trace(number).real / 2
    return half + half.conj().T + constant * identity


@compiled
def _diagonalise(
    system: System, packet: Framed, basis: Basis, count: int, kind: str, nodes: int
) -> tuple[Array, Superposition]:
    system = BoundSystem(system, packet.dimension)
    # Nodes laid along a real Q follow the modes, where a product rule is exact for the whole cube.
    Q = side_by_side(packet.Q)
    L = jnp.where(jnp.all(packet.Q.imag == 0), packet.Q.real, jnp.linalg.cholesky(Q @ Q.T))
    table = galerkin.tabulate(basis, kind, nodes, Q, L)
    P = side_by_side(packet.P)
    local, V, _ = galerkin.potential_at_nodes(system, basis, table, packet.q, P, packet.hbar)
    V = table.matrix(V)
    H = _kinetic_matrix(system, packet, basis) + jnp.outer(table.phases.conj(), table.phases) * V
    energies, vectors = linalg.eigh(H)
    states = jax.vmap(lambda c: Superposition(packet, basis, c))(vectors.T[:count])
    return energies[:count] + local.V, states
