"""The benchmarks' jobs without their baselines, in words that every release understands.

Each function returns the call to time. `compare.py` times them.
"""

from functools import partial

import cold
import jax
import jax.numpy as jnp
import numpy as np
from harness import TS, WELL
from scipy.linalg import expm

import swpjax as swp

CHAIN, LAST = swp.System(swp.potentials.HenonHeiles()), TS[[0, -1]]


def one(ts, dt, method, system=WELL, packet=None):
    packet = packet or swp.WavePacket(0.25, -1, 0.025, 3)
    return lambda: swp.solve(system, packet, ts, dt=dt, method=method, throw=False).position


def chain(d, ts, dt, method=None):
    packet = swp.WavePacket(np.full(d, 0.5), np.zeros(d), 0.01, [1] + [0] * (d - 1))
    return one(ts, dt, method, CHAIN, packet)


def packets(d, ts, order, steps, count=None):
    q, p = np.random.default_rng(0).uniform(-0.5, 0.5, (2, count or (1000, 10_000)[d == 1], d))
    packet, method = swp.WavePacket(q[0], p[0], 0.01, 3), swp.Semiclassical(order)
    options = {"over": {"q": q, "p": p}, "mode": "zip", "method": method, "progress": False}
    system = WELL if d == 1 else CHAIN
    return lambda: swp.sweep(system, packet, ts, dt=ts[-1] / steps, **options).position


def spectrum(d=100, steps=60):
    omega, rng = np.linspace(0.5, 2, d), np.random.default_rng(0)
    X = 0.3 / d**0.5 * rng.normal(size=(d, d))
    mixing = expm(X - X.T)
    upper = swp.potentials.Harmonic(mixing * (0.9 * omega) ** 2 @ mixing.T, rng.normal(0, 0.2, d))
    packet = swp.WavePacket(np.zeros(d), np.zeros(d), 1, [2, 1, 1] + [0] * (d - 3), B=omega)
    return lambda: swp.spectrum(swp.System(upper), packet, 0.05 * np.arange(steps + 1), dt=0.05)


def gradient(packet, ts=TS, dt=0.01, run=swp.solve, potential=None, **options):
    def loss(c):
        system = swp.System(potential(c / 10) if potential else swp.potentials.CubicWell(c3=c))
        return jnp.mean(run(system, packet, ts, dt=dt, **options).position ** 2)

    return partial(jax.jit(jax.value_and_grad(loss)), 1.0)


WARM = {
    "egorov": lambda: one(TS, 0.01, swp.Egorov(100_000)),
    "sampling": lambda: one([0, 1], 0.01, swp.Egorov(2048)),
    "packets-1": partial(packets, 1, LAST, 8, 24),
    "packets-1-saves": partial(packets, 1, TS, 6, 339),
    "packets-2": partial(packets, 2, LAST, 8, 9),
    "packets-2-saves": partial(packets, 2, TS, 4, 339),
    "packets-6": partial(packets, 6, LAST, 8, 9),
    "packets-6-saves": partial(packets, 6, TS, 4, 339),
    "one-packet": lambda: one(LAST, 3.39 / 151, swp.Semiclassical(4)),
    "one-packet-saves": lambda: one(TS, 0.01, swp.Semiclassical(4)),
    "grid": lambda: one(TS, 0.005, swp.Grid([(-10, 4)], 2048, order=4)),
    "galerkin": lambda: one(
        [0, 1], 0.01, swp.Hagedorn(swp.basis.cube(32)), packet=swp.WavePacket(0.25, 1, 0.01, 3)
    ),
    "spectrum": spectrum,
    "chain-100": partial(chain, 100, [0, 10], 0.1),
    "chain-300": partial(chain, 300, [0, 10], 0.1),
    "egorov-32": lambda: chain(32, np.linspace(0, 1, 101), 0.01, swp.Egorov(100_000)),
    "million-packets": partial(packets, 1, np.linspace(0, 3.39, 4), 2, 339, 10**6),
    "ten-million-samples": lambda: one(TS, 0.01, swp.Egorov(10**7)),
    "gradient-ensemble": lambda: gradient(
        swp.WavePacket(0.25, -1, 0.01),
        run=swp.sweep,
        over={"hbar": np.linspace(0.001, 0.01, 100), "n": np.arange(10)},
    ),
    "gradient-32": lambda: gradient(
        swp.WavePacket(np.full(32, 0.5), np.zeros(32), 0.01),
        potential=swp.potentials.HenonHeiles,
        throw=False,
    ),
    "gradient-long": lambda: gradient(
        swp.WavePacket(0.1, 0, 1e-5, 1), [0, 1000], 0.001, throw=False
    ),
    "gradient-egorov": lambda: gradient(
        swp.WavePacket(0.25, -1, 0.025, 3), method=swp.Egorov(100_000), throw=False
    ),
}
# These are timed once in each new process, and give their own rows.
COLD = {"first-call": cold.first_call, "paper": cold.paper, "fit": cold.fit}
