"""Compile for a GPU that is not there, and read what the program would ask of it.

XLA needs only a description of the device, its CUDA plug-in and `ptxas`.
"""

import math
import re
from typing import NamedTuple

import jax
from jax.experimental import topologies

# NVIDIA's published figures: compute capability, multiprocessors, lanes of each, shared memory of
# each in KiB, L2 cache in MiB, bytes per second and GHz.
CARDS = {
    "A100": (8, 108, 64, 164, 40, 2.039e12, 1.41),
    "H100": (9, 132, 128, 228, 50, 3.352e12, 1.98),
}
# Operations that only name or regroup buffers.
FREE = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast"),
    *("after-all", "add-dependency", "opt-barrier", "async-done", "fusion-done"),
}
INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(,.*)?$")


def description(card):
    major, cores, lanes, shared, cache, bandwidth, clock = CARDS[card]
    figures = {
        "core_count": cores,
        "fpus_per_core": lanes,
        "clock_rate_ghz": clock,
        "memory_bandwidth": int(bandwidth),
        "device_memory_size": 80 * 2**30,
        "l2_cache_size": cache * 2**20,
        "shared_memory_per_core": shared * 1024,
        "shared_memory_per_block_optin": (shared - 1) * 1024,
        "shared_memory_per_block": 48 * 1024,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": 2048,
        "registers_per_block_limit": 2**16,
        "registers_per_core_limit": 2**16,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "driver_version": '"13.0.0"',
        "runtime_version": '"13.0.0"',
        "cuda_compute_capability": f"{{ major: {major} }}",
    }
    device = " ".join(f"{key}: {value}" for key, value in figures.items())
    return (
        f'gpu_device_info {{ {device} }} platform_name: "CUDA" '
        f'dnn_version_info {{ major: 9 minor: 12 }} device_description_str: "NVIDIA {card}"'
    )


def compile_for(card, function, *arrays):
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=description(card), topology="1x1x1"
    )
    place = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place) for x in arrays]
    return jax.jit(function).lower(*shapes).compile()


class Cost(NamedTuple):
    launches: int = 0
    waits: int = 0  # times that the host must read a flag back before it can go on
    bytes: int = 0  # written by the launches

    def plus(self, other, times=1):
        return Cost(*(a + times * b for a, b in zip(self, other, strict=True)))


def size(shape):
    """The bytes of an HLO shape, such as `(f64[3,2]{1,0}, pred[])`."""
    total = 0
    for bits, lengths in re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape):
        total += int(bits or 8) // 8 * math.prod(int(n) for n in lengths.split(",") if n)
    return total


def cost(text):
    """The cost of a whole program, from its optimised HLO.

    A branch is a wait and its cheapest side. A loop of unknown length is a wait and one round.
    """
    blocks = {}
    for header, body in re.findall(
        r"^((?:ENTRY )?%\S+) [^\n]*\{\n(.*?)^\}", re.sub(r"/\*.*?\*/", "", text), re.M | re.S
    ):
        lines = filter(None, map(INSTRUCTION.match, body.splitlines()))
        blocks["ENTRY" if header.startswith("ENTRY") else header[1:]] = [
            x.groups("") for x in lines
        ]

    def written(shape, called):
        # An update in place writes only its slice, however large the array.
        inner = blocks[called[0]] if called else []
        shapes = {name: shape for name, shape, *_ in inner}
        updates = [x for x in inner if x[2] == "dynamic-update-slice"]
        spared = sum(size(x[1]) - size(shapes[re.findall(r"%([\w.-]+)", x[3])[1]]) for x in updates)
        return max(0, size(shape) - spared)

    def of(block):
        total = Cost()
        for _, shape, operation, _, options in blocks[block]:
            called = [x for x in re.findall(r"%([\w.-]+)", options) if x in blocks]
            if operation == "while":
                rounds = re.search(r'known_trip_count":\{"n":"(\d+)', options)
                body = of(re.search(r"body=%([\w.-]+)", options)[1])
                total = total.plus(body, int(rounds[1]) if rounds else 1).plus(Cost(0, not rounds))
            elif operation == "conditional":
                total = total.plus(min(map(of, called))).plus(Cost(0, 1))
            elif operation == "call":
                total = total.plus(of(called[0]))
            elif operation not in FREE:
                total = total.plus(Cost(1, 0, written(shape, called)))
        return total

    return of("ENTRY")
