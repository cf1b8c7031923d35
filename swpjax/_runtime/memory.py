"""How much memory there is."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def _group_limits(root: Path) -> Iterator[int]:
    """The limits of this process's control group, such as a Slurm job's, and of all above it."""
    groups = {"": "/", "memory": "/"}  # version 2 names no controller, and version 1 does
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        own = PurePosixPath(groups[controller].lstrip("/"))
        for group in own, *own.parents:
            with contextlib.suppress(OSError, ValueError):  # without a limit, the file says "max"
                yield int((root / "sys/fs/cgroup" / controller / group / name).read_text())


@functools.cache
def host_memory(root: Path = Path("/")) -> float:
    """The machine's memory in bytes, or the limit of the container or job if that is less."""
    limits = [math.inf, *_group_limits(root)]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)
