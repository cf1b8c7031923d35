"""The picture in the README: three of the paper's packets, by four methods."""

import jax
import numpy as np

import swpjax as swp

jax.config.update("jax_enable_x64", True)

system, packet = swp.System(swp.potentials.CubicWell()), swp.WavePacket(0.25, -1, hbar=0.01)
methods = {
    "exact": swp.Grid([(-10, 4)], points=4096, order=4),
    "semiclassical": swp.Semiclassical(),
    "Egorov": swp.Egorov(),
    "classical": swp.Classical(),
}
ts, over = np.linspace(0, 3, 301), {"n": [1, 5, 10]}
results = {
    name: swp.sweep(system, packet, ts, dt=0.01, method=x, over=over) for name, x in methods.items()
}
swp.plot.phase_space(results).savefig("readme_picture.png")
