"""The answer does not depend on the units, the origins, the order of the axes, or the code path."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, exhaustive
from hypothesis import given, settings
from hypothesis import strategies as st

import swpjax as swp

pytestmark = pytest.mark.filterwarnings("error::swpjax.AccuracyWarning")
quick = functools.partial(settings, derandomize=True, database=None, deadline=None)
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)
TS, BOX = np.array([0, 0.5, 1.25]), 2.5


class Well(eqx.Module):
    """An anharmonic well in two dimensions, in any units and with its axes in any order."""

    axes: jax.Array  # takes x − centre to pure numbers
    centre: jax.Array
    energy: jax.Array
    offset: jax.Array

    def __call__(self, x):
        a, b = self.axes @ (x - self.centre)
        return (
            self.energy * (a**2 + 0.7 * b**2 + 0.2 * a**2 * b + 0.05 * (a**4 + b**4)) + self.offset
        )


def answer(make, length=1.0, time=1.0, mass=1.0, shift=0.0, later=0.0, offset=0.0, order=(0, 1)):
    """The means of one problem that is posed in these terms, back in the plain terms."""
    order, energy, momentum = np.array(order), mass * (length / time) ** 2, mass * length / time
    centre = shift * length * np.array([1.0, -2.0])
    well = Well(*map(jnp.asarray, (np.eye(2)[:, order] / length, centre, energy, offset * energy)))
    q, p, masses, B, n = (
        np.array(x)[order] for x in ([0.4, -0.2], [0.1, 0.3], [1, 1.5], [1.4, 1.5], [1, 0])
    )
    packet = swp.WavePacket(
        centre + q * length, p * momentum, 0.05 * energy * time, n, B=B * mass / time
    )
    method = make([(x - BOX * length, x + BOX * length) for x in centre])
    run = swp.solve(
        swp.System(well, masses * mass),
        packet,
        (TS + later) * time,
        dt=0.0501 * time,
        method=method,
    )
    back = np.argsort(order)
    position, velocity = (run.position - centre[None]) / length, run.momentum / momentum
    return np.column_stack([position[:, back], velocity[:, back], run.energy / energy - offset])


# For each method: how to make it for a box, and its error when the axes are exchanged.
METHODS = {
    "classical": (lambda box: swp.Classical(), 0),
    "semiclassical": (lambda box: swp.Semiclassical(), 0),
    "fixed": (lambda box: swp.Semiclassical(4, "fixed"), 0),
    "heller": (lambda box: swp.Heller(), 0),
    "adaptive": (lambda box: swp.Adaptive(), 1e-7),
    "egorov": (lambda box: swp.Egorov(16_384), 2e-4),  # other samples
    "hagedorn": (lambda box: swp.Hagedorn(swp.basis.simplex(2, 7)), 1e-7),  # other nodes
    "grid": (lambda box: swp.Grid(box, 96), 0),
}
powers = st.floats(-15, 15).map(lambda x: 10.0**x)
far = st.floats(-1e4, 1e4)


@pytest.mark.parametrize(
    "name", ["semiclassical", *(slow(x) for x in METHODS if x != "semiclassical")]
)
def test_units_origins_and_the_order_of_the_axes(name):
    make, exchange = METHODS[name]
    expected = answer(make)

    # A new box compiles again, so the grid gets fewer examples.
    @quick(max_examples=4 if name == "grid" else 25)
    @given(powers, powers, powers, far, far, far, st.permutations([0, 1]))
    def check(length, time, mass, shift, later, offset, order):
        tolerance = 1e-8 + (exchange if order != [0, 1] or name == "adaptive" else 0)
        close(answer(make, length, time, mass, shift, later, offset, order), expected, tolerance)

    check()
    close(answer(make, 1e-15, 1e15, 1e-15), expected, 1e-8)


WELL = swp.System(swp.potentials.CoupledMorse(5.0), [1, 2])
numbers = st.floats(-0.3, 0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["classical", "semiclassical", "egorov", *map(exhaustive, ("heller", "hagedorn", "grid"))],
)
def test_plain_traced_mapped_swept_and_chunked(name):
    small = {"egorov": swp.Egorov(64), "grid": swp.Grid([(-1.2, 1.2)] * 2, 128)}
    method = small.get(name) or METHODS[name][0](None)
    packet = lambda q: swp.WavePacket(q, [0, 0], 0.02, B=[3, 4])
    options = {"dt": 0.05, "method": method}
    one = lambda q: swp.solve(WELL, packet(q), TS / 2, throw=False, **options)
    mapped = jax.jit(jax.vmap(one))

    @quick(max_examples=3)
    @given(numbers, numbers)
    def check(a, b):
        q = np.linspace([a, b], [b, -a], 9)
        # Nine members are enough for lanes, and with no memory they go one at a time.
        sweeps = [
            swp.sweep(WELL, packet(q[0]), TS / 2, over={"q": q}, memory=x, **options)
            for x in (1e9, 1)
        ]
        for many in mapped(q), *sweeps:
            assert many.ok.all()
            for actual, expected in zip(*map(jax.tree.leaves, (many[7], one(q[7]))), strict=True):
                close(actual, expected, 1e-11)

    check()


@pytest.mark.slow
def test_the_tensor_and_the_sparse_rule():
    basis = swp.basis.simplex(2, 6)
    rules = swp.Hagedorn(basis, quadrature="tensor"), swp.Hagedorn(basis, quadrature="sparse")

    @quick(max_examples=10)
    @given(numbers, numbers)
    def check(a, b):
        packet = swp.WavePacket([a, b], [b, 0], 0.01, B=[3, 4])
        tensor, sparse = (swp.solve(WELL, packet, TS / 2, dt=0.05, method=x).final for x in rules)
        close(swp.overlap(tensor, sparse), 1, 1e-8)

    check()
