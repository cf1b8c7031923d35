"""What all plots share: colours, panels, and the units of their axes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._runtime import checks
from ..studies import kinds, quantities
from ..studies.quantities import Kind

T = TypeVar("T")
Style = dict[str, Any]  # Matplotlib's keywords
UnitNames = str | Sequence[str] | None

SYMBOLS = {"hbar": "ħ", "position": "⟨x⟩", "momentum": "⟨p⟩"}
BLUE, RED, GREEN = "#0072B2", "#D55E00", "#009E73"
_COLOURS = BLUE, RED, GREEN, "#CC79A7", "#E69F00", "#56B4E9"
# Curves often lie on top of each other, so they differ in dashes and width as well as colour.
_STYLES = [
    {"color": "0.72", "linewidth": 4.0},
    {"color": RED, "linewidth": 1.6},
    {"color": GREEN, "linewidth": 1.8, "linestyle": "--"},
    {"color": BLUE, "linewidth": 1.6, "linestyle": ":"},
    {"color": "#CC79A7", "linewidth": 1.6, "linestyle": "-."},
    {"color": "#E69F00", "linewidth": 1.2},
    {"color": "black", "linewidth": 0.8},
]


def one_panel(ax: Axes | None) -> tuple[Figure, Axes]:
    ax = ax or plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    return ax.get_figure(root=True), ax  # pyright: ignore[reportReturnType]


def panels(rows: int, columns: int, ax: Axes | None) -> tuple[Figure, list[Axes]]:
    count = rows * columns
    if count == 1:
        figure, ax = one_panel(ax)
        return figure, [ax]
    checks.require("ax", ax is None, ax, f"be left out of a plot that has {count} panels")
    size = 4.0 * columns, 3.1 * rows + 0.4
    figure, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for panel in grid.flat:  # wavenumbers would run into each other
        panel.locator_params(axis="x", nbins=5)
    return figure, list(grid.flat)


def styled(curves: Mapping[str, T]) -> Iterator[tuple[T, Style]]:
    """Each curve with its style. The first of several is drawn broad, as the reference."""
    for i, (label, curve) in enumerate(curves.items(), start=len(curves) == 1):
        yield curve, {"label": label, **_STYLES[i % len(_STYLES)]}


def colour(part: int) -> str:
    return _COLOURS[part % len(_COLOURS)]


def of_part(style: Style, part: int, name: str, *, alone: bool) -> Style:
    """`style` for one of the parts of a curve, such as its levels, which differ in colour."""
    label = name if alone else f"{style['label']}, {name}"
    broad = style["color"] == _STYLES[0]["color"]
    return style | {"color": colour(part), "alpha": 0.3 if broad else 1.0, "label": label}


def recorded_kind(values: xr.DataArray) -> Kind | None:
    """The kind of the atomic unit that a result file gives for these values."""
    unit = values.attrs.get("units", "1")
    return None if unit == "1" else quantities.parse("units", f"1 {unit}", None).kind


class Units:
    """The units of the axes, by their kind. To name any says that the numbers are atomic units."""

    def __init__(self, names: UnitNames, *, atomic: bool = False) -> None:
        names = [names] if isinstance(names, str) else names or []
        wanted = 'a list of names, such as ["fs", "Å", "eV"]'
        checks.instance("units", names, list | tuple, wanted)
        self.atomic, self._units = atomic or bool(names), {}
        for name in names:
            checks.instance("units", name, str, wanted)
            size, kind = quantities.parse("A unit", f"1 {name}", None)
            checks.require("units", kind not in self._units, names, "have one unit of each kind")
            self._units[kind] = size, name

    def size(self, kind: Kind | None) -> float:
        return self._units[kind][0] if kind and kind in self._units else 1.0

    def name(self, kind: Kind | None) -> str:
        if kind is None or not self.atomic:
            return ""
        return self._units[kind][1] if kind in self._units else "a.u."

    def label(self, symbol: str, kind: Kind | None) -> str:
        return f"{symbol} ({name})" if (name := self.name(kind)) else symbol

    def label_per(self, symbol: str, *kinds: Kind) -> str:
        """The label of a density over axes of these kinds."""
        if not any(kind in self._units for kind in kinds):
            return self.label(symbol, kinds[0])
        names = [*map(self.name, kinds)]
        return f"{symbol} (per {names[0] + '²' if names[1:] == names[:1] else ' · '.join(names)})"

    def text(self, value: float, kind: Kind, digits: str = ".4g") -> str:
        return f"{value / self.size(kind):{digits}} {self.name(kind)}".rstrip()

    def of_result(self, name: str) -> tuple[float, str]:
        """The size of the unit of one of a solution's quantities, and the label of its axis."""
        kind = kinds.RESULT.get(name.removesuffix("_standard_error"))
        return self.size(kind), self.label(SYMBOLS.get(name, name), kind)
