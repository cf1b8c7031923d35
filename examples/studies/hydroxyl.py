"""Mecke's dipole function, with the constants of OH in atomic units."""

import jax.numpy as jnp


def dipole(r, charge=1.6343, reach=1.1338):
    return charge * r[0] * jnp.exp(-r[0] / reach)
