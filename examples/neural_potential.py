"""Train a small neural potential with optax on the exact motion of an ensemble of packets."""

import sys

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax

import swpjax as swp

jax.config.update("jax_enable_x64", True)
steps = 20 if "--quick" in sys.argv else 1500

truth = swp.System(swp.potentials.DoubleWell(barrier=0.5))
starts = zip(np.linspace(-1.4, 1.4, 12), [0.4, -0.4] * 6, [0, 1, 2] * 4, strict=True)
packets = [swp.WavePacket(q, p, hbar=0.01, n=n) for q, p, n in starts]
ts, grid = np.linspace(0, 1, 11), swp.Grid([(-3, 3)], points=1024, order=4)
runs = [swp.solve(truth, packet, ts, dt=0.02, method=grid) for packet in packets]
data = [{"position": run.position, "momentum": run.momentum} for run in runs]

# The force on a packet involves third derivatives, so the activation must be smooth.
network = eqx.nn.MLP(1, "scalar", 16, depth=2, activation=jax.nn.softplus, key=jax.random.key(0))
optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps))
result = swp.fit(
    swp.System(network), packets, ts, data, dt=0.05, optimizer=optimizer, max_steps=steps
)
print(result)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
x = np.linspace(-1.5, 1.5, 201)
for label, system, style in ("true", truth, "k-"), ("learnt", result.system, "C1--"):
    V = jax.vmap(system.potential_energy)(x[:, None])
    left.plot(x, V - V.mean(), style, label=label)  # motion cannot tell a constant
left.set(xlabel="x", ylabel="V, less its mean")
left.legend()
right.semilogy(result.history)
right.set(xlabel="step", ylabel="loss")
figure.savefig("neural_potential.png")
