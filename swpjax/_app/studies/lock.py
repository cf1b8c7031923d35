"""The right to write a result, which one run has at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

# A run that does not renew its lease for this long is taken for dead.
LEASE_SECONDS = 20.0


@contextlib.contextmanager
def exclusive(output: Path) -> Iterator[None]:
    """Hold the right to write `output`. It ends with the process, however that ends."""
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(_locked(output))
        except filelock.Timeout:
            raise ValueError(
                f"Another run is writing {output}. Wait for it, or choose another -o."
            ) from None
        yield


@contextlib.contextmanager
def _locked(output: Path) -> Iterator[None]:
    path = output.with_name(output.name + ".lock")
    # filelock's own fallback would leave a job locked out that died on another machine.
    lock = filelock.FileLock(path, timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise
    except OSError:  # This file system has no locks. Any other cause comes up again at once.
        with contextlib.suppress(OSError):
            path.unlink()
        path = path.with_suffix(".lease")
        lock = filelock.SoftFileLease(path, lease_duration=LEASE_SECONDS)
        lock.acquire(timeout=1.2 * LEASE_SECONDS)
    try:
        yield
    finally:
        if isinstance(lock, filelock.UnixFileLock):  # the others remove their own files
            path.unlink(missing_ok=True)
        lock.release()
