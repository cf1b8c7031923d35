"""The B←X absorption band of iodine from v″ = 0, 1 and 2, semiclassical beside exact.

The constants are Huber and Herzberg's, as the NIST Chemistry WebBook gives them.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import swpjax as swp
from swpjax.units import angstrom, dalton, femtosecond, hbar, wavenumber

jax.config.update("jax_enable_x64", True)
MASS = 63.452235 * dalton


def state(Te, omega, omega_x, r):
    depth, steepness = omega**2 / (4 * omega_x), np.sqrt(2 * MASS * omega_x * wavenumber) / hbar
    morse = swp.potentials.Morse(depth * wavenumber, steepness, r * angstrom, Te * wavenumber)
    return swp.System(morse, MASS)


X, B = state(0, 214.502, 0.6147, 2.6663), state(15769.01, 125.697, 0.7642, 3.0247)
harmonic = [swp.harmonic_packet(X, 2.7 * angstrom, hbar, n=v) for v in range(3)]
levels, eigenstates = swp.eigenstates(X, harmonic[0], swp.basis.cube(30), count=3)
# Part of the packet dissociates, and the box must hold it to the end.
grid = swp.Grid([(1.7 * angstrom, 36 * angstrom)], points=4096, order=4)


def band(start, v, method, duration, energies):
    ts = np.arange(duration + 1) * femtosecond
    options = {"method": method, "energies": energies * wavenumber, "origin": levels[v]}
    return swp.spectrum(B, start, ts, dt=femtosecond, **options)


figure, panels = plt.subplot_mosaic("012;LLL", figsize=(11, 6.5), layout="constrained")
axis = {"unit": wavenumber, "label": "photon energy (cm⁻¹)"}
for v in range(3):
    energies = np.linspace(14500, 24500, 500)
    envelopes = {
        "exact": band(eigenstates[v], v, grid, 150, energies),
        "semiclassical": band(harmonic[v], v, swp.Semiclassical(order=4), 150, energies),
    }
    swp.plot.spectrum(envelopes, ax=panels[str(v)], **axis)
    panels[str(v)].set(title=f"from v″ = {v}, 150 fs", xticks=[15000, 18000, 21000, 24000])

# A run of many periods resolves the lines, which a single packet cannot follow.
energies = np.arange(17000, 19300, 0.1)
lines = band(eigenstates[0], 0, grid, 2000, energies)
swp.plot.spectrum({"exact": lines}, ax=panels["L"], **axis)
v = np.arange(15, 35) + 0.5
morse = 15769.01 + 125.697 * v - 0.7642 * v**2 - (214.502 / 2 - 0.6147 / 4)
peaks = [energies[np.argmax(lines.intensity * (abs(energies - line) < 20))] for line in morse]
print(f"Lines v′ = 15 to 34 lie within {np.abs(peaks - morse).max():.2f} cm⁻¹ of the Morse formula")
panels["L"].plot(morse, 0 * morse, "k|", markersize=12, label="Morse formula")
panels["L"].legend()
panels["L"].set_title("from v″ = 0, 2 ps")
figure.savefig("iodine.png")
