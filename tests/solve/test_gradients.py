"""Derivatives, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import swpjax as swp
from swpjax.basis import cube, simplex

TS = np.array([0, 0.05, 0.4])
# The potential, the mass, q, p, A, B and ħ. In the plane, B = I has a repeated eigenvalue.
START = jnp.array([0.3, 1.0, 0.3, -0.2, 0.0, 0.0, 1.0, 0.1])
METHODS = {
    "transported": lambda d: swp.Semiclassical(),
    "fixed": lambda d: swp.Semiclassical(frame="fixed"),
    "classical": lambda d: swp.Classical(4),
    "heller": lambda d: swp.Heller(),
    "egorov": lambda d: swp.Egorov(500),
    "grid": lambda d: swp.Grid([(-2.5, 2.5)] * d, 48),
    "adaptive": lambda d: swp.Adaptive(rtol=1e-11, atol=1e-12, max_steps=255),
    "hagedorn": lambda d: swp.Hagedorn(simplex(d, 4), tolerance=1),
}


def each_method(*slow):
    marks = {name: [pytest.mark.slow] * (name in slow) for name in METHODS}
    for name in set(slow) - {"transported", "egorov"}:
        marks[name].append(pytest.mark.exhaustive)
    return pytest.mark.parametrize("name", [pytest.param(x, marks=marks[x]) for x in METHODS])


def outcome(name, d):
    def function(z):
        c, mass, q, p, a, b, diagonal, hbar = z
        potential = lambda x: x @ x / 2 + c * jnp.sin(x[0]) * x[-1] ** 2
        A, B = jnp.array([[a, a], [a, 0.0]]), jnp.array([[diagonal, b], [b, 1.0]])
        packet = swp.WavePacket(
            [q, 0.1][:d], [p, 0][:d], hbar, (1, 0)[:d], A=A[:d, :d], B=B[:d, :d]
        )
        system = swp.System(potential, [mass, 1.0][:d])
        run = swp.solve(system, packet, TS, dt=0.05, method=METHODS[name](d))
        total = run.position[-1, 0] + run.momentum[1:, -1].sum() ** 2 + run.energy[-1]
        return total + (run.final(np.full(d, 0.2)).imag if callable(run.final) else 0)

    return function


def differences(function, z, h=1e-5):
    return np.array([(function(z + e) - function(z - e)) / (2 * h) for e in h * np.eye(len(z))])


@each_method(*METHODS.keys() - {"classical"})
def test_forward_reverse_and_batched(name):
    function, batch = outcome(name, 1), jnp.stack([START, START + 0.01])
    direction = jnp.linspace(-1, 1, len(START))
    forward = jax.jit(lambda z: jax.jvp(function, (z,), (direction,)))
    expected = np.array([differences(lambda z: forward(z)[0], z, 2e-6) for z in batch])
    close(forward(START)[1], expected[0] @ direction, 1e-6)
    close(jax.jit(jax.vmap(jax.grad(function)))(batch), expected, 1e-6)
    close(jax.jit(jax.grad(lambda z: jax.vmap(function)(z).sum()))(batch), expected, 1e-6)


@pytest.mark.slow
@each_method("fixed", "heller", "egorov", "grid", "adaptive", "hagedorn")
def test_at_a_repeated_eigenvalue(name):
    both = jax.jit(jax.value_and_grad(outcome(name, 2)))
    close(both(START)[1], differences(lambda z: both(z)[0], START, 2e-6), 1e-6)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_hessian_at_a_repeated_eigenvalue():
    function = outcome("transported", 2)
    gradient = jax.jit(jax.grad(function))
    close(
        jax.jit(jax.hessian(function))(START), differences(gradient, START, 1e-6), 1e-6, rtol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("ts", [[0, 1], np.linspace(0, 1, 101)], ids=["two saves", "every step"])
def test_without_jit_and_through_a_closure(ts):
    def position(k):
        system = swp.System(lambda x: k * x[0] ** 2 / 2)
        method = swp.Semiclassical(4)
        return swp.solve(system, swp.WavePacket(1, 0, 0.1), ts, dt=0.01, method=method).position[
            -1, 0
        ]

    close(jax.grad(position)(4.0), -np.sin(2) / 4, 1e-9)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_memory_grows_as_the_root_of_the_steps():
    def memory(ts):
        def energy(q):
            system = swp.System(swp.potentials.HenonHeiles())
            return swp.solve(system, swp.WavePacket(q, q, 0.01), ts, dt=1.0, throw=False).final.q[0]

        program = jax.jit(jax.grad(energy)).lower(jnp.ones(24)).compile()
        return program.memory_analysis().temp_size_in_bytes

    for shape in (
        (lambda n: [0, n]),
        (lambda n: np.linspace(0, n, n // 100)),
        (lambda n: [0, 1, 2, n]),
    ):
        assert memory(shape(10**6)) < 11 * memory(shape(10**4))


@pytest.mark.exhaustive
@pytest.mark.slow
def test_spectra_overlaps_and_eigenstates():
    def function(z):
        system = swp.System(swp.potentials.Morse(z[0], z[1]), z[2])
        energies, states = swp.eigenstates(
            system, swp.harmonic_packet(system, 0.1, 0.1), cube(12), 2
        )
        packet = swp.WavePacket(z[3], 0, 0.1, 2)
        spectrum = swp.spectrum(system, packet, np.linspace(0, 2, 21), dt=0.1, energies=[0.5])
        return energies[1] + swp.overlap(states[1], packet).real + spectrum.intensity[0]

    z, both = jnp.array([3.0, 0.5, 1.2, 0.2]), jax.jit(jax.value_and_grad(function))
    close(both(z)[1], differences(lambda z: both(z)[0], z), 1e-6)
