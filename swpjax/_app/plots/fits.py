"""The plot of a fit."""

import matplotlib.pyplot as plt
import numpy as np
from jax.typing import ArrayLike
from matplotlib.figure import Figure

from ..._runtime import checks
from ..._workflows.fitting.result import FitResult
from ..studies.quantities import TIME
from .style import UnitNames, Units


def fit(
    result: FitResult, x: ArrayLike | None = None, label: str = "t", *, units: UnitNames = None
) -> Figure:
    """The data, the fitted curves and the residuals, with a column for each quantity.

    For data that does not run over the times, such as a spectrum, `x` gives its axis, as it is.
    """
    runs, scales = result._experiments, Units(units)
    names = list(dict.fromkeys(name for run in runs for name in run.data))
    checks.require("The fit's data", len(names) > 0, names, "hold something to draw")
    figure, grid = plt.subplots(
        2,
        len(names),
        figsize=(5.2 * len(names), 5.0),
        sharex="col",
        height_ratios=(3, 1),
        layout="constrained",
        squeeze=False,
    )
    for (top, bottom), name in zip(grid.T, names, strict=True):
        (size, symbol), timed = scales.of_result(name), x is None
        for run, predictions in zip(runs, result.predictions, strict=True):
            if name not in run.data:
                continue
            data, model, bars = (
                np.atleast_1d(source[name]) / size for source in (run.data, predictions, run.errors)
            )
            timed = x is None and len(run.ts) == len(data)
            along = run.ts / scales.size(TIME) if timed else range(len(data)) if x is None else x
            for index in np.ndindex(data.shape[1:]):
                y, curve, bar = (values[:, *index] for values in (data, model, bars))
                colour = top.plot(along, curve)[0].get_color()
                points = {"color": colour, "marker": "o", "markersize": 3, "linestyle": "none"}
                top.errorbar(along, y, bar if result._weighted else None, alpha=0.6, **points)
                bottom.plot(along, (y - curve) / (bar if result._weighted else 1), **points)
        top.set(ylabel=symbol)
        bottom.axhline(0, color="0.6", linewidth=0.8)
        bottom.set(
            xlabel=scales.label(label, TIME if timed else None),
            ylabel="residual" + " / error" * result._weighted,
        )
    figure.suptitle("Data (points) and fit (lines)")
    return figure
