"""Push on one end of a chain of twelve atoms so that the packet arrives with a bump near the other.

A grid would need some 10¹⁸ points.
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import swpjax as swp

jax.config.update("jax_enable_x64", True)


def chain(x):
    stretch = jnp.diff(x, prepend=0.0, append=0.0)
    return jnp.sum(stretch**2 / 2 + stretch**4 / 2)


atoms, duration, dt = np.arange(12), 20.0, 0.1
knots, target = np.linspace(0, duration, 21), 0.4 * np.exp(-((atoms - 8) ** 2) / 4)
force = swp.drives.Tabulated(knots, np.zeros_like(knots))
guess = swp.System(chain, drive=swp.drives.Dipole(lambda x: x[0], force))
packet = swp.harmonic_packet(guess, np.zeros(12), hbar=0.005)


def outcome(system, packet, ts):
    run = swp.solve(system, packet, ts, dt=dt, throw=False)
    arrival = jnp.where(run.ok, run.position[-1], jnp.nan)
    return {"arrival": arrival, "force": system.drive.field.values}


# A force of zero, with a wide error bar, is the price of pushing hard.
result = swp.fit(
    guess,
    packet,
    [0, duration],
    data={"arrival": target, "force": np.zeros_like(knots)},
    errors={"arrival": 0.01, "force": 1.0},
    model=outcome,
    free="drive.values",
    max_steps=4 if "--quick" in sys.argv else 20,
)

ts = np.linspace(0, duration, 101)
run = swp.solve(result.system, packet, ts, dt=dt)
check = swp.solve(result.system, packet, [0, duration], dt=dt / 2, method=swp.Egorov(4096))
for name, x in ("the packet", run.position[-1]), ("Egorov", check.position[-1]):
    print(f"By {name}, no atom misses its target by more than {np.abs(x - target).max():.3f}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
left.plot(ts, result.system.drive.field(ts))
left.set(xlabel="t", ylabel="force on atom 0")
image = middle.pcolormesh(ts, atoms, run.position.T, cmap="RdBu_r", vmin=-0.5, vmax=0.5)
middle.set(xlabel="t", ylabel="atom")
figure.colorbar(image, label="⟨x⟩")
right.plot(atoms, target, "k-", label="target")
right.plot(atoms, run.position[-1], "o", label="Semiclassical")
right.plot(atoms, check.position[-1], "x", label="Egorov")
right.set(xlabel="atom", ylabel="⟨x⟩ at the end")
right.legend(fontsize="small", loc="upper left")
figure.savefig("control_chain.png")
