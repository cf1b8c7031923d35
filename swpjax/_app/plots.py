"""Plots of potentials, solutions, spectra and fits."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._model.systems.system import System, check_one_level
from .._runtime import checks
from .._solve.solution import Solution
from .._workflows.errors.result import ErrorEstimate, largest
from .._workflows.fitting.result import FitResult
from .._workflows.spectra import Spectrum

Results = Solution | Mapping[str, Solution] | xr.Dataset

_MOST_PANELS = 36
_SYMBOLS = {"hbar": "ħ", "position": "⟨x⟩", "momentum": "⟨p⟩"}
# Curves often lie on top of each other, so they differ in dashes and width as well as colour.
_STYLES = [
    {"color": "0.72", "linewidth": 4.0},
    {"color": "#D55E00", "linewidth": 1.6},
    {"color": "#009E73", "linewidth": 1.8, "linestyle": "--"},
    {"color": "#0072B2", "linewidth": 1.6, "linestyle": ":"},
    {"color": "#CC79A7", "linewidth": 1.6, "linestyle": "-."},
    {"color": "#E69F00", "linewidth": 1.2},
    {"color": "black", "linewidth": 0.8},
]


def _axes(ax: Axes | None) -> tuple[Figure, Axes]:
    ax = ax or plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    return ax.get_figure(root=True), ax  # pyright: ignore[reportReturnType]


def _styled(curves: Mapping[str, Any]) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each curve with its style. The first of several is drawn broad, as the reference."""
    for i, (label, curve) in enumerate(curves.items(), start=len(curves) == 1):
        yield curve, {"label": label, **_STYLES[i % len(_STYLES)]}


def _datasets(results: Results) -> dict[str, xr.Dataset]:
    if isinstance(results, Solution):
        results = {results.method: results}
    if isinstance(results, xr.Dataset):
        if "method" not in results.dims:
            return {results.attrs.get("method", ""): results}
        return {
            str(name): results.sel({"method": name}, drop=True) for name in results["method"].values
        }
    checks.instance("results", results, Mapping, "a Solution, a dict of them, or a Dataset")
    return {label: solution.to_xarray() for label, solution in results.items()}


def _title(member: xr.Dataset, place: dict[Any, int]) -> str:
    named = {
        str(name).removesuffix("_values"): np.round(values.values, 6).tolist()
        for name, values in member.coords.items()
        if name not in ("time", "dof")
    }
    return ", ".join(f"{_SYMBOLS.get(key, key)} = {x}" for key, x in (named or place).items())


def _panels(
    results: Results,
    curve: Callable[[xr.Dataset], tuple[Any, Any]],
    labels: tuple[str, str],
    ax: Axes | None,
) -> Figure:
    """One panel for each member of a sweep, with one curve for each method."""
    datasets = _datasets(results)
    widest = max(datasets.values(), key=lambda dataset: dataset["status"].size)
    sizes = dict(widest["status"].sizes)
    count = math.prod(sizes.values())
    most = _MOST_PANELS if ax is None else 1
    checks.require("The number of members", count <= most, count, f"be at most {most} to be drawn")
    if count == 1:
        figure, ax = _axes(ax)
        grid = np.array([ax])
    else:
        lengths = [n for n in sizes.values() if n > 1]
        by_last_axis = lengths[-1] <= 6 and lengths != [4]
        columns = lengths[-1] if by_last_axis else math.ceil(count**0.5)
        rows = math.ceil(count / columns)
        size = 4.0 * columns, 3.1 * rows + 0.4
        figure, grid = plt.subplots(
            rows, columns, figsize=size, layout="constrained", squeeze=False
        )
    for panel, index in zip(grid.flat, np.ndindex(*sizes.values()), strict=False):
        place = dict(zip(sizes, index, strict=True))
        failed = []
        for dataset, style in _styled(datasets):
            member = dataset.isel(place, missing_dims="ignore")
            failed += [style["label"]] * bool(member["status"])
            panel.plot(*(([], []) if member["status"] else curve(member)), **style)
        title = _title(widest.isel(place), place) + f" ({', '.join(failed)} failed)" * bool(failed)
        panel.set(title=title, xlabel=labels[0], ylabel=labels[1])
    for spare in grid.flat[count:]:
        spare.remove()
    if count == 1:
        grid.flat[0].legend()
    else:
        legend = grid.flat[0].get_legend_handles_labels()
        figure.legend(*legend, loc="outside lower center", ncols=len(datasets), frameon=False)
    return figure


def _component(member: xr.Dataset, quantity: str, dof: int) -> np.ndarray:
    names = [name for name in member.data_vars if "time" in member[name].dims]
    values = member[checks.choice("quantity", quantity, names)].values
    columns = values.reshape(len(values), -1)
    return (
        values
        if values.ndim == 1
        else columns[:, checks.choice("dof", dof, range(columns.shape[1]))]
    )


def phase_space(results: Results, dof: int = 0, ax: Axes | None = None) -> Figure:
    """⟨p⟩ against ⟨x⟩ for the coordinate `dof`.

    `results` is a `Solution`, a dict of them by label, or a result file's dataset. The first of
    several is drawn broad and grey, as the reference. A sweep gets a panel for each member.
    """
    curve = lambda member: (
        _component(member, "position", dof),
        _component(member, "momentum", dof),
    )
    return _panels(results, curve, (_SYMBOLS["position"], _SYMBOLS["momentum"]), ax)


def time_series(
    results: Results, quantity: str = "position", dof: int = 0, ax: Axes | None = None
) -> Figure:
    """`"position"`, `"momentum"`, `"energy"` or an observable against time. See `phase_space`."""
    curve = lambda member: (member["time"].values, _component(member, quantity, dof))
    return _panels(results, curve, ("t", _SYMBOLS.get(quantity, quantity)), ax)


def potential(
    system: System, bounds: tuple[float, float], packet: Any = None, ax: Axes | None = None
) -> Figure:
    """The potential along the first coordinate, between `bounds`.

    With a packet, the cut goes through it, and shows its position, its direction and its
    classical energy.
    """
    check_one_level(system, "plot.potential")
    figure, ax = _axes(ax)
    low, high = checks.vector("bounds", np.ravel(bounds), 2)
    x = np.linspace(low, high, 400)
    points = np.tile([0.0] if packet is None else packet.q, (len(x), 1))
    points[:, 0] = x
    V = np.asarray(jax.vmap(system.potential_energy)(points))  # pyright: ignore[reportArgumentType]
    ax.plot(x, V, color="black", label="V(x)")
    if packet is not None:
        energy = float(system.kinetic_energy(packet.p) + system.potential_energy(packet.q))
        q, arrow = float(packet.q[0]), np.sign(packet.p[0]) * np.ptp(x) / 10
        # The allowed stretch around q: the points with no wall between them and q.
        walls = np.cumsum(energy < V)
        allowed = (walls == walls[np.abs(x - q).argmin()]) & (energy >= V)
        label = f"classical energy {energy:.6g}"
        ax.plot(x[allowed], np.full(allowed.sum(), energy), color="#0072B2", label=label)
        ax.plot(q, energy, "o", color="#D55E00", label="start")
        style = {"arrowstyle": "->", "color": "#D55E00", "linewidth": 2}
        ax.annotate("", (q + arrow, energy), (q, energy), arrowprops=style)
        ax.legend()
    ax.set(xlabel="x", ylabel="V")
    return figure


def spectrum(
    spectra: Spectrum | Mapping[str, Spectrum],
    unit: float = 1.0,
    label: str = "energy",
    ax: Axes | None = None,
) -> Figure:
    """One spectrum, or a dict of them, with energies in multiples of `unit` and `label` below."""
    figure, ax = _axes(ax)
    for (energies, intensity), style in _styled(
        spectra if isinstance(spectra, Mapping) else {"": spectra}
    ):
        ax.plot(energies / unit, intensity * unit, **style)
    ax.set(xlabel=label, ylabel="intensity")
    if isinstance(spectra, Mapping):
        ax.legend()
    return figure


def error(estimate: ErrorEstimate, quantity: str = "position", ax: Axes | None = None) -> Figure:
    """The estimated error of a quantity's worst entry against time, and its two parts."""
    figure, ax = _axes(ax)
    quantity = checks.choice("quantity", quantity, list(estimate.step))
    step, model = estimate.step[quantity], estimate.model[quantity]
    parts = {"in all": step + model, "from the step": step, "from the model": model}
    # At the first time the error is zero but for rounding, which would stretch the axis.
    for errors, style in _styled(parts):
        ax.plot(estimate.ts[1:], largest(errors)[1:], **style)
    ax.set(xlabel="t", ylabel=f"error of {_SYMBOLS.get(quantity, quantity)}", yscale="log")
    ax.set_title(estimate.solution.method)
    ax.legend()
    return figure


def fit(result: FitResult, x: Any = None, label: str = "t") -> Figure:
    """The data, the fitted curves and the residuals, with a column for each quantity.

    For data that does not run over the times, such as a spectrum, `x` gives its axis.
    """
    runs = result._experiments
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
        for run, predictions in zip(runs, result.predictions, strict=True):
            if name not in run.data:
                continue
            data, model, bars = (
                np.atleast_1d(source[name]) for source in (run.data, predictions, run.errors)
            )
            along = x if x is not None else run.ts if len(run.ts) == len(data) else range(len(data))
            for index in np.ndindex(data.shape[1:]):
                y, curve, bar = (values[:, *index] for values in (data, model, bars))
                colour = top.plot(along, curve)[0].get_color()
                points = {"color": colour, "marker": "o", "markersize": 3, "linestyle": "none"}
                top.errorbar(along, y, bar if result._weighted else None, alpha=0.6, **points)
                bottom.plot(along, (y - curve) / bar, **points)
        top.set(ylabel=_SYMBOLS.get(name, name))
        bottom.axhline(0, color="0.6", linewidth=0.8)
        bottom.set(xlabel=label, ylabel="residual" + " / error" * result._weighted)
    figure.suptitle("Data (points) and fit (lines)")
    return figure
