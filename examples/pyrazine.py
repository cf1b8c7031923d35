"""Pyrazine leaves S₂ through a conical intersection: trajectory methods against exact runs."""

import json
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import swpjax as swp

HBAR = 0.6582119569  # eV fs
MODELS = json.loads((Path(__file__).parent / "data/pyrazine.json").read_text())


def pyrazine(modes):
    """The system, and the ground state's packet lifted onto diabatic S₂."""
    model, terms = MODELS[str(modes)], np.zeros((3, modes, modes))
    for matrix, entries in zip(terms, model["bilinear"], strict=True):
        for i, j, value in entries:
            matrix[i, j] = matrix[j, i] = value
    linear = (model[key] for key in ("frequencies", "energies", "gradients", "coupling"))
    V = swp.potentials.VibronicCoupling(*linear, terms[:2], terms[2])
    packet = swp.WavePacket(np.zeros(modes), np.zeros(modes), HBAR, B=HBAR)
    return swp.System(V, HBAR**2 / V.frequencies, levels=2), swp.OnLevel(packet, 1, "diabatic")


def main(quick):
    samples, ts = 64 if quick else 10_000, np.arange(0.0, 121, 2)
    methods = {
        "Ehrenfest": swp.Ehrenfest(samples),
        "fewest switches": swp.SurfaceHopping(samples),
        "MASH": swp.SurfaceHopping(samples, rule="mash"),
    }
    figure, axes = plt.subplots(1, 2, sharey=True, figsize=(9, 3.6), layout="constrained")
    for modes, ax in zip((4, 24)[: 1 if quick else 2], axes, strict=False):
        exact = MODELS[str(modes)]["populations"]
        ax.plot(ts[: len(exact)], exact, "k.", label="exact")
        for name, method in methods.items():
            run = swp.solve(*pyrazine(modes), ts, dt=0.2, method=method)
            upper = run.populations["diabatic"][:, 1]
            error = run.standard_error["populations"]["diabatic"][:, 1]
            ax.plot(ts, upper, label=name)
            ax.fill_between(ts, upper - 2 * error, upper + 2 * error, alpha=0.25)
            off = np.abs(upper[: len(exact)] - np.array(exact))
            print(
                f"{modes} modes, {name}: off by at most {off.max():.3f}, by {off.mean():.3f} on "
                f"average, with a standard error of {error.max():.3f}"
            )
        ax.set(xlabel="t (fs)", title=f"{modes} modes", xlim=(0, 120), ylim=(0, 1))
    axes[0].set(ylabel="population of diabatic S₂")
    axes[0].legend(frameon=False)
    figure.savefig("pyrazine.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main("--quick" in sys.argv)
