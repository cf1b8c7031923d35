"""The potential of coupling.toml. Its arguments after x are parameters that a study can set."""


def potential(x, stiffness=1.0, coupling=0.3):
    quadratic = (x[0] ** 2 + stiffness * x[1] ** 2) / 2
    return quadratic + coupling * x[0] ** 2 * x[1] + 0.05 * (x[0] ** 4 + x[1] ** 4)
