"""The animation in the README: a packet in a cubic well, by three methods."""

import sys

import jax
import numpy as np

import swpjax as swp

jax.config.update("jax_enable_x64", True)

system, packet = swp.System(swp.potentials.CubicWell()), swp.WavePacket(0.25, -1, hbar=0.01, n=3)
methods = {
    "exact": swp.Grid([(-10, 4)], points=4096, order=4),
    "semiclassical": swp.Semiclassical(),
    "classical": swp.Classical(),
}
ts = np.linspace(0, 3.4, 5 if "--quick" in sys.argv else 86)
runs = {
    name: swp.solve(system, packet, ts, dt=0.01, method=method, save_states=True)
    for name, method in methods.items()
}
swp.plot.animate(runs, system, path="readme_picture.gif", bounds=(-1.5, 0.9))
