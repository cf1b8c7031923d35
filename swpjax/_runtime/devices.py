"""How much work a device takes at once, and how work is spread over devices."""

import contextlib
import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float


class Tuning(NamedTuple):
    tile: int  # numbers of state that go through the whole time loop together
    fold: int  # slices added elementwise before a sum
    lanes: int  # the fewest small members to put on the last axis of a tile; 0 for never
    chunk: float  # bytes of state times steps in one call: a second or so of work


# A CPU wants a tile that stays in its cache, and XLA's CPU reductions are slow, so sums are
# mostly done as elementwise additions. An accelerator wants one large tile and few launches.
CPU = Tuning(tile=2**13, fold=8, lanes=64, chunk=1e10)
ACCELERATOR = Tuning(tile=2**26, fold=1, lanes=0, chunk=1e12)

_AXIS = "swpjax"


def tuning() -> Tuning:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR


def _fold(terms: Float[Array, "... n"]) -> Float[Array, "... m"]:
    parts = jnp.split(terms, math.gcd(tuning().fold, terms.shape[-1]), axis=-1)
    while len(parts) > 1:
        parts = [left + right for left, right in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def row_sums(tree: Any) -> Any:
    """Each array summed over its last axis, in the way that is fastest on this platform.

    The arrays must agree in that axis. After a first fold they share one buffer and one sum.
    """
    leaves, structure = jax.tree.flatten(tree)
    folded = [_fold(x) for x in leaves]
    sums = _fold(jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in folded])).sum(-1)
    pieces = jnp.split(sums, np.cumsum([math.prod(x.shape[:-1]) for x in leaves])[:-1])
    return structure.unflatten(y.reshape(x.shape[:-1]) for x, y in zip(leaves, pieces, strict=True))


def available() -> int:
    """How many devices work can be spread over: one, inside work that is already spread."""
    return 1 if jax.sharding.get_abstract_mesh().manual_axes else jax.device_count()


class Layout(NamedTuple):
    """Equal shares of some items for the devices, each taken in tiles of equal width."""

    devices: int
    share: int
    width: int

    @classmethod
    def of(cls, items: int, widest: int, spread: bool) -> "Layout":
        devices = available() if spread else 1
        share = math.ceil(items / devices)
        width = math.ceil(share / math.ceil(share / max(1, widest)))
        # Whole vectors spare each inner loop its remainder.
        return cls(devices, share, width if width < 32 else min(share, width + -width % 8))

    @property
    def tiles(self) -> int:
        return math.ceil(self.share / self.width)


def map_tiles(function: Callable[[Any], Any], items: Any, layout: Layout) -> Any:
    """Apply `function` to one device's `items` a tile at a time, along leading axes.

    The last tile overlaps the one before, so results go straight to their place, unpadded.
    """
    if layout.tiles == 1:
        return function(items)
    function = jax.jit(function)  # so that asking for its shapes does not trace it twice
    take = lambda start: jax.tree.map(
        lambda x: lax.dynamic_slice_in_dim(x, start, layout.width), items
    )

    def fill(tile: Array, results: Any) -> Any:
        start = jnp.minimum(tile * layout.width, layout.share - layout.width)
        put = lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0)
        return jax.tree.map(put, results, function(take(start)))

    blank = lambda x: jnp.zeros((layout.share, *x.shape[1:]), x.dtype)
    return lax.fori_loop(
        0, layout.tiles, fill, jax.tree.map(blank, jax.eval_shape(function, take(0)))
    )


def spread(work: Callable[[Any, Any], Any], shared: Any, items: Any, devices: int) -> Any:
    """Run `work(shared, part)` on each device for its part of `items`, along leading axes.

    An array that came out of an earlier spread belongs to the mesh, and JAX can lose track of it
    if `work` only closes over it. So the user's arrays go in `shared`.
    """
    if devices == 1:
        return work(shared, items)
    arrays, rest = eqx.partition(shared, eqx.is_array)
    # A process can read only its own devices, so across processes each gets the whole result.
    gather = jax.process_count() > 1

    def local(arrays: Any, part: Any) -> Any:
        result = work(eqx.combine(arrays, rest), part)
        return lax.all_gather(result, _AXIS, tiled=True) if gather else result

    return jax.shard_map(
        local,
        mesh=Mesh(np.array(jax.devices()), (_AXIS,)),
        in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
        out_specs=PartitionSpec() if gather else PartitionSpec(_AXIS),
        check_vma=False,
    )(arrays, items)


def size_of(tree: Any) -> int:
    """The bytes in the arrays of `tree`, which need only have shapes and dtypes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def format_size(size: float) -> str:
    for unit in "B", "kB", "MB", "GB", "TB":
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


@functools.cache
def host_memory() -> float:
    """The machine's memory in bytes, or the container's limit if that is less."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in "memory.max", "memory/memory.limit_in_bytes":
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def device_memory() -> float:
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or host_memory()


def check_fits(what: str, size: float, remedy: str, limit: float | None = None) -> None:
    """Refuse `what` before it is allocated if it needs more memory than the device has."""
    limit = limit or device_memory()
    if size > limit:
        raise ValueError(
            f"{what} would need {format_size(size)} of memory, "
            f"but there is only {format_size(limit)}. {remedy}"
        )
