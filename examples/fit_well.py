"""Recover the paper's well from exact quantum data, without and with noise."""

import jax
import numpy as np

import swpjax as swp
from swpjax.potentials import CubicWell

jax.config.update("jax_enable_x64", True)

packet, ts = swp.WavePacket(q=0.25, p=1.0, hbar=0.01, n=3), np.linspace(0, 1.5, 151)
grid = swp.Grid([(-3, 2)], points=1024, order=4)
exact = swp.solve(swp.System(CubicWell(2, 1, 0.1)), packet, ts, dt=0.01, method=grid)
data = {"position": exact.position, "momentum": exact.momentum}

guess = swp.System(CubicWell(1.5, 0.5, 0))
for method in swp.Semiclassical(), swp.Classical():
    print(type(method).__name__, swp.fit(guess, packet, ts, data, dt=0.01, method=method))

rng = np.random.default_rng(0)
noisy = {name: x[::3] + rng.normal(0, 0.01, x[::3].shape) for name, x in data.items()}
result = swp.fit(guess, packet, ts[::3], noisy, dt=0.01, errors=0.01)
print("With noise:", result)
swp.plot.fit(result).savefig("fit_well.png")
