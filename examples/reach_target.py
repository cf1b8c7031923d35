"""Find the initial momentum and width with which a packet arrives at a target, with a set width."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import swpjax as swp

jax.config.update("jax_enable_x64", True)

system, guess = (
    swp.System(swp.potentials.CubicWell()),
    swp.WavePacket(0.25, -0.5, hbar=0.005, n=1, B=3),
)
time, target, width = 1.1, -0.6, 0.09

# The target is data with one point. NaN leaves the start free.
result = swp.fit(
    system,
    guess,
    [0, time],
    data={"position": [np.nan, target], "spread": [np.nan, width**2]},
    observables={"spread": lambda x, p: (x[0] - target) ** 2},
    dt=0.01,
    free=["p", "B"],
)
print(f"p = {result.packet.p[0]:.4f} and B = {result.packet.B[0, 0]:.4f}; loss {result.loss:.0e}")

figure, ax = plt.subplots(layout="constrained")
ts = np.linspace(0, time, 56)
for label, packet in ("guess", guess), ("fitted", result.packet):
    run = swp.solve(system, packet, ts, dt=0.01, save_states=lambda packet: packet.width)
    ax.plot(ts, run.position, label=f"{label}, with its width")
    ax.fill_between(
        ts, (run.position - run.states)[:, 0], (run.position + run.states)[:, 0], alpha=0.25
    )
ax.errorbar(time, target, width, fmt="ko", capsize=4, label="target")
ax.set(xlabel="t", ylabel="⟨x⟩")
ax.legend()
figure.savefig("reach_target.png")
