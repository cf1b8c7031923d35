"""Jobs that are timed once, in a new process, with their compilation."""

import contextlib
import gc
import io
import tempfile
from pathlib import Path

import numpy as np
from harness import TS, WELL, Timing, clock, gap, peak_memory, row, sized, tolerance

import swpjax as swp


def once(function):
    gc.collect()  # or the imports decide whether a full collection falls within the call
    return Timing(*clock(function), None, peak_memory())


def first_call():
    timing = once(lambda: swp.solve(WELL, swp.WavePacket(0.25, -1, 0.025, 3), TS, dt=0.01))
    error = gap(timing.value.position[100], -0.712576754)  # from DOP853 at 1e-12
    yield row(
        "First call to `solve`", timing,
        check=f"error {error:.0e} at t = 1", agrees=error < tolerance(1e-4),
    )  # fmt: skip


def paper():
    from swpjax._app.paper import reproduce

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        timing = once(lambda: reproduce(Path(folder), -1.0, sized(100_000, 512)))
        count = len(list(Path(folder).glob("*.png")))
    yield row(
        "`swpjax paper`",
        timing,
        check=f"{count} figures",
        agrees=count == 5,
    )


def fit():
    packet, ts = swp.WavePacket(0.25, 1, 0.01, 3), np.linspace(0, 1.5, 151)
    exact = swp.solve(WELL, packet, ts, dt=0.01, method=swp.Grid([(-3, 2)], 1024, order=4))
    data, guess = (
        {"position": exact.position, "momentum": exact.momentum},
        swp.potentials.CubicWell(1.5, 0.5, 0),
    )
    timing = once(
        lambda: swp.fit(swp.System(guess), packet, ts, data, dt=0.01, progress=False).parameters
    )
    found = [float(x) for x in timing.value.values()]
    yield row(
        "Fit of the well to exact data", timing,
        check="({:.3f}, {:.3f}, {:.3f})".format(*found), agrees=gap(found, [2, 1, 0.1]) < 0.01,
    )  # fmt: skip
