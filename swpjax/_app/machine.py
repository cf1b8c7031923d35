"""JAX's global settings for the command line. The library itself changes none."""

import os
from pathlib import Path

import jax


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def _enable_cache() -> None:
    if not jax.config.jax_compilation_cache_dir:  # pyright: ignore[reportAttributeAccessIssue]
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "swpjax")
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # A job without a writable home just compiles each time.
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def configure(precision: str = "auto", cluster: dict[str, object] | None = None) -> None:
    """Use every core, the compilation cache, and float64 if the device has it.

    `cluster` holds the arguments of `jax.distributed.initialize`. Call this before any array is made.
    """
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    if not chosen:
        jax.config.update("jax_num_cpu_devices", _cores())
    _enable_cache()
    if cluster is not None:
        jax.distributed.initialize(**cluster)  # pyright: ignore[reportArgumentType]
    if precision == "auto":
        precision = "float64" if jax.default_backend() in ("cpu", "gpu") else "float32"
    jax.config.update("jax_enable_x64", precision == "float64")
