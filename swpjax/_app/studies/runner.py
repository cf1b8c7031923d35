"""Running a study so that it can be stopped at any moment and resumed."""

import collections
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..._methods.verdicts import FAILURES, Status
from ..._runtime import devices
from ..._runtime.progress import progress_bar
from ..._solve import labelled
from ..._solve.problem import pose
from ..._solve.solution import Solution
from ..._workflows.sweep import Batch
from . import results
from .checkpoints import Checkpoints, exclusive
from .study import Study


def run(
    study: Study, output: Path, *, memory: float, max_size: float, overwrite: bool, restart: bool
) -> None:
    """Compute what is still missing, then write `output`. Only the first process touches files."""
    problems = [
        pose(study.system, study.packet, study.ts, study.dt, method)._replace(keep_final=False)
        for method in study.methods.values()
    ]
    batches = [Batch.of(problem, study.members, memory) for problem in problems]
    size = study.members.size * len(batches) * max(devices.size_of(x.result) for x in batches)
    if size > max_size:
        raise ValueError(
            f"The result would take {devices.format_size(size)}, over the limit of "
            f"{devices.format_size(max_size)}. Sweep or save less, or raise --max-size."
        )
    tasks = [(m, chunk) for m, batch in enumerate(batches) for chunk in range(batch.chunks)]
    store, leader = Checkpoints(output), jax.process_index() == 0

    with contextlib.ExitStack() as stack:
        done = np.zeros(len(tasks), bool)
        with _on_all_processes():
            if leader:
                _check_output(output, overwrite)
                stack.enter_context(exclusive(output))
                _check_output(output, overwrite)  # the last holder may just have finished
                if restart:
                    store.clear()
                store.begin(_manifest(study, batches))
                done = np.array([store.has(*task) for task in tasks])
        done = _from_leader(done)
        counts = np.array([len(range(study.members.size)[batches[m].span(i)]) for m, i in tasks])
        if leader and done.any():
            print(f"Resuming: {counts[done].sum()} of {counts.sum()} runs are already saved.")

        names = list(study.methods)
        with progress_bar(int(counts.sum()), "", " runs", leader, int(counts[done].sum())) as bar:
            for task in np.flatnonzero(~done):
                m, chunk = tasks[task]
                bar.set_description(names[m], refresh=False)
                solution = Solution(ts=study.ts, method=names[m], **batches[m].fetch(chunk))  # pyright: ignore
                with _on_all_processes():
                    if leader:
                        store.save(
                            m, chunk, {k: x for k, (_, x) in labelled.variables(solution).items()}
                        )
                bar.update(int(counts[task]))
        if leader:
            _finish(study, output, store, [(m, i, batches[m].span(i)) for m, i in tasks])


def _check_output(output: Path, overwrite: bool) -> None:
    if output.is_dir():
        raise ValueError(f"{output} is a folder. Give -o the name of a file.")
    if output.exists() and not overwrite:
        raise ValueError(f"{output} already exists. Pass --overwrite to replace it.")
    output.parent.mkdir(parents=True, exist_ok=True)


def _manifest(study: Study, batches: list[Batch]) -> dict[str, Any]:
    """All that must stay the same for a resumed run to give the unbroken run's numbers."""
    environment = results.environment()
    deciding = "precision", "platform", "device_count", "swpjax_version", "jaxlib_version"
    return {
        **study.fingerprint,
        **{key.replace("_", " "): environment[key] for key in deciding},
        "chunk size (see --memory)": [batch.size for batch in batches],
    }


def _finish(
    study: Study, output: Path, store: Checkpoints, tasks: list[tuple[int, int, slice]]
) -> None:
    failures: collections.Counter[tuple[str, int]] = collections.Counter()

    def pieces() -> Iterator[results.Piece]:
        for m, chunk, span in tasks:
            arrays = store.load(m, chunk)
            codes, counts = np.unique(arrays["status"][arrays["status"] != 0], return_counts=True)
            for code, count in zip(codes.tolist(), counts.tolist(), strict=True):
                failures[list(study.methods)[m], code] += count
            yield m, span, arrays

    temporary = store.folder / "result.tmp"
    try:
        results.write(temporary, study, pieces())
        temporary.replace(output)
    finally:
        temporary.unlink(missing_ok=True)
    store.clear()
    print(f"Wrote {output}: {study.members.size} members by {', '.join(study.methods)}.")
    for (name, code), count in failures.items():
        print(f"{count} failed with {name}. {FAILURES[Status(code)]}")


def _from_leader(value: np.ndarray) -> np.ndarray:
    if jax.process_count() == 1:
        return value
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.broadcast_one_to_all(value)).astype(value.dtype)


@contextlib.contextmanager
def _on_all_processes() -> Iterator[None]:
    """Let an error of the first process stop the others, which would otherwise wait for it."""
    try:
        yield
    except Exception:
        _from_leader(np.array(False))
        raise
    if not _from_leader(np.array(True)):
        raise ValueError("Process 0 stopped; see its message.")
