"""The anharmonic lines of coupled Morse oscillators by Herman–Kluk, in two and six dimensions.

No grid holds six. But three pairs that do not feel each other have for their autocorrelation the
product of three runs on a grid, which checks the method before the whole chain is coupled.
"""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import swpjax as swp

jax.config.update("jax_enable_x64", True)
DEPTH, BROADENING = 50.0, 0.13
OMEGA, START = np.array([1, 1.35, 0.8, 1.15, 1.5, 0.65]), np.array([1.6, 0.9, 0.9, 0.7, 0.5, 0.8])
ts = np.arange(0, 60.1, 0.5)
method = swp.HermanKluk(2048 if "--quick" in sys.argv else 16_384, order=4)


class Chain(eqx.Module):
    omega: jax.Array
    couplings: jax.Array

    def __call__(self, x):
        stretch = 1 - jnp.exp(-self.omega * x / (2 * DEPTH) ** 0.5)
        return DEPTH * (stretch @ stretch + 2 * self.couplings @ (stretch[1:] * stretch[:-1]))


def problem(modes, couplings):
    packet = swp.WavePacket(START[modes], 0 * START[modes], 1.0, B=OMEGA[modes])
    return swp.System(Chain(OMEGA[modes], np.array(couplings))), packet, ts


def lines(correlation, energies):
    window = np.exp(-((BROADENING * ts) ** 2) / (16 * np.log(2)))
    terms = np.exp(1j * np.outer(energies, ts)) * (window * np.asarray(correlation))[None]
    return np.trapezoid(terms, ts).real / np.pi


grid = swp.Grid([(-7, 13)] * 2, 64, order=4)
pairs = [swp.autocorrelation(*problem([k, k + 1], [0.06]), dt=0.25, method=grid) for k in (0, 2, 4)]
cases = {
    "Two coupled modes": (problem([0, 1], [0.06]), pairs[0], (0.8, 7.5)),
    "Six modes in three pairs": (
        problem(..., [0.06, 0] * 2 + [0.06]),
        np.prod(pairs, 0),
        (2.8, 9.5),
    ),
    "Six modes, all coupled": (problem(..., [0.06] * 5), None, (2.8, 9.5)),
}
figure, panels = plt.subplots(3, figsize=(10, 7.5), layout="constrained")
for ax, (title, (arguments, exact, limits)) in zip(panels, cases.items(), strict=True):
    energies = np.linspace(*limits, 1200)
    found = lines(swp.autocorrelation(*arguments, dt=0.5, method=method), energies)
    if exact is not None:
        exact = lines(exact, energies)
        ax.fill_between(energies, exact, color="0.8", label="Grid")
        print(
            f"{title}: off by {np.abs(found - exact).max() / exact.max():.1%} of the tallest line"
        )
    ax.plot(energies, found, linewidth=1.2, label="HermanKluk")
    ax.set(title=title, xlim=limits, ylabel="intensity")
panels[0].legend()
panels[-1].set_xlabel("energy")
figure.savefig("coupled_morse.png")
