"""The free parameters of a fit, as one unconstrained vector."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model import parameters
from ..._model.parameters import POTENTIAL, Part
from ..._model.systems.system import System
from ..._runtime import checks

_OF_SYSTEM = (POTENTIAL, "mass")


class Block(NamedTuple):
    """One free array, and how its entries are made from a stretch of the vector."""

    part: Part
    experiment: int | None  # whose packet it belongs to, if it is not the system's
    shape: tuple[int, ...]
    form: str  # "plain", "positive", "symmetric" or "definite"

    @property
    def size(self) -> int:
        triangular = self.form in ("symmetric", "definite")
        return self.shape[0] * (self.shape[0] + 1) // 2 if triangular else int(np.prod(self.shape))

    def encode(self, value: np.ndarray) -> np.ndarray:
        if self.form in ("plain", "positive"):
            return np.ravel(np.log(value) if self.form == "positive" else value)
        if self.form == "definite":
            value = np.linalg.cholesky(value)
            np.fill_diagonal(value, np.log(np.diag(value)))
        return value[np.tril_indices(len(value))]

    def decode(self, theta: Float[Array, " size"]) -> Float[Array, "..."]:
        if self.form in ("plain", "positive"):
            return (jnp.exp(theta) if self.form == "positive" else theta).reshape(self.shape)
        L = jnp.zeros(self.shape).at[np.tril_indices(self.shape[0])].set(theta)
        if self.form == "symmetric":
            return L + jnp.tril(L, -1).T
        L = jnp.tril(L, -1) + jnp.diag(jnp.exp(jnp.diag(L)))
        return L @ L.T


class Unknowns(eqx.Module):
    blocks: tuple[Block, ...] = eqx.field(static=True)
    several: bool = eqx.field(static=True)  # whether there is more than one experiment

    def values(self, theta: Float[Array, " free"]) -> list[Float[Array, "..."]]:
        pieces = jnp.split(theta, np.cumsum([block.size for block in self.blocks])[:-1])
        return [block.decode(piece) for block, piece in zip(self.blocks, pieces, strict=True)]

    def names(self) -> list[str]:
        return [
            f"packet[{block.experiment}].{block.part}"
            if self.several and block.experiment is not None
            else str(block.part).removeprefix(POTENTIAL + ".")
            for block in self.blocks
        ]

    def apply(
        self, theta: Float[Array, " free"], system: System, packets: Sequence[Any]
    ) -> tuple[System, list[Any]]:
        values = list(zip(self.blocks, self.values(theta), strict=True))
        own = lambda owner: {block.part: x for block, x in values if block.experiment == owner}
        return (
            parameters.replace(system, None, own(None))[0],
            [parameters.replace(system, packet, own(i))[1] for i, packet in enumerate(packets)],
        )


def _parts(argument: str, names: Any, system: System, packet: Any) -> list[Part]:
    known, leaves = parameters.shapes(system, packet), parameters.potential_values(system)
    checks.instance(argument, names, str | Sequence, "a name or a list of names")
    parts = []
    for name in [names] if isinstance(names, str) else names:
        checks.require(argument, name != "n", names, "not name n, which is an integer")
        found = parameters.resolve(argument, name, known)
        if name == POTENTIAL or len(found) > 1:  # of a whole module, the floating-point arrays
            found = [part for part in found if eqx.is_inexact_array(leaves[part.key])]
        parts += [part for part in found if part not in parts]
    return parts


def passed_over(system: System) -> list[str]:
    """The potential's integers and Python floats, which are free only if they are named."""
    values = parameters.potential_values(system).items()
    return [key.removeprefix(POTENTIAL + ".") for key, x in values if not eqx.is_inexact_array(x)]


def choose(
    system: System, packets: Sequence[Any], free: Any, positive: Any
) -> tuple[Unknowns, np.ndarray]:
    """The unknowns that `free` names, and the vector that gives their present values."""
    parts, kept = (_parts(*x, system, packets[0]) for x in (("free", free), ("positive", positive)))
    if not parts:
        raise ValueError(
            "There is nothing free to fit: the potential has no floating-point arrays. Make it an "
            "Equinox module with jax.numpy arrays as fields, or name what is free, as in "
            f"free={passed_over(system) or ['mass', 'p']}."
        )
    parts = [piece for part in parts for piece in _split(part, kept, system, packets[0])]
    for part in kept:
        covered = any(other.key == part.key for other in parts)
        checks.require("positive", covered, str(part), "name only parameters that are free")

    blocks, theta = [], []
    for part in parts:
        for owner in [None] if part.key.startswith(_OF_SYSTEM) else range(len(packets)):
            whole = np.asarray(parameters.value(system, packets[owner or 0], part.key), float)
            value, form = np.asarray(whole[part.where]), "plain"
            if part.key in ("A", "B", "mass") and value.ndim == 2 and not part.entries:
                form = "symmetric" if part.key == "A" else "definite"
            elif _entries(part, kept, whole.shape).all() or (
                part.key in ("hbar", "mass") and whole.ndim < 2
            ):
                checks.require(f"The starting {part}", value > 0, value, "be positive to stay so")
                form = "positive"
            blocks.append(Block(part, owner, value.shape, form))
            theta.append(blocks[-1].encode(value))
    return Unknowns(tuple(blocks), len(packets) > 1), np.concatenate(theta)


def _entries(part: Part, marked: list[Part], shape: tuple[int, ...]) -> np.ndarray:
    """Which entries of `part` are also in one of the `marked` parts."""
    mask = np.zeros(shape, bool)
    for other in marked:
        mask[other.where if other.key == part.key else False] = True
    return np.asarray(mask[part.where])


def _split(part: Part, kept: list[Part], system: System, packet: Any) -> list[Part]:
    """`part`, or its single entries if only some of them are to be kept positive."""
    shape = parameters.shapes(system, packet)[part.key]
    marked = _entries(part, kept, shape)
    if marked.all() or not marked.any():
        return [part]
    inside = np.argwhere(_entries(Part(part.key), [part], shape))
    return [Part(part.key, ", ".join(map(str, index))) for index in inside]
