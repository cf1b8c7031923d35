"""Several processes that run one study."""

import contextlib
import hashlib
import ipaddress
import os
import socket
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._runtime import checks


class Cluster(NamedTuple):
    coordinator: str
    processes: int
    process_id: int

    def join(self) -> None:
        """Meet the other processes. Call this before using JAX."""
        address, count, number = self
        checks.require("--process-id", 0 <= number < count, number, f"be from 0 to {count - 1}")
        host, _, port = address.rpartition(":")
        checks.require("--coordinator", bool(host) and port.isdigit(), address, "be HOST:PORT")
        # That service would catch SIGTERM, and wait for the program to ask about it.
        jax.config.update("jax_enable_preemption_service", False)
        # A program with collectives that comes from the cache can leave the processes deadlocked.
        jax.config.update("jax_enable_compilation_cache", False)
        jax.distributed.initialize(
            address,
            count,
            number,
            cluster_detection_method="deactivate",
            coordinator_bind_address=bind_address(address) if number == 0 else address,
        )


def bind_address(address: str) -> str:
    """Where process 0 listens: at `address`, unless no other machine could reach it there.

    Debian gives a machine's own name a loopback address, while the others know its real one.
    """
    if chosen := os.environ.get("JAX_COORDINATOR_BIND_ADDRESS"):
        return chosen
    host, _, port = address.rpartition(":")
    with contextlib.suppress(ValueError):
        ipaddress.ip_address(host.strip("[]"))
        return address
    with contextlib.suppress(OSError):
        found = [ipaddress.ip_address(entry[4][0]) for entry in socket.getaddrinfo(host, port)]
        if "localhost" not in host.lower() and all(x.is_loopback or x.is_link_local for x in found):
            return f"[::]:{port}"
    return address


def leave() -> None:
    """Part from the others, so that none has to wait while one of them works on alone."""
    jax.distributed.shutdown()


def _largest(stack: jax.Array) -> jax.Array:
    return stack.max(0)


def largest(value: np.ndarray) -> np.ndarray:
    """The largest of each entry over all processes, however many devices each one has."""
    if jax.process_count() == 1:
        return value
    mesh = Mesh(np.array(jax.devices()), ("devices",))
    each, whole = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (["devices"], []))
    shape, row = (mesh.size, *value.shape), value[None].astype(np.int32)
    stack = jax.make_array_from_callback(shape, each, lambda _: row)
    return np.asarray(jax.jit(_largest, out_shardings=whole)(stack)).astype(value.dtype)


def require_same(what: str, value: object) -> None:
    digest = np.frombuffer(hashlib.sha256(repr(value).encode()).digest(), np.uint8)
    highest, inverse = largest(np.stack([digest, ~digest]))
    if not np.array_equal(highest, ~inverse):
        raise ValueError(f"The processes differ in {what}. Give them all the same.")


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Let an error in one process stop the others, which would otherwise wait for it."""
    try:
        yield
    except Exception:
        largest(np.array(jax.process_index()))
        raise
    if (failed := largest(np.array(-1))) >= 0:
        raise ValueError(f"Process {failed} stopped; see its message.")
