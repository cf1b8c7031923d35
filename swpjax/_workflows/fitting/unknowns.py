"""The free parameters of a fit, as one unconstrained vector."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model import parameters
from ..._model.parameters import DRIVE, POTENTIAL, Part, Shapes
from ..._model.systems.system import System
from ..._runtime import checks
from ..names import resolve

Vector = Float[Array | np.ndarray, " free"]


class Block(eqx.Module):
    """One array with free entries, and how it is made from the vector.

    An entry has one place in the vector however often it is named, and in a symmetric matrix it
    shares that place with its mirror image.
    """

    key: str = eqx.field(static=True)
    experiment: int | None = eqx.field(static=True)  # whose packet it belongs to, if anyone's
    factored: bool = eqx.field(static=True)  # whether the entries are those of L in LLᵀ
    start: np.ndarray
    places: np.ndarray  # −1 for an entry that is held fixed
    positive: np.ndarray  # where the vector holds the logarithm

    def encode(self) -> np.ndarray:
        entries = self.start.copy()
        entries[self.positive] = np.log(entries[self.positive])
        places, first = np.unique(self.places, return_index=True)
        return entries.ravel()[first[places >= 0]]

    def decode(self, theta: Vector) -> Float[Array, "..."]:
        entries = jnp.asarray(theta)[self.places]
        entries = jnp.where(self.positive, jnp.exp(jnp.where(self.positive, entries, 0)), entries)
        entries = jnp.where(self.places < 0, self.start, entries)
        return entries @ entries.T if self.factored else entries


class Unknowns(eqx.Module):
    blocks: tuple[Block, ...]
    # What the result reports: each name, the number of its block, and its part of that block.
    reported: tuple[tuple[str, int, Part], ...] = eqx.field(static=True)

    def values(self, theta: Vector) -> list[Float[Array, "..."]]:
        wholes = [block.decode(theta) for block in self.blocks]
        return [wholes[block][part.where] for _, block, part in self.reported]

    def names(self) -> list[str]:
        return [name for name, _, _ in self.reported]

    def apply(
        self, theta: Vector, system: System, packets: Sequence[Any]
    ) -> tuple[System, list[Any]]:
        own = lambda owner: {
            Part(block.key): block.decode(theta)
            for block in self.blocks
            if block.experiment == owner
        }
        return (
            parameters.replace(system, None, own(None))[0],
            [parameters.replace(system, packet, own(i))[1] for i, packet in enumerate(packets)],
        )


def _parts(argument: str, names: str | Sequence[str], system: System, known: Shapes) -> list[Part]:
    leaves = parameters.function_values(system)
    checks.instance(argument, names, str | Sequence, "a name or a list of names")
    parts = []
    for name in [names] if isinstance(names, str) else names:
        found = resolve(argument, name, known)
        if name in (POTENTIAL, DRIVE) or len(found) > 1:
            # Of a whole module, the floating-point arrays.
            found = [part for part in found if eqx.is_inexact_array(leaves[part.key])]
        parts += [part for part in found if part not in parts]
    hint = f" (the potential's is '{POTENTIAL}.n')" * (f"{POTENTIAL}.n" in known)
    real = all(part.key != "n" for part in parts)
    checks.require(argument, real, names, f"not name the packet's n, which is an integer{hint}")
    return parts


def passed_over(system: System) -> list[str]:
    """The potential's integers and Python floats, which are free only if they are named."""
    return [
        parameters.shortest(key)
        for key, x in parameters.function_values(system).items()
        if not (eqx.is_inexact_array(x) or parameters.of_drive(key))
    ]


def choose(
    system: System, packets: Sequence[Any], free: str | Sequence[str], positive: str | Sequence[str]
) -> tuple[Unknowns, np.ndarray]:
    """The unknowns that `free` names, and the vector that gives their present values."""
    known, symmetric = parameters.shapes(system, packets[0]), parameters.symmetric(system)
    parts, kept = _parts("free", free, system, known), _parts("positive", positive, system, known)
    if not parts:
        raise ValueError(
            "There is nothing free to fit: the potential has no floating-point arrays. Make it an "
            "Equinox module with jax.numpy arrays as fields, or name what is free, as in "
            f"free={passed_over(system) or ['mass', 'p']}."
        )
    keys = list(dict.fromkeys(part.key for part in parts))
    for part in kept:
        checks.require("positive", part.key in keys, str(part), "name only free parameters")

    blocks, size = [], 0
    for key in keys:
        for owner in range(len(packets)) if parameters.owner(key) == "packet" else [None]:
            start = np.array(parameters.value(system, packets[owner or 0], key), float)
            chosen, marked = (
                _entries(x, key, start.shape, key in symmetric) for x in (parts, kept)
            )
            blocks.append(_block(key, owner, start, chosen, marked, key in symmetric, size))
            size = int(blocks[-1].places.max(initial=size - 1)) + 1

    labels, reported = _labels(keys, known, several=len(packets) > 1), []
    for part in parts:
        for piece in _split(part, kept, known[part.key]):
            name = str(piece._replace(key=labels[piece.key]))
            for i, block in enumerate(blocks):
                if block.key == piece.key:
                    numbered = len(packets) > 1 and block.experiment is not None
                    reported.append((f"packet[{block.experiment}]." * numbered + name, i, piece))
    return Unknowns(tuple(blocks), tuple(reported)), np.concatenate([x.encode() for x in blocks])


def _block(
    key: str,
    owner: int | None,
    start: np.ndarray,
    free: np.ndarray,
    positive: np.ndarray,
    symmetric: bool,
    offset: int,
) -> Block:
    """The block whose `free` entries take the places in the vector from `offset` on."""
    factored = key in ("B", "mass") and start.ndim == 2 and bool(free.all())
    if factored:
        start, positive = np.linalg.cholesky(start), np.eye(len(start), dtype=bool)
    positive = np.asarray(free & (positive | (key in ("hbar", "mass") and start.ndim < 2)))
    values = start[positive].squeeze()
    checks.require(f"The starting {key}", values > 0, values, "be positive to stay so")
    own = np.tril(free) if symmetric else free
    places = np.where(own, offset + np.cumsum(own).reshape(own.shape) - 1, -1).astype(np.int32)
    if symmetric and not factored:
        places = np.maximum(places, places.T)
    return Block(key, owner, factored, start, places, positive)


def _labels(keys: list[str], known: Shapes, several: bool) -> dict[str, str]:
    """Each key without its prefix, unless that would give two the same name."""
    labels: dict[str, str] = {}
    taken = set()
    for key in sorted(keys, key=len):
        short = key.removeprefix(POTENTIAL + ".")
        short = parameters.drive_name(key, known) if parameters.of_drive(key) else short
        labels[key] = key if short in taken else short
        if not (several and parameters.owner(key) == "packet"):  # those are told apart by number
            taken.add(labels[key])
    return labels


def _entries(parts: list[Part], key: str, shape: tuple[int, ...], mirror: bool) -> np.ndarray:
    """Which entries of the array `key` are in one of the `parts`."""
    masks = [part.mask(shape, mirror) for part in parts if part.key == key]
    return np.asarray(np.any([np.zeros(shape, bool), *masks], axis=0))


def _split(part: Part, kept: list[Part], shape: tuple[int, ...]) -> list[Part]:
    """`part`, or its single entries if only some of them are to be kept positive."""
    marked = _entries(kept, part.key, shape, mirror=False)[part.where]
    if marked.all() or not marked.any():
        return [part]
    return [Part(part.key, ", ".join(map(str, index))) for index in np.argwhere(part.mask(shape))]
